"""From binned lines to objects and scores, a fixed number of lines late."""

from typing import NamedTuple

import numpy as np

from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.runtime.backends.detector.anomalies import AnomalySearch
from edgehsi.runtime.backends.detector.blindness import shows_nothing
from edgehsi.runtime.backends.detector.canvas import Canvas
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.plan import plan_for
from edgehsi.runtime.backends.detector.tape import Tape
from edgehsi.runtime.backends.detector.targets import TargetSearch


class Rows(NamedTuple):
    """What was found in some lines.

    Attributes:
        labels: (lines, samples) int32, as positions in the manifest's classes.
        confidence: (lines, samples) float32, that of the pixel's object. It is 0 outside objects.
        scores: (lines, 1 + targets, samples) float32, each pixel's own contrasts.
    """

    labels: np.ndarray
    confidence: np.ndarray
    scores: np.ndarray


class Search:
    """Seeks anomalies at every scale, and (bins, targets) spectra. It keeps what it has learnt.

    Attributes:
        blind_lines: For how many of the newest lines there has been nothing to see.
        taken_for_ground: The targets that the background has taken in, until a caller clears it.
    """

    def __init__(self, spec: DetectorSpec, bins: int, targets: np.ndarray, samples: int) -> None:
        self._plan = plan = plan_for(spec)
        self._bins = bins
        self._scales = [Cells(plan, bins, samples, width) for width in plan.cell_widths]
        self._pixels = self._scales[0]
        self._fine = Cells(plan, len(targets), samples)
        self._searches: list[AnomalySearch | TargetSearch] = [
            AnomalySearch(spec.anomaly, plan, self._pixels, self._pixels)
        ]
        self._named = TargetSearch(spec.target, plan, self._fine, targets)
        if targets.size:
            self._searches.append(self._named)
        self._scored = len(self._searches)  # the wide cells' contrasts are not given out
        for cells in self._scales[1:]:
            self._searches.append(AnomalySearch(spec.wide_anomaly, plan, cells, self._pixels))
        waiting = 2 * plan.stretch + plan.back
        self._labels = Tape(waiting, (samples,), np.int32)
        self._confidence = Tape(waiting, (samples,))
        self._scores = Tape(waiting, (1 + targets.shape[1], samples))
        self._rows = self._labels, self._confidence, self._scores
        self.blind_lines = 0
        self.taken_for_ground: set[int] = set()
        self._has_seen = False
        self.start_scene()

    def start_scene(self) -> None:
        """The next line is not beside the last one. The background is kept."""
        for cells in *self._scales, self._fine:
            cells.clear()
        for search in self._searches:
            search.start_scene()
        self._canvas = Canvas(self._plan, self._pixels.columns)
        for tape in self._rows:
            tape.clear()

    def push(self, spectra: np.ndarray, good: np.ndarray) -> Rows:
        """Take (lines, bins, samples), which are 0 where bad, and give as many earlier rows.

        The bins for anomalies come first, and then those for targets.
        """
        stretch = self._plan.stretch
        parts = []
        while len(good):
            lines = min(len(good), stretch - self._pixels.rows % stretch)
            self._pixels.add(spectra[:lines, : self._bins], good[:lines])
            self._fine.add(spectra[:lines, self._bins :], good[:lines])
            spectra = spectra[lines:]
            good = good[lines:]
            if not self._pixels.rows % stretch:
                self._learn()
                self._judge(self._pixels.rows - stretch - self._plan.ahead)
            due = self._pixels.rows - self._plan.lookahead
            parts.append([tape.read(due - lines, due).copy() for tape in self._rows])
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def _learn(self) -> None:
        spectra, good = self._pixels.read(self._pixels.rows - self._plan.stretch, self._pixels.rows)
        for cells in self._scales[1:]:
            cells.add(spectra, good)
        if not (lines := int(good.any(axis=1).sum())):
            return
        blind = shows_nothing(spectra, good)
        self.blind_lines = self.blind_lines + lines if blind else 0
        # Blank lines are a background only until there is a better one.
        if blind and self._has_seen:
            return
        if not (blind or self._has_seen):
            self._has_seen = True
            for search in self._searches:
                search.background.forget()
        for search in self._searches:
            search.learn(lines)
        if not blind:
            self.taken_for_ground.update(self._named.taken_for_ground)

    def _judge(self, start: int) -> None:
        """Score the stretch from that line, and close the oldest that objects could still reach."""
        anomaly, *others = (search.search(start, self._canvas) for search in self._searches)
        self._scores.write(start, np.hstack([anomaly[:, None], *others[: self._scored - 1]]))
        labels, confidence = self._canvas.close_stretch()
        self._labels.write(start - self._plan.back, labels)
        self._confidence.write(start - self._plan.back, confidence)
