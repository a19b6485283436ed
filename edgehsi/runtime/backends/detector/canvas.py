"""The lines that objects can still reach, and the class that each pixel ends with."""

import cv2
import numpy as np

from edgehsi.runtime.backends.detector.objects import Flagged, numbered
from edgehsi.runtime.backends.detector.plan import Plan

_ANOMALY = 1  # its place among the classes: the background is before it, and the targets after
_OVERSIZE = 1.5  # times `size`, which a user can only estimate
_NAMED_SHARE = 0.5  # an anomaly with so much of a target in it is that target, and no second find


class Canvas:
    """Objects are painted on it, from the first stretch that is judged."""

    def __init__(self, plan: Plan, samples: int) -> None:
        self._stretch = plan.stretch
        self._widest = _OVERSIZE * plan.size
        self._first_line = -plan.ahead - plan.back
        shape = plan.back + plan.stretch + plan.ahead, samples
        self._strange = np.zeros(shape, np.float32)  # these two are confidences
        self._named = np.zeros(shape, np.float32)
        self._names = np.zeros(shape, np.int32)
        self._too_wide = np.zeros(shape, bool)

    def paint_anomaly(self, found: Flagged) -> None:
        places = found.rows - self._first_line, found.columns
        self._strange[places] = np.maximum(self._strange[places], found.confidence)

    def paint_outline(self, lines: np.ndarray, samples: np.ndarray, confidence: float) -> None:
        """The pixels of one anomaly. If it is too wide, then not even its corners are flagged."""
        rows = lines - self._first_line
        places = rows[rows >= 0], samples[rows >= 0]  # earlier lines are closed
        if not len(places[0]):
            return
        _, sides, _ = cv2.minAreaRect(np.column_stack([lines, samples]).astype(np.int32))
        if min(sides) > self._widest:
            self._too_wide[places] = True
        else:
            self._strange[places] = np.maximum(self._strange[places], confidence)

    def paint_target(self, found: Flagged, target: int) -> None:
        places = found.rows - self._first_line, found.columns
        self._named[places] = np.maximum(self._named[places], found.confidence)
        self._names[places] = _ANOMALY + 1 + target

    def close_stretch(self) -> tuple[np.ndarray, np.ndarray]:
        """The oldest stretch's labels and confidence. A target comes before an anomaly."""
        self._strange[self._too_wide] = 0
        self._unflag_named_anomalies()
        layers = self._strange, self._named, self._names
        strange, named, names = (layer[: self._stretch].copy() for layer in layers)
        for layer in *layers, self._too_wide:
            layer[: -self._stretch] = layer[self._stretch :]
            layer[-self._stretch :] = 0
        self._first_line += self._stretch
        names[(names == 0) & (strange > 0)] = _ANOMALY
        return names, np.where(named > 0, named, strange)

    def _unflag_named_anomalies(self) -> None:
        """Their rims and holes would be finds too."""
        named = self._names > 0
        strange = self._strange > 0
        if not (both := named & strange).any():
            return
        numbers = numbered(strange)
        sizes = np.bincount(numbers[strange])
        matched = np.bincount(numbers[both], minlength=len(sizes))
        self._strange[(matched >= _NAMED_SHARE * sizes)[numbers] & ~named] = 0
