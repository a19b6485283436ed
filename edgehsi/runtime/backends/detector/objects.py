"""Judging whole objects: touching cells that are over a threshold pool their evidence."""

from typing import NamedTuple

import cv2
import numpy as np


def numbered(mask: np.ndarray) -> np.ndarray:
    """Number the pieces of a (rows, columns) bool from 1. Cells may touch at a corner."""
    return cv2.connectedComponents(mask.view(np.uint8))[1]


class Flagged(NamedTuple):
    """The cells of some objects. Each attribute is (cells,).

    Attributes:
        rows: They count from the scene's first.
        objects: A number that the cells of one object share.
        confidence: That of the cell's object.
    """

    rows: np.ndarray
    columns: np.ndarray
    objects: np.ndarray
    contrast: np.ndarray
    confidence: np.ndarray


class Judge:
    """Finds the objects in a stream of contrasts, in which 1 is the threshold.

    An object's evidence is the sum of its cells' excess over 1. So a faint object must be large,
    and a small one must be plain. It may begin up to `rows_back` before the rows that are given.
    """

    def __init__(self, least_evidence: float, rows_back: int, columns: int) -> None:
        self._least_evidence = least_evidence
        self._before = np.zeros((rows_back, columns), np.float32)

    def clear(self) -> None:
        self._before[:] = 0

    def objects(self, contrast: np.ndarray, first_row: int) -> Flagged | None:
        """Those that reach these (rows, columns), and have enough evidence so far."""
        back = len(self._before)
        both = np.concatenate([self._before, contrast])
        self._before = both[len(contrast) :]
        over = both > 1
        if not over[back:].any():
            return None
        places = np.flatnonzero(over)
        rows, columns = np.divmod(places, over.shape[1])
        objects = numbered(over).take(places)
        contrasts = both.take(places)
        spare = np.bincount(objects, contrasts - 1) - self._least_evidence
        wanted = (spare > 0) & (np.bincount(objects, rows >= back) > 0)
        odds = (1 + spare) ** 2  # a ranking, which is even at the least evidence
        confidence = (odds / (1 + odds)).astype(np.float32)[objects]
        found = rows + (first_row - back), columns, objects, contrasts, confidence
        return Flagged(*(each[wanted[objects]] for each in found)) if wanted.any() else None
