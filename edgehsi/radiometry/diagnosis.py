"""Comparing a flight's spectra with those of training, to name what is wrong with them."""

import numpy as np

from edgehsi.events import Cause
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.radiometry.correction import Correction, CorrectionEvent

_LEVEL_FACTOR = 3  # cloud and exposure stay within this of training; wrong units do not
_EVERY_LINES = 128  # a few times a second, which costs next to nothing
_ODD_BAND = 0.5  # a band this far from its neighbours, as a share of the level, does not fit
_CORRELATED = 0.9  # two spectra that correlate so well have the same shape


def reference_mismatch(spec: InputSpec, correction: Correction, metadata: Metadata) -> Cause | None:
    """How a flight's references differ from those that its model was trained with, if they do."""
    if spec.values == "reflectance" and not (correction.white or metadata.reflectance_scale):
        long = "the model takes reflectance: for raw counts, add --dark and --white."
        return Cause("no white. Set white", long)
    if spec.values == "stored" and correction.white:
        long = "this flight has a white reference, and training had none. Give both the same."
        return Cause("untrained white. Drop it", long)
    if spec.dark_subtracted and not correction.dark:
        long = "the model was trained with a dark reference, and this flight has none. Add --dark."
        return Cause("no dark. Set dark", long)
    if correction.dark and not spec.dark_subtracted and spec.gains_applied:
        long = "this flight has a dark reference, and training had none. Give both the same."
        return Cause("untrained dark. Drop it", long)
    return None


class SpectrumDiagnosis:
    """Compares a few corrected pixels with training now and then, and says what is wrong with them.

    Attributes:
        mismatch: How the references differ from training's, if they do.
    """

    def __init__(
        self, source: object, spec: InputSpec, correction: Correction, metadata: Metadata
    ) -> None:
        self._source, self._spec = source, spec
        self.mismatch = reference_mismatch(spec, correction, metadata)
        self._lines_unchecked = _EVERY_LINES
        self._spectrum: np.ndarray | None = None
        self._level_fault: Cause | None = None
        if metadata.references and not (correction.dark or correction.white):
            flags = " ".join(f"--{flag} {path}" for flag, path in metadata.references.items())
            CorrectionEvent.REFERENCES_UNUSED.report(
                f"{source}: its references are not being used. For reflectance, add {flags}"
            )
        if spec.wavelengths_nm and not metadata.wavelengths_nm:
            CorrectionEvent.NO_WAVELENGTHS.report(
                f"{source}: has no wavelengths, so its bands are taken to be the model's, "
                f"{min(spec.wavelengths_nm):g} to {max(spec.wavelengths_nm):g} nm."
            )

    def is_due(self, lines: int) -> bool:
        """Count so many more lines, and say whether it is time to examine one."""
        self._lines_unchecked += lines
        return self._lines_unchecked >= _EVERY_LINES

    def examine(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Take a corrected (bands, samples) line and its good pixels. Warn of a wrong level."""
        if self._spec.level_range is None or not (pixels := np.flatnonzero(valid)).size:
            return
        some = values[:, pixels[:: 1 + len(pixels) // 32]]
        self._lines_unchecked, self._spectrum = 0, np.median(some, axis=1)
        level, (low, high) = np.median(np.abs(some).mean(axis=0)), self._spec.level_range
        fault = None
        if not low / _LEVEL_FACTOR <= level <= high * _LEVEL_FACTOR:
            remedy = self.mismatch or Cause(
                "check lens cap, exposure", "check the lens cap, the exposure and the units."
            )
            found = f"values near {level:.3g} are far outside those of training"
            fault = Cause(remedy.short, f"{found} ({low:.3g} to {high:.3g}): {remedy.long}")
            if not self._level_fault:
                long = f"{self._source}: {fault.long}"
                CorrectionEvent.LEVEL_UNLIKE_TRAINING.report(long, cause=fault.short)
        self._level_fault = fault

    def why_unknown(self) -> Cause:
        """The likeliest reason for most of the ground being unknown."""
        new_ground = Cause(
            "new ground, or check lens",
            "this ground or its light is unlike any in training. If it should be known, check the "
            "lens and the references; otherwise label some of it and train again.",
        )
        return self._level_fault or self._shape_fault() or self.mismatch or new_ground

    def _shape_fault(self) -> Cause | None:
        if self._spec.typical is None or self._spectrum is None:
            return None
        typical, seen = np.array(self._spec.typical), self._spectrum.astype(float)
        a, b = (x - x.mean() for x in (typical, seen))
        if np.linalg.norm(b) < 0.05 * abs(seen.mean()) < np.linalg.norm(a) / 10:
            return Cause("flat. Check the lens cap", "the spectra are flat. Check the lens cap.")
        fits = np.fft.irfft(np.fft.rfft(b) * np.fft.rfft(a).conj(), len(a))
        fits /= np.linalg.norm(a) * np.linalg.norm(b) + 1e-30
        if fits[0] < _CORRELATED < fits.max():
            long = "the lines are being read out of step. Restart the source, and check its header."
            return Cause("out of step. Restart camera", long)
        if (bands := np.flatnonzero(typical > 0.05 * typical.mean())).size > 4:
            ratio = seen[bands] / typical[bands]
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(ratio, 2, "reflect"), 5)
            odd = bands[abs(ratio - np.median(windows, axis=1)) > _ODD_BAND * abs(np.median(ratio))]
            if len(odd) > len(bands) / 4:
                long = "the spectra are jagged. Check the header's size, type and interleave."
                return Cause("jagged. Check the header", long)
            if len(odd):
                long = f"bands {odd[:8].tolist()} do not fit the others. List them in 'bad_bands'."
                return Cause("odd bands. Set bad_bands", long)
        return None
