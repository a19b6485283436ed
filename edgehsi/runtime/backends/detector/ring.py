"""Each pixel's contrast with the ring of ground around it."""

import numpy as np


class Ring:
    """Takes lines of statistics, and gives their contrast with a square ring, `radius` lines late.

    A pixel is compared with the highest mean of the ring's four sides, as in a radar's greatest-of
    CFAR. At the edge of a cloud, a field or a lens cap, one side is like the pixel itself.
    """

    def __init__(self, channels: int, samples: int, guard: int, radius: int) -> None:
        self._guard, self._radius, self._lines = guard, radius, 0
        # The last channel is 1 at good pixels, so its sums count them. The lines go round.
        self._window = np.zeros((2 * radius + 1, channels + 1, samples), np.float32)
        offsets = np.arange(-radius, radius + 1)
        self._rows = np.array([offsets < -guard, offsets > guard, offsets == offsets], np.float32)
        self._running = np.zeros((3, channels + 1, samples + 2 * radius + 1))
        self._sides = np.zeros((4, channels + 1, samples), np.float32)

    def push(self, statistics: np.ndarray, good: np.ndarray, contrast: np.ndarray) -> None:
        """Take (channels, samples) and (samples,) bool, and fill `contrast`, 0 at bad pixels.

        Surroundings below 0 count as 0. A pixel with no good surroundings has no contrast.
        """
        window, length = self._window, len(self._window)
        window[self._lines % length, :-1] = np.where(good, statistics, 0)
        window[self._lines % length, -1] = good
        self._lines += 1
        sides, centre = self._side_sums(), window[(self._lines + self._radius) % length]
        level = (sides[:, :-1] / np.maximum(sides[:, -1:], 1)).max(axis=0, initial=0)
        np.multiply(centre[:-1] - level, centre[-1] * sides[:, -1].any(axis=0), out=contrast)

    def _side_sums(self) -> np.ndarray:
        """(4, channels + 1, samples): before, after, left and right. Each has both its corners."""
        guard, radius, running, sides = self._guard, self._radius, self._running, self._sides
        length, _, samples = self._window.shape
        rows = self._rows[:, (np.arange(length) - self._lines) % length]
        columns = (rows @ self._window.reshape(length, -1)).reshape(3, -1, samples)
        running[..., radius + 1 : -radius] = columns
        running[..., -radius:] = 0
        np.cumsum(running, axis=2, out=running)

        def through(offset: int) -> np.ndarray:
            """The sums from the line's start to so far beyond each sample."""
            return running[..., radius + 1 + offset :][..., :samples]

        sides[:2] = through(radius)[:2] - through(-radius - 1)[:2]
        sides[2] = through(-guard - 1)[2] - through(-radius - 1)[2]
        sides[3] = through(radius)[2] - through(guard)[2]
        return sides
