"""Comparing a flight's spectra with those of training, to name what is wrong with them."""

import numpy as np

from edgehsi.alarms.board import Cause, current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.sky import looks_shaded

_LEVEL_FACTOR = 3  # cloud and exposure stay within this of training; wrong units do not
_EVERY_LINES = 128  # a few times a second, which costs next to nothing
_BELOW_ZERO = 0.1  # of training's lowest level; under a lens cap, a dark's drift is less
_ODD_BAND = 0.5  # a band this far from its neighbours, as a share of the level, does not fit
_CORRELATED = 0.9  # two spectra that correlate so well have the same shape
_REFLECTANCE_LEVEL = 2  # training values that stay under it were reflectance, declared or not
_DRONE_NM = (400, 1000)  # the span that bands of unknown wavelength are taken to have

_SHADE = Cause(
    "shade. Classes are unsure",
    "the light is dim and blue, as in shade, where classes are less sure. Fly this ground in the "
    "sun, or label some of it in shade and train again.",
)
_NO_WHITE = Cause(
    "no white. Set dark and white",
    "the model takes reflectance: for raw counts, add --dark and --white.",
)


def reference_mismatch(
    spec: InputSpec, correction: Correction, metadata: Metadata, dtype: np.dtype
) -> Cause | None:
    """How a flight's references differ from those that its model was trained with, if they do."""
    if spec.values == "any":
        return None
    if spec.values == "reflectance" and not correction.white:
        may_be_reflectance = dtype.kind == "f" and not correction.dark
        return None if metadata.reflectance_scale or may_be_reflectance else _NO_WHITE
    if spec.dark_subtracted and correction.dark is None:
        long = "the bundle was made with a dark, and these lines have none. Add --dark, or"
        return Cause("no dark. Set dark", f"{long} --dark 0 if it has been taken off already.")
    takes_reflectance = spec.level_range and spec.level_range[1] < _REFLECTANCE_LEVEL
    if spec.values == "reflectance" or (correction.white and takes_reflectance):
        return None
    extra = "these lines have a {0}, and the bundle had none. Leave out --{0}, or make it with one."
    if correction.white:
        return Cause("untrained white. Drop it", extra.format("white"))
    if correction.dark and not spec.dark_subtracted and spec.gains_applied:  # format 1 did not say
        return Cause("untrained dark. Drop it", extra.format("dark"))
    return None


