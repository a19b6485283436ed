"""Seeking anomalies at one scale: RX, against the ring of ground around each cell."""

import numpy as np

from edgehsi.formats.artefacts.detector_spec import BackgroundSpec
from edgehsi.runtime.backends.detector.background import Background, sample_of, squared_lengths
from edgehsi.runtime.backends.detector.canvas import Canvas
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.objects import Flagged, Judge
from edgehsi.runtime.backends.detector.outline import outline
from edgehsi.runtime.backends.detector.plan import Plan
from edgehsi.runtime.backends.detector.ring import OWN_ROWS, RADIUS, Ring, ring_for


class AnomalySearch:
    """Finds objects of about 1 to 10 `cells` across, and outlines them in `pixels`.

    A wide cell holds one material in changing light, which multiplies, so those are compared in
    logarithms. A single pixel is often a mixture, which adds.
    """

    def __init__(self, spec: BackgroundSpec, plan: Plan, cells: Cells, pixels: Cells) -> None:
        self._threshold = np.float32(spec.threshold)
        self._cells = cells
        self._pixels = pixels
        self._rows = plan.stretch // cells.width
        self.background = Background(spec.memory_lines + plan.lookahead, cells.width > 1)
        self._judge = Judge(spec.least_evidence, plan.back // cells.width, cells.columns)
        self._ring: Ring | None = None

    def start_scene(self) -> None:
        self._judge.clear()

    def learn(self, lines: int) -> None:
        """From the newest stretch, in which so many lines have good pixels."""
        newest = self._cells.read(self._cells.rows - self._rows, self._cells.rows)
        self.background.learn(sample_of(*newest, lines), lines)

    def search(self, start: int, canvas: Canvas) -> np.ndarray:
        """Paint the objects of the stretch from that line, and give its cells' contrasts."""
        first = start // self._cells.width
        contrast = self._contrast(first)
        found = self._judge.objects(contrast, first)
        if found and self._cells is self._pixels:
            canvas.paint_anomaly(found)
        elif found and (whiten := self.background.latest):
            for number in np.unique(found.objects):
                one = Flagged(*(each[found.objects == number] for each in found))
                lines, samples = outline(one, self._cells, self._pixels, whiten)
                canvas.paint_outline(lines, samples, one.confidence[0])
        return contrast

    def _contrast(self, first: int) -> np.ndarray:
        """(rows, columns) for the stretch from that row. 1 is the threshold."""
        window = first - RADIUS, first + self._rows + RADIUS
        good = self._cells.good(*window)
        if not good[OWN_ROWS].any() or not (whiten := self.background.fit()):
            return np.zeros(good[OWN_ROWS].shape, np.float32)
        parts = [squared_lengths(whiten(spectra)) for spectra in self._cells.pieces(*window)]
        distances = np.log(1 + np.concatenate(parts))  # so that a contrast is a ratio
        self._ring = ring_for(good, self._ring)
        contrast = distances[OWN_ROWS] - self._ring.surroundings(distances)
        return contrast * good[OWN_ROWS] / self._threshold
