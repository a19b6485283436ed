"""The level of a statistic in the ring of ground around each cell."""

import cv2
import numpy as np

RADIUS = 7  # cells: the ring's outer edge
OWN_ROWS = slice(RADIUS, -RADIUS)  # of a window, those whose rings are within it
_THICKNESS = 3  # so the four cells nearest on each side, which may be the object's own, are outside
_LENGTH = 2 * RADIUS + 1
_CELLS_IN_A_QUARTILE = 64  # a wider row is thinned to about so many
_GARBLED = 3  # a row's excess over its neighbours: 20 times their distance, or three thresholds


class Ring:
    """The square rings in a window, whose (rows, columns) cells are `good` or not."""

    def __init__(self, good: np.ndarray) -> None:
        self.good = good
        counts = _side_sums(good.astype(np.float32))
        self._weights = [1 / np.maximum(count, 1) for count in counts]
        self._alone = sum(counts) == 0

    def surroundings(self, statistic: np.ndarray) -> np.ndarray:
        """From (rows, columns), what lies around each cell of `OWN_ROWS`. It is at least 0.

        It is the highest mean of the ring's four sides, as in a radar's greatest-of CFAR. At the
        edge of a cloud or a field, one side is like the cell itself. It is never below the lower
        quartile of the cell's own row, since what fills the swath is no object. A cell with no
        good cell in its ring is its own surroundings. A garbled line does not raise a side.
        """
        floors = self._floors(statistic)
        highest = np.where(self._alone, statistic[OWN_ROWS], floors[OWN_ROWS]).clip(0)
        ground = (statistic - _thin_strips(floors)) * self.good
        for sums, weights in zip(_side_sums(ground), self._weights, strict=True):
            np.maximum(highest, sums * weights, out=highest)
        return highest

    def _floors(self, statistic: np.ndarray) -> np.ndarray:
        """(rows, 1): the lower quartile of each row's good cells."""
        step = max(1, statistic.shape[1] // _CELLS_IN_A_QUARTILE)
        good = self.good[:, ::step]
        ordered = np.sort(np.where(good, statistic[:, ::step], np.inf), axis=1)
        quartiles = ordered[np.arange(len(good)), good.sum(axis=1) // 4]
        return np.where(quartiles < np.inf, quartiles, 0)[:, None]


def _thin_strips(floors: np.ndarray) -> np.ndarray:
    """How far a row or two stand out all across the swath, as garbled lines do. Otherwise 0."""
    rows = np.ones((_THICKNESS, 1), np.uint8)
    excess = cv2.morphologyEx(floors, cv2.MORPH_TOPHAT, rows, borderValue=(0,))
    return excess * (excess > _GARBLED)


def ring_for(good: np.ndarray, last: Ring | None) -> Ring:
    """The last one if it will do, as it usually does."""
    return last if last and np.array_equal(last.good, good) else Ring(good)


def _side_sums(values: np.ndarray) -> list[np.ndarray]:
    """Over the side before each cell of `OWN_ROWS`, after it, to its left and to its right."""
    rows, columns = len(values) - 2 * RADIUS, values.shape[1]
    wide = cv2.copyMakeBorder(values, 0, 0, RADIUS, RADIUS, cv2.BORDER_CONSTANT)
    strips = cv2.boxFilter(wide, -1, (_LENGTH, _THICKNESS), anchor=(0, 0), normalize=False)
    flanks = cv2.boxFilter(wide, -1, (_THICKNESS, _LENGTH), anchor=(0, 0), normalize=False)
    far = _LENGTH - _THICKNESS
    sides = strips, strips[far:], flanks, flanks[:, far:]
    return [side[:rows, :columns] for side in sides]
