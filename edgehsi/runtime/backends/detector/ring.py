"""Each pixel's contrast with the ring of ground around it."""

import numpy as np


class Ring:
    """Takes lines of statistics, and gives their contrast with a square ring, `radius` lines late.

    A pixel is compared with the highest mean of the ring's four sides, as in a radar's greatest-of
    CFAR. At the edge of a cloud, a field or a lens cap, one side is like the pixel itself.
    """

    def __init__(self, channels: int, samples: int, guard: int, radius: int) -> None:
        self._radius, self._thickness, self._length = radius, radius - guard, 2 * radius + 1
        # The last channel is 1 at good pixels, so its sums count them. These hold the last lines:
        # as they are, and summed along the line over the ring's width and over its thickness.
        widths = samples, samples, samples + 2 * radius - self._thickness + 1
        self._past = [np.zeros((2 * radius, channels + 1, n), np.float32) for n in widths]

    def push(self, statistics: np.ndarray, good: np.ndarray) -> np.ndarray:
        """From (lines, channels, samples) and (lines, samples) bool, the contrast, 0 at bad pixels.

        Surroundings below 0 count as 0. A pixel with no good surroundings has no contrast.
        """
        (lines, samples), radius, thickness = good.shape, self._radius, self._thickness
        plain, wide, narrow = self._with_past(statistics, good)
        strips = _means(_running_sums(wide, thickness))
        flanks = _means(_running_sums(narrow, self._length))
        sides = np.maximum(strips[:lines], strips[-lines:])
        for flank in flanks[..., :samples], flanks[..., -samples:]:
            np.maximum(sides, flank, out=sides)
        centre = plain[radius : radius + lines]
        return (centre[:, :-1] - np.maximum(sides[:, :-1], 0)) * (centre[:, -1:] * sides[:, -1:])

    def _with_past(self, statistics: np.ndarray, good: np.ndarray) -> list[np.ndarray]:
        plain = np.concatenate([statistics * good[:, None], good[:, None]], 1, dtype=np.float32)
        across = np.pad(plain, ((0, 0), (0, 0), (self._radius, self._radius))).T
        sums = (_running_sums(across, n).T for n in (self._length, self._thickness))
        joined = list(map(np.concatenate, zip(self._past, (plain, *sums), strict=True)))
        self._past = [each[len(good) :] for each in joined]
        return joined


def _running_sums(rows: np.ndarray, count: int) -> np.ndarray:
    """The sum of each `count` consecutive rows, by doubling. No block size changes its order."""
    total = np.zeros_like(rows[count - 1 :])
    for bit in range(count.bit_length()):
        if count >> bit & 1:
            total += rows[count % 2**bit :][: len(total)]
        if count >> bit > 1:
            rows = rows[: -(2**bit)] + rows[2**bit :]
    return total


def _means(sums: np.ndarray) -> np.ndarray:
    """Divide (..., channels + 1, samples) by the last channel, which becomes 1, or 0 if empty."""
    sums /= np.maximum(sums[..., -1:, :], 1)
    return sums
