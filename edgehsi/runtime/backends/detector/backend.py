"""A detector as a back end: from lines to scores, and from scores to classes."""

from contextlib import AbstractContextManager

import numpy as np

from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.formats.artefacts.manifest import InputSpec, Manifest
from edgehsi.radiometry.resampling import Resampler
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.detector.background import LARGEST_VALUE, binning
from edgehsi.runtime.backends.detector.blas import one_blas_thread
from edgehsi.runtime.backends.detector.search import Search

_BINS_IN_A_PRODUCT = 6  # a bin is many bands wide, so a larger product would be mostly zeros
_SQUARINGS = 3  # a class's odds are its score to the 8th power: they double with each 9% more


class DetectorBackend(Backend):
    """Scores objects against a background that it learns from the lines themselves."""

    name = "detector"
    piece_values = 1_400_000  # fewer calls, since each may hand Python's lock to the steps' thread

    def __init__(self, manifest: Manifest, samples: int, block: int, probabilities: bool) -> None:
        super().__init__(manifest, "fp32", samples, block, probabilities)
        assert manifest.detector
        self._spec = spec = manifest.detector
        coarse, fine = _binnings(manifest.input, spec)
        self._binner = Resampler(np.vstack([coarse, fine]), _BINS_IN_A_PRODUCT)
        self._coarse_bins, self._fine_bins = len(coarse), len(fine)
        spectra = np.reshape(spec.targets, (-1, manifest.input.bands))
        self._targets = (fine @ spectra.T).astype(np.float32)
        self.reset()

    def correcting(self) -> AbstractContextManager[None]:
        return one_blas_thread()

    def reset(self) -> None:
        self._search = Search(self._spec, self._coarse_bins, self._targets, self.samples)

    def reset_at_gap(self) -> None:
        self._search.start_scene()

    def correction_buffer(self, lines: int) -> None:
        return None

    @one_blas_thread()
    def prepare(self, values: np.ndarray) -> np.ndarray:
        """(lines, bins, samples): the bins for anomalies, and then those for targets."""
        bins = self._coarse_bins + self._fine_bins
        binned = np.empty((len(values), bins, self.samples), np.float32)
        self._binner.apply(values, binned)
        return binned.clip(-LARGEST_VALUE, LARGEST_VALUE, out=binned)

    @one_blas_thread()
    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        good = valid != 0
        scores = self._search.push(values if good.all() else values * good[:, None], good)
        labels, probabilities = classes_of(scores)
        wanted = probabilities if self.wants_probabilities else probabilities[:0]
        confidence = probabilities.max(axis=1)
        return StepOutput(labels, confidence, wanted, confidence[:0], scores)

    def close(self) -> None:
        """It holds nothing but arrays."""


def classes_of(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From (lines, 1 + targets, samples) scores, the class indices and every class's probability.

    The background has odds of 1, so a score above 1 beats it. A pixel that matches a target is
    that target, however strange it is. Of several, it is the best, with that one's own odds: if
    like targets shared them, none would be sure enough to be a find.
    """
    odds = np.ones((len(scores), 1 + scores.shape[1], scores.shape[2]), np.float32)
    np.maximum(scores, 0, out=odds[:, 1:])
    labels = np.zeros(odds[:, 0].shape, np.int32)
    lines, samples = np.nonzero(scores.max(axis=1) > 1)  # which are few
    found = odds[lines, :, samples]
    matched = found[:, 2:].max(axis=1, initial=0) > 1
    found[matched, 1] = 0
    labels[lines, samples] = best = found.argmax(axis=1)
    found[:, 2:] *= ~matched[:, None] | (best[:, None] == np.arange(2, odds.shape[1]))
    odds[lines, :, samples] = found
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
    """About what it costs: the bins, one and a half whitenings of each pixel, and the filters."""
    coarse, fine = map(len, _binnings(bands, spec))
    binned = bands.bands * (2 if fine else 1)
    return binned + 3 * (coarse**2 + fine**2) // 2 + fine * len(spec.targets)
