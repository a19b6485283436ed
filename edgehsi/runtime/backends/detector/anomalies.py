"""Seeking anomalies at one scale: RX, against the ring of ground around each cell."""

from collections.abc import Iterator

import cv2
import numpy as np

from edgehsi.formats.artefacts.detector_spec import BackgroundSpec
from edgehsi.runtime.backends.detector.background import (
    TINY,
    Background,
    Whitening,
    sample_of,
    squared_lengths,
)
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.objects import Judge, Patch
from edgehsi.runtime.backends.detector.plan import Plan
from edgehsi.runtime.backends.detector.ring import RADIUS, surroundings

_LEAST_SOLID = 0.5  # of its convex hull: a shore or a kerb fills less, and a car more


class AnomalySearch:
    """Finds objects of about 1 to 10 `cells` across, and outlines them in `pixels`.

    A wide cell holds one material in changing light, which multiplies, so those are compared in
    logarithms. A single pixel is often a mixture, which adds.
    """

    def __init__(
        self, spec: BackgroundSpec, plan: Plan, cells: Cells, pixels: Cells, memory_lines: int
    ) -> None:
        self._threshold = spec.threshold
        self._plan = plan
        self._cells = cells
        self._pixels = pixels
        self._rows = plan.stretch // cells.width
        self.background = Background(memory_lines, logarithmic=cells.width > 1)
        self.judge = Judge(spec.least_evidence, plan.back // cells.width, cells.columns)

    def learn(self, lines: int) -> None:
        """From the newest stretch, in which so many lines have good pixels."""
        newest = self._cells.read(self._cells.rows - self._rows, self._cells.rows)
        self.background.learn(sample_of(*newest, lines), lines)

    def contrast(self, start: int) -> np.ndarray:
        """(rows, columns) for the stretch from that line. 1 is the threshold."""
        first = start // self._cells.width
        spectra, good = self._cells.read(first - RADIUS, first + self._rows + RADIUS)
        own = slice(RADIUS, -RADIUS)
        if not good[own].any() or not (whiten := self.background.fit()):
            return np.zeros(good[own].shape, np.float32)
        # In logarithms, a contrast of distances is their ratio.
        distances = np.log1p(squared_lengths(whiten(spectra)))
        contrast = distances[own] - surroundings(distances, good)
        return contrast * good[own] / np.float32(self._threshold)

    def objects(self, contrast: np.ndarray, start: int) -> Iterator[Patch]:
        """Those of that stretch, in lines and samples."""
        for cells, contrasts in self.judge.objects(contrast, start // self._cells.width):
            if self._cells.width == 1:
                yield cells
            elif whiten := self.background.latest:
                yield self._outlined(cells, contrasts, whiten, start)

    def _outlined(
        self, cells: Patch, contrasts: np.ndarray, whiten: Whitening, start: int
    ) -> Patch:
        """The pixels that are more like the object's plainest cell than like the ground around."""
        width, plan = self._cells.width, self._plan
        rows, columns = cells.mask.shape
        top = (cells.top - RADIUS) * width
        bottom = min((cells.top + rows + RADIUS) * width, start + plan.stretch + plan.ahead)
        left = max(0, cells.left - RADIUS) * width
        across = slice(left, (cells.left + columns + RADIUS) * width)
        spectra, good = (each[..., across] for each in self._pixels.read(top, bottom))

        row, column = np.unravel_index((contrasts * cells.mask).argmax(), contrasts.shape)
        ground, peak = self._ground_and_cell(cells.top + int(row), cells.left + int(column), whiten)
        direction = (peak - ground) / (np.sum((peak - ground) ** 2) + TINY)
        alike = (direction @ whiten(spectra) - direction @ ground > 0.5) & good

        flagged = np.zeros_like(alike)
        inner = flagged[cells.top * width - top :, cells.left * width - left :]
        wide = cells.mask.repeat(width, 0).repeat(width, 1)[: len(inner), : inner.shape[1]]
        inner[: len(wide), : wide.shape[1]] = wide
        mask = _solid_pieces(alike, flagged, width**2 // 2) & good
        closed = max(0, start - plan.back - top)
        return Patch(top + closed, left, mask[closed:], cells.confidence)

    def _ground_and_cell(
        self, row: int, column: int, whiten: Whitening
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whitened (bins,) spectra: the median within a cell's ring, and the cell's own."""
        spectra, good = self._cells.read(row - RADIUS, row + RADIUS + 1)
        across = slice(max(0, column - RADIUS), column + RADIUS + 1)
        white = whiten(spectra[..., across]).swapaxes(1, 2)
        return np.median(white[good[:, across]], axis=0), white[RADIUS, column - across.start]


def _solid_pieces(alike: np.ndarray, flagged: np.ndarray, least_pixels: int) -> np.ndarray:
    """The convex hull of each solid piece of `alike` that has so many `flagged` pixels.

    A hull makes one object of a car and its windows. Smaller pieces are for finer cells to judge.
    """
    _, numbers = cv2.connectedComponents(alike.view(np.uint8))
    solid = np.zeros(alike.shape, np.uint8)
    for number in np.flatnonzero(np.bincount(numbers[alike & flagged]) >= least_pixels):
        points = cv2.findNonZero((numbers == number).view(np.uint8))
        hull = cv2.convexHull(points)
        if len(points) >= _LEAST_SOLID * cv2.contourArea(hull):
            cv2.fillConvexPoly(solid, hull, (1,))
    return solid.view(bool)
