"""Each pixel's contrast with the ring of ground around it."""

import numpy as np


class Ring:
    """Takes lines of statistics, and gives their contrast with a square ring, `radius` lines late.

    A pixel is compared with the highest mean of the ring's four sides, as in a radar's greatest-of
    CFAR. At the edge of a cloud, a field or a lens cap, one side is like the pixel itself.
    """

    def __init__(self, channels: int, samples: int, guard: int, radius: int) -> None:
        self._radius, self._thickness, self._lines = radius, radius - guard, 0
        length, padded = 2 * radius + 1, samples + 2 * radius
        # The last channel is 1 at good pixels, so its sums count them. Each window holds the last
        # `length` lines, going round: as they are, and summed along the line over two widths.
        self._window = np.zeros((length, channels + 1, padded), np.float32)
        self._wide = np.zeros((length, channels + 1, samples), np.float32)
        self._narrow = np.zeros((length, channels + 1, padded - self._thickness + 1), np.float32)
        self._running = np.zeros((channels + 1, padded + 1))
        offsets = np.arange(-radius, radius + 1)
        strips = np.array([offsets < -guard, offsets > guard], np.float32)
        self._before_and_after = np.tile(strips, 2)  # so that any turn of the window is a slice

    def push(self, statistics: np.ndarray, good: np.ndarray, contrast: np.ndarray) -> None:
        """Take (channels, samples) and (samples,) bool, and fill `contrast`, 0 at bad pixels.

        Surroundings below 0 count as 0. A pixel with no good surroundings has no contrast.
        """
        radius, length, samples = self._radius, len(self._window), len(good)
        self._store(statistics, good, newest := self._lines % length)
        self._lines += 1
        strips = self._before_and_after[:, length - 1 - newest :][:, :length]
        ends = _means((strips @ self._wide.reshape(length, -1)).reshape(2, -1, samples))
        flanks = _means(self._narrow.sum(axis=0))
        sides = np.maximum(ends.max(axis=0), np.maximum(flanks[:, :samples], flanks[:, -samples:]))
        centre = self._window[newest - radius, :, radius:-radius]
        np.multiply(centre[:-1] - np.maximum(sides[:-1], 0), centre[-1] * sides[-1], out=contrast)

    def _store(self, statistics: np.ndarray, good: np.ndarray, row: int) -> None:
        line, running = self._window[row, :, self._radius : -self._radius], self._running
        np.multiply(statistics, good, out=line[:-1])
        line[-1] = good
        np.cumsum(self._window[row], axis=1, dtype=float, out=running[:, 1:])
        for sums, width in (self._wide, len(self._window)), (self._narrow, self._thickness):
            np.subtract(running[:, width:], running[:, :-width], out=sums[row])


def _means(sums: np.ndarray) -> np.ndarray:
    """Divide (..., channels + 1, samples) by the last channel, which becomes 1, or 0 if empty."""
    sums /= np.maximum(sums[..., -1:, :], 1)
    return sums
