"""From binned lines to scores, a fixed number of lines late."""

import cv2
import numpy as np

from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.runtime.backends.detector.anomalies import AnomalySearch
from edgehsi.runtime.backends.detector.blindness import shows_nothing
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.objects import Patch, below_threshold
from edgehsi.runtime.backends.detector.plan import plan_for
from edgehsi.runtime.backends.detector.targets import TargetSearch

_NAMED_SHARE = 0.1  # an anomaly with so much of a target in it is that target, and no second find
_EVERY_FOR_BLINDNESS = 8  # lines


class Search:
    """Seeks anomalies at every scale, and (bins, targets) spectra. It keeps what it has learnt.

    Attributes:
        blind_lines: For how many of the newest lines there has been nothing to see.
    """

    def __init__(self, spec: DetectorSpec, bins: int, targets: np.ndarray, samples: int) -> None:
        self._plan = plan = plan_for(spec)
        self._bins = bins
        self._lookahead = spec.lookahead_lines
        self._scores_shape = 1 + targets.shape[1], samples
        self._scales = [Cells(plan, bins, samples, width) for width in plan.cell_widths]
        self._pixels = self._scales[0]
        self._anomalies = []
        for cells in self._scales:
            settings = spec.anomaly if cells is self._pixels else spec.wide_anomaly
            memory = settings.memory_lines + self._lookahead
            self._anomalies.append(AnomalySearch(settings, plan, cells, self._pixels, memory))
        self._fine = Cells(plan, len(targets), samples)
        self._targets = None
        if targets.size:
            memory = spec.target.memory_lines + self._lookahead
            self._targets = TargetSearch(spec.target, plan, self._fine, targets, memory)
        self.blind_lines = 0
        self.start_scene()

    def start_scene(self) -> None:
        """The next line is not beside the last one. The background is kept."""
        for cells in *self._scales, self._fine:
            cells.clear()
        for search in self._anomalies:
            search.judge.clear()
        for judge in self._targets.judges if self._targets else ():
            judge.clear()
        plan = self._plan
        # The scores of the lines that objects can still reach, and of those that wait to be given.
        self._open = np.zeros((plan.back + plan.stretch + plan.ahead, *self._scores_shape), "f4")
        self._done = [np.zeros((plan.stretch - 1, *self._scores_shape), np.float32)]

    def push(self, spectra: np.ndarray, good: np.ndarray) -> np.ndarray:
        """From (lines, bins, samples), which are 0 where bad, to (lines, 1 + targets, samples).

        The bins for anomalies come first, and then those for targets.
        """
        stretch, taken = self._plan.stretch, 0
        while taken < len(good):
            part = slice(taken, taken + stretch - self._pixels.rows % stretch)
            self._pixels.add(spectra[part, : self._bins], good[part])
            self._fine.add(spectra[part, self._bins :], good[part])
            taken = part.stop
            if not self._pixels.rows % stretch:
                self._learn()
                self._judge(self._pixels.rows - stretch - self._plan.ahead)
        done = np.concatenate(self._done)
        self._done = [done[len(good) :]]
        return done[: len(good)]

    def _learn(self) -> None:
        spectra, good = self._pixels.read(self._pixels.rows - self._plan.stretch, self._pixels.rows)
        for cells in self._scales[1:]:
            cells.add(spectra, good)
        if not (lines := int(good.any(axis=1).sum())):
            return
        if shows_nothing(spectra[::_EVERY_FOR_BLINDNESS], good[::_EVERY_FOR_BLINDNESS]):
            self.blind_lines += lines
            return
        self.blind_lines = 0
        for search in self._anomalies:
            search.learn(lines)
        if self._targets:
            self._targets.learn(lines)

    def _judge(self, start: int) -> None:
        """Score the stretch from that line, and close the oldest stretch that is open."""
        plan, scores = self._plan, self._open
        first, own = start - plan.back, slice(plan.back, plan.back + plan.stretch)
        if self._targets:
            contrast = self._targets.contrast(start)
            scores[own, 1:] = below_threshold(contrast)
            for target, patch in self._targets.objects(contrast, start):
                _paint(scores[:, 1 + target], first, patch)
        for search in self._anomalies:
            contrast = search.contrast(start)
            if search is self._anomalies[0]:
                np.maximum(scores[own, 0], below_threshold(contrast), out=scores[own, 0])
            for patch in search.objects(contrast, start):
                _paint(scores[:, 0], first, patch)
        if self._targets:
            _leave_named_objects(scores)
        self._done.append(scores[: plan.stretch])
        self._open = np.concatenate([scores[plan.stretch :], np.zeros_like(scores[: plan.stretch])])


def _paint(scores: np.ndarray, first_line: int, patch: Patch) -> None:
    """Raise (lines, samples) scores to an object's."""
    under = patch.within(scores, first_line)
    np.maximum(under, patch.score, out=under, where=patch.mask)


def _leave_named_objects(scores: np.ndarray) -> None:
    """Of an anomaly that is a target, unflag the rim and the holes, which would be finds too."""
    strange = scores[:, 0] > 1
    if not strange.any():
        return
    named = scores[:, 1:].max(axis=1) > 1
    count, numbers = cv2.connectedComponents(strange.view(np.uint8))
    sizes, matched = (np.bincount(numbers[each], minlength=count) for each in (strange, named))
    rest = (matched >= _NAMED_SHARE * sizes)[numbers] & strange & ~named
    scores[:, 0][rest] = 1
