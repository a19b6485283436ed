"""The level of a statistic in the ring of ground around each cell."""

import cv2
import numpy as np

RADIUS = 7  # cells: the ring's outer edge
_THICKNESS = 3  # so the four cells nearest on each side, which may be the object's own, are outside


def surroundings(statistic: np.ndarray, good: np.ndarray) -> np.ndarray:
    """For (rows, columns) cells, what lies around each but those of the first and last `RADIUS` rows.

    It is the highest mean of the ring's four sides, as in a radar's greatest-of CFAR. At the edge
    of a cloud or a field, one side is like the cell itself. It is never below the lower quartile
    of the cell's own row, since what fills the swath is no object. A cell with no good cells in
    its ring is its own surroundings.
    """
    rows, columns = len(good) - 2 * RADIUS, good.shape[1]
    margins = (0, 0), (RADIUS, RADIUS)
    values = np.pad(statistic * good, margins)
    weights = np.pad(good, margins).astype(np.float32)
    strips = _means(values, weights, 2 * RADIUS + 1, _THICKNESS)
    flanks = _means(values, weights, _THICKNESS, 2 * RADIUS + 1)
    far = 2 * RADIUS + 1 - _THICKNESS
    highest = np.maximum(strips[:rows, :columns], strips[far : far + rows, :columns])
    np.maximum(highest, flanks[:rows, :columns], out=highest)
    np.maximum(highest, flanks[:rows, far : far + columns], out=highest)
    own = statistic[RADIUS:-RADIUS]
    np.copyto(highest, own, where=highest == -np.inf)
    return np.maximum(highest, _lower_quartiles(own, good[RADIUS:-RADIUS]))


def _means(values: np.ndarray, weights: np.ndarray, width: int, height: int) -> np.ndarray:
    """Over the box whose top left corner is at each cell. An empty box has minus infinity."""
    sums, counts = (
        cv2.boxFilter(each, -1, (width, height), anchor=(0, 0), normalize=False)
        for each in (values, weights)
    )
    return np.divide(sums, counts, out=np.full_like(sums, -np.inf), where=counts > 0)


def _lower_quartiles(statistic: np.ndarray, good: np.ndarray) -> np.ndarray:
    """(rows, 1), of the good cells. None is below 0."""
    ordered = np.sort(np.where(good, statistic, np.inf), axis=1)
    quartiles = np.take_along_axis(ordered, good.sum(axis=1, keepdims=True) // 4, 1)
    return np.where(quartiles < np.inf, quartiles, 0).clip(0)
