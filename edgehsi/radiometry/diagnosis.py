"""Comparing a flight's spectra with those of training, to name what is wrong with them."""

import logging

import numpy as np

from edgehsi.formats.artefacts.manifest import InputSpec

log = logging.getLogger(__name__)

_LEVEL_FACTOR = 3
_EVERY_LINES = 128
_ODD_BAND = 0.5
_CORRELATED = 0.9


class SpectrumWatch:
    """Looks at a few pixels now and then. It warns of a level far from that of training."""

    def __init__(self, source: object, spec: InputSpec, dark_subtracted: bool) -> None:
        self._source, self._spec, self._dark_subtracted = source, spec, dark_subtracted
        self._lines_unchecked = _EVERY_LINES
        self._spectrum: np.ndarray | None = None
        self._level_fault = ""

    def is_due(self, lines: int) -> bool:
        """Count so many more lines, and say whether it is time to look at one."""
        self._lines_unchecked += lines
        return self._lines_unchecked >= _EVERY_LINES

    def look(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Take a corrected (bands, samples) line, and its good pixels."""
        if self._spec.level_range is None or not (pixels := np.flatnonzero(valid)).size:
            return
        some = values[:, pixels[:: 1 + len(pixels) // 32]]
        self._lines_unchecked, self._spectrum = 0, np.median(some, axis=1)
        level, (low, high) = np.median(np.abs(some).mean(axis=0)), self._spec.level_range
        fault = ""
        if not low / _LEVEL_FACTOR <= level <= high * _LEVEL_FACTOR:
            remedy = "Check the lens cap, the exposure and the units."
            if level > high and self._spec.values == "reflectance":
                remedy = "The model takes reflectance: for raw counts, add --dark and --white."
            fault = (
                f"values near {level:.3g} are far outside those of training "
                f"({low:.3g} to {high:.3g}). {remedy}"
            )
            if not self._level_fault:
                log.warning("%s: %s", self._source, fault)
        self._level_fault = fault

    def why_unknown(self) -> str:
        """The likeliest reason for most of the ground being unknown, and its remedy."""
        if self._level_fault:
            return self._level_fault
        if fault := self._shape_fault():
            return fault
        if self._spec.dark_subtracted and not self._dark_subtracted:
            return (
                "the model was trained with a dark reference, and this flight has none. Add --dark."
            )
        if self._dark_subtracted and not self._spec.dark_subtracted:
            return "this flight has a dark reference, and training had none. Give both the same."
        return (
            "this ground or its light is unlike any in training. If it should be known, check the "
            "lens and the references; otherwise label some of it and train again."
        )

    def _shape_fault(self) -> str:
        if self._spec.typical is None or self._spectrum is None:
            return ""
        typical, seen = np.array(self._spec.typical), self._spectrum.astype(float)
        a, b = (x - x.mean() for x in (typical, seen))
        if np.linalg.norm(b) < 0.05 * abs(seen.mean()) < np.linalg.norm(a) / 10:
            return "the spectra are flat. Check the lens cap."
        fits = np.fft.irfft(np.fft.rfft(b) * np.fft.rfft(a).conj(), len(a))
        fits /= np.linalg.norm(a) * np.linalg.norm(b) + 1e-30
        if fits[0] < _CORRELATED < fits.max():
            return "the lines are being read out of step. Restart the source, and check its header."
        if (bands := np.flatnonzero(typical > 0.05 * typical.mean())).size > 4:
            ratio = seen[bands] / typical[bands]
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(ratio, 2, "reflect"), 5)
            odd = bands[abs(ratio - np.median(windows, axis=1)) > _ODD_BAND * abs(np.median(ratio))]
            if len(odd) > len(bands) / 4:
                return "the spectra are jagged. Check the header's size, type and interleave."
            if len(odd):
                return f"bands {odd[:8].tolist()} do not fit the others. List them in 'bad_bands'."
        return ""
