"""A detector as a back end: from lines to scores, and from scores to classes."""

from contextlib import AbstractContextManager

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.formats.artefacts.manifest import InputSpec, Manifest
from edgehsi.radiometry.resampling import Resampler
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.detector.background import LARGEST_VALUE, binning
from edgehsi.runtime.backends.detector.blas import one_blas_thread
from edgehsi.runtime.backends.detector.search import Search

_BLIND_LINES = 96  # a quarter of a second, and more than a few garbled lines
_BINS_IN_A_PRODUCT = 4  # a bin is many bands wide, so a larger product would be mostly zeros


class DetectorBackend(Backend):
    """Scores objects against a background that it learns from the lines themselves."""

    name = "detector"
    bridges_gaps = True
    piece_values = 1_400_000  # fewer calls, since each may hand Python's lock to the steps' thread

    def __init__(self, manifest: Manifest, samples: int, block: int, probabilities: bool) -> None:
        super().__init__(manifest, "fp32", samples, block, probabilities)
        assert manifest.detector
        self._spec = spec = manifest.detector
        coarse, fine = _binnings(manifest.input, spec)
        both = np.vstack([coarse, fine])
        by_first_band = np.argsort((both > 0).argmax(axis=1))  # so that the bands are read once
        self._binner = Resampler(both[by_first_band], _BINS_IN_A_PRODUCT)
        self._bin_order = np.argsort(by_first_band)
        self._coarse_bins = len(coarse)
        self._fine_bins = len(fine)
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
        return binned.clip(-LARGEST_VALUE, LARGEST_VALUE, out=binned).take(self._bin_order, axis=1)

    @one_blas_thread()
    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        good = valid != 0
        found = self._search.push(values if good.all() else values * good[:, None], good)
        self._say_if_blind()
        self._say_if_taken_for_ground()
        confidence = np.where(found.labels > 0, found.confidence, np.float32(1))
        wanted = len(values) if self.wants_probabilities else 0
        probabilities = self._probabilities(found.labels[:wanted], confidence[:wanted])
        return StepOutput(found.labels, confidence, probabilities, confidence[:0], found.scores)

    def _say_if_blind(self) -> None:
        if self._search.blind_lines >= _BLIND_LINES:
            current_board().set(
                AlarmKind.SEARCH_BLIND,
                "the lines have neither texture nor colour, so the detector can find nothing in "
                "them. Check the lens cap, the shutter and the exposure.",
            )
        elif not self._search.blind_lines:
            current_board().clear(AlarmKind.SEARCH_BLIND, "the detector sees ground again.")

    def _say_if_taken_for_ground(self) -> None:
        while self._search.taken_for_ground:
            name = self.manifest.score_names[1 + self._search.taken_for_ground.pop()]
            AlarmKind.TARGET_IS_GROUND.report(
                f"much of the swath looks like the target '{name}', and is taken for ground. "
                "Until other ground has taken its place, that target may be missed. Begin a "
                "flight over plain ground, and fly over the panels later."
            )

    def _probabilities(self, labels: np.ndarray, confidence: np.ndarray) -> np.ndarray:
        """(lines, classes, samples). What an object's class lacks of 1 is the background's."""
        shape = len(labels), len(self.manifest.classes), self.samples
        probabilities = np.zeros(shape, np.float32)
        probabilities[:, 0] = 1 - confidence
        np.put_along_axis(probabilities, labels[:, None], confidence[:, None], axis=1)
        return probabilities

    def close(self) -> None:
        """It holds nothing but arrays."""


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
