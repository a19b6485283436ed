"""Judging whole objects: touching cells that are over a threshold pool their evidence."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np


class Patch(NamedTuple):
    """An object: a (rows, columns) bool mask, with the row and column of its corner."""

    top: int
    left: int
    mask: np.ndarray
    confidence: float

    def within(self, rows: np.ndarray, first_row: int) -> np.ndarray:
        """The view that the mask covers, of (rows, columns) that begin at `first_row`."""
        height, width = self.mask.shape
        return rows[self.top - first_row :][:height, self.left : self.left + width]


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

    def objects(self, contrast: np.ndarray, first_row: int) -> Iterator[tuple[Patch, np.ndarray]]:
        """Those that reach these (rows, columns), each with the contrasts of its box."""
        back = len(self._before)
        both = np.concatenate([self._before, contrast])
        self._before = both[len(contrast) :]
        if not (contrast > 1).any():
            return
        over = both > 1
        _, numbers, boxes, _ = cv2.connectedComponentsWithStats(over.view(np.uint8))
        spare = np.bincount(numbers[over], both[over] - 1) - self._least_evidence
        for number in np.flatnonzero(spare > 0):
            left, top, width, height = boxes[number, :4].tolist()
            if top + height > back:
                box = np.s_[top : top + height, left : left + width]
                odds = (1 + spare[number]) ** 2  # a ranking, which is even at the least evidence
                mask = numbers[box] == number
                yield Patch(first_row - back + top, left, mask, odds / (1 + odds)), both[box]
