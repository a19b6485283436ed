"""A detector as a back end: from lines to scores, and from scores to classes."""

from collections import deque
from contextlib import ExitStack

import numpy as np

from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.formats.artefacts.manifest import InputSpec, Manifest
from edgehsi.radiometry.resampling import Resampler
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.detector.background import Background, binning
from edgehsi.runtime.backends.detector.ring import Ring

_OBJECTS_ABREAST = 2  # outliers that fill more of a line than so many objects are new ground
_SQUARINGS = 3  # a class's odds are its score to the 8th power: they double with each 9% more


class DetectorBackend(Backend):
    """Scores pixels against a background that it learns from the lines themselves.

    It works a line at a time inside a step, so the block size cannot change a result.
    """

    name = "detector"

    def __init__(self, manifest: Manifest, samples: int, block: int, probabilities: bool) -> None:
        super().__init__(manifest, "fp32", samples, block, probabilities)
        from threadpoolctl import threadpool_limits  # which no other bundle needs

        assert manifest.detector
        self._spec = spec = manifest.detector
        coarse, fine = _binnings(manifest.input, spec)
        self._binner = Resampler(np.vstack([coarse, fine]))
        self._coarse_bins, self._fine_bins = len(coarse), len(fine)
        spectra = np.reshape(spec.targets, (-1, manifest.input.bands))
        self._targets = (fine @ spectra.T).astype(np.float32)
        thresholds = [spec.anomaly.threshold, *[spec.target.threshold] * len(spec.targets)]
        self._thresholds = np.array(thresholds, np.float32)[:, None]
        self.reset()
        # The products are too small to share. BLAS's threads would spin, and take every core.
        self._one_thread = ExitStack()
        self._one_thread.enter_context(threadpool_limits(1, "blas"))

    def reset(self) -> None:
        spec = self._spec
        self._for_anomalies = Background(self._coarse_bins, spec.anomaly.memory_lines)
        self._for_targets = Background(self._fine_bins, spec.target.memory_lines)
        self._ring = Ring(len(self._thresholds), self.samples, spec.guard_radius, spec.ring_radius)
        bins = self._coarse_bins + self._fine_bins
        outside = np.zeros((bins, self.samples), np.float32), np.zeros(self.samples, bool)
        self._waiting = deque([outside] * spec.lines_ahead)

    def correction_buffer(self, lines: int) -> None:
        return None

    def prepare(self, values: np.ndarray) -> np.ndarray:
        """(lines, bins, samples): the bins for anomalies, and then those for targets."""
        bins = self._coarse_bins + self._fine_bins
        binned = np.empty((len(values), bins, self.samples), np.float32)
        self._binner.apply(values, binned)
        return binned

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        scores = np.empty((len(values), len(self._thresholds), self.samples), np.float32)
        for line, good, contrast in zip(values, valid != 0, scores, strict=True):
            self._learn(pixels := line.copy(), good)
            self._waiting.append((pixels, good))
            pixels, good = self._waiting.popleft()
            self._ring.push(self._statistics(pixels), good, contrast)
        scores /= self._thresholds
        labels, probabilities = classes_of(scores)
        wanted = probabilities if self.wants_probabilities else probabilities[:0]
        confidence = probabilities.max(axis=1)
        return StepOutput(labels, confidence, wanted, confidence[:0], scores)

    def _learn(self, pixels: np.ndarray, good: np.ndarray) -> None:
        pixels = pixels if good.all() else pixels[:, good]
        widest = _OBJECTS_ABREAST * self._spec.size
        pixels = pixels[:, self._for_anomalies.usual(pixels[: self._coarse_bins], widest)]
        self._for_anomalies.learn(pixels[: self._coarse_bins])
        self._for_targets.learn(pixels[self._coarse_bins :])

    def _statistics(self, pixels: np.ndarray) -> np.ndarray:
        """(1 + targets, samples). In logarithms, a contrast of distances is their ratio."""
        coarse, fine = pixels[: self._coarse_bins], pixels[self._coarse_bins :]
        anomaly = np.log1p(self._for_anomalies.distances(coarse))[None]
        if not self._spec.targets:
            return anomaly
        return np.concatenate([anomaly, self._for_targets.matches(fine, self._targets)])

    def close(self) -> None:
        self._one_thread.close()


def classes_of(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (lines, 1 + targets, samples) scores, the class indices and every class's probability.

    The background has odds of 1, so a score above 1 beats it. A pixel that matches a target is
    that target, however strange it is. Of several, it is the best, with that one's own odds: if
    like targets shared them, none would be sure enough to be a find.
    """
    odds = np.ones((len(scores), 1 + scores.shape[1], scores.shape[2]), np.float32)
    np.maximum(scores, 0, out=odds[:, 1:])
    unmatched = scores[:, 1:].max(axis=1, initial=0) <= 1
    odds[:, 1] *= unmatched
    labels = odds.argmax(axis=1).astype(np.int32)
    for target in range(2, odds.shape[1]):
        odds[:, target] *= unmatched | (labels == target)
    for _ in range(_SQUARINGS):
        odds *= odds
    odds /= odds.sum(axis=1, keepdims=True)
    return labels, odds


def _binnings(bands: InputSpec, spec: DetectorSpec) -> tuple[np.ndarray, np.ndarray]:
    """The (bins, bands) matrices for anomalies and for targets. With no targets, one is empty."""
    coarse = binning(bands.bands, bands.ignored_bands, spec.anomaly.bins)
    fine = binning(bands.bands, bands.ignored_bands, spec.target.bins)
    return coarse, fine if spec.targets else fine[:0]


def macs_per_pixel(bands: InputSpec, spec: DetectorSpec) -> int:
    """About what it costs: the bins, three products with each covariance, and the filters."""
    coarse, fine = map(len, _binnings(bands, spec))
    binned = bands.bands * (2 if fine else 1)
    return binned + 3 * (coarse**2 + fine**2) + fine * len(spec.targets)