class SpectrumDiagnosis:
    """Compares a few corrected pixels with training now and then, and says what is wrong.

    Attributes:
        reference_fault: What was found wrong with the references themselves, once they are read.
    """

    def __init__(
        self, source: object, spec: InputSpec, correction: Correction, metadata: Metadata
    ) -> None:
        self._source = source
        self._spec = spec
        self._correction = correction
        self._metadata = metadata
        self.reference_fault: Cause | None = None
        self._mismatch: Cause | None = None
        self._lines_unchecked = _EVERY_LINES
        self._spectrum: np.ndarray | None = None
        self._level_fault: Cause | None = None
        self._board = current_board()
        if metadata.references and not (correction.dark or correction.white):
            flags = " ".join(f"--{flag} {path}" for flag, path in metadata.references.items())
            AlarmKind.REFERENCES_UNUSED.report(
                f"{source}: its references are not being used. For reflectance, add {flags}"
            )
        if spec.wavelengths_nm and not metadata.wavelengths_nm:
            AlarmKind.NO_WAVELENGTHS.report(
                f"{source}: has no wavelengths, so its bands are taken to be the model's, "
                f"{min(spec.wavelengths_nm):g} to {max(spec.wavelengths_nm):g} nm."
            )

    def check_references(self, dtype: np.dtype) -> None:
        """Before the first line, which is of that type: warn of references unlike training's."""
        mismatch = reference_mismatch(self._spec, self._correction, self._metadata, dtype)
        if mismatch:
            long = f"{self._source}: expect wrong classes, since {mismatch.long}"
            self._board.set(AlarmKind.REFERENCES_UNLIKE_TRAINING, long, cause=mismatch.short)
        else:
            self._board.clear(AlarmKind.REFERENCES_UNLIKE_TRAINING)
        self._mismatch = mismatch

    def is_due(self, lines: int) -> bool:
        """Count so many more lines, and say whether it is time to examine one."""
        self._lines_unchecked += lines
        return self._lines_unchecked >= _EVERY_LINES

    def examine(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Take a corrected (bands, samples) line and its good pixels. Warn of a wrong level."""
        if self._spec.level_range is None or not (pixels := np.flatnonzero(valid)).size:
            return
        some = values[:, pixels[:: 1 + len(pixels) // 32]]
        self._lines_unchecked = 0
        self._spectrum = np.median(some, axis=1)
        level = np.median(np.abs(some).mean(axis=0))
        (low, high) = self._spec.level_range
        fault = None
        if not low / _LEVEL_FACTOR <= level <= high * _LEVEL_FACTOR:
            remedy = self._why_this_level(too_high=level > high)
            found = f"values near {level:.3g} are far outside the bundle's"
            fault = Cause(remedy.short, f"{found} ({low:.3g} to {high:.3g}): {remedy.long}")
            long = f"{self._source}: {fault.long}"
            self._board.set(AlarmKind.LEVEL_UNLIKE_TRAINING, long, cause=fault.short)
        else:
            self._board.clear(AlarmKind.LEVEL_UNLIKE_TRAINING)
        self._level_fault = fault

    def _why_this_level(self, too_high: bool) -> Cause:
        if known := self._mismatch or self._bright_dark() or (too_high and self.reference_fault):
            return known
        if not too_high and self._is_shaded():
            return _SHADE
        if self._correction.white:
            long = "the white is of other light or another exposure. Take it again, or give"
            cap = "" if too_high else " Check the lens cap too."
            return Cause("retake the white", f"{long} --exposure-ratio.{cap}")
        if too_high and self._spec.values == "reflectance" and not self._metadata.reflectance_scale:
            return _NO_WHITE
        long = "check the lens cap, the exposure and the units."
        return Cause("check lens cap, exposure", long if too_high else f"unless in shade, {long}")

    def _is_shaded(self) -> bool:
        if self._spec.typical is None or self._spectrum is None:
            return False
        nm = self._spec.wavelengths_nm or np.linspace(*_DRONE_NM, self._spec.bands)
        return looks_shaded(self._spectrum, np.array(self._spec.typical), np.array(nm))

    def _bright_dark(self) -> Cause | None:
        """Only a wrong dark takes a spectrum well below 0."""
        if not self._correction.dark or self._spectrum is None or not self._spec.level_range:
            return None
        if self._spectrum.mean() > -_BELOW_ZERO * self._spec.level_range[0]:
            return None
        long = "the dark is brighter than these lines. Take one at their exposure, gain and format."
        return Cause("bright dark. Retake it", long)

    def why_unknown(self) -> Cause:
        """The likeliest reason for most of the ground being unknown."""
        new_ground = Cause(
            "new ground, or check lens",
            "this ground or its light is unlike any in training. If it should be known, check the "
            "lens and the references; otherwise label some of it and train again.",
        )
        return self._level_fault or self._bright_dark() or self._shape_fault() or new_ground

    def _shape_fault(self) -> Cause | None:
        if self._spec.typical is None or self._spectrum is None:
            return self._mismatch or self.reference_fault
        if self._is_shaded():
            return self._mismatch or self.reference_fault or _SHADE
        typical = np.array(self._spec.typical)
        seen = self._spectrum.astype(float)
        a, b = (x - x.mean() for x in (typical, seen))
        if np.linalg.norm(b) < 0.05 * abs(seen.mean()) < np.linalg.norm(a) / 10:
            return Cause("flat. Check the lens cap", "the spectra are flat. Check the lens cap.")
        if self.reference_fault:
            return self._mismatch or self.reference_fault
        fits = np.fft.irfft(np.fft.rfft(b) * np.fft.rfft(a).conj(), len(a))
        fits /= np.linalg.norm(a) * np.linalg.norm(b) + 1e-30
        if fits[0] < _CORRELATED < fits.max():
            long = "the lines are being read out of step. Restart the source, and check its header."
            return Cause("out of step. Restart camera", long)
        if self._mismatch or not len(odd := _odd_bands(seen, typical)):
            return self._mismatch
        # A wrong dark adds the same to every band, which shows most where the air absorbs.
        offset = np.linalg.lstsq(np.c_[typical, np.ones(len(a))], seen, rcond=None)[0][1]
        if not len(_odd_bands(seen - offset, typical)):
            long = f"every band is off by about {offset:.2g}, so the dark is missing or wrong."
            return Cause("wrong dark. Retake it", f"{long} Take one at this exposure, as --dark.")
        if len(odd) > len(typical) / 4:
            long = "the spectra are jagged. Check the header's size, type and interleave."
            return Cause("jagged. Check the header", long)
        long = f"bands {odd[:8].tolist()} do not fit the others. List them in 'bad_bands'."
        return Cause("odd bands. Set bad_bands", long)


def _odd_bands(seen: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Those in which one spectrum's ratio to the other is far from that in the bands beside."""
    if (bands := np.flatnonzero(typical > 0.05 * typical.mean())).size <= 4:
        return bands[:0]
    ratio = seen[bands] / typical[bands]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(ratio, 2, "reflect"), 5)
    return bands[abs(ratio - np.median(windows, axis=1)) > _ODD_BAND * abs(np.median(ratio))]
