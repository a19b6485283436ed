"""Stored values to the model's units. Training, scoring and flight all come through here."""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.diagnosis import SpectrumWatch
from edgehsi.radiometry.faulty_bands import FaultyBands
from edgehsi.radiometry.references import References
from edgehsi.radiometry.resampling import Resampler, band_matrix

log = logging.getLogger(__name__)

# No measurement is this large, and its square would overflow float32 inside a network.
ABSURD = 1e15
# With fewer, a pixel can well have one value in them all.
_FEWEST_BANDS = 6


class LineStatistics(NamedTuple):
    """A line's used bands. A flat pixel or band has one value throughout. A NaN counts as inf."""

    highest: float
    lowest: float
    has_flat_pixel: float
    has_flat_band: float


class Corrector:
    """A correction made ready for one camera and one model. The lines may be of any type.

    Attributes:
        used: (camera bands,) bool: those that reach the model.
    """

    def __init__(
        self,
        source: object,
        layout: Layout,
        metadata: Metadata,
        correction: Correction,
        model: InputSpec | None = None,
    ) -> None:
        """Without a `model`, as in training, the camera's own bands are kept."""
        bad = {*metadata.bad_bands, *correction.bad_bands}
        if not bad < set(range(layout.bands)):
            raise InputError(
                f"{source}: its bad bands must be among 0 to {layout.bands - 1}, and leave at "
                "least one. Correct 'bad_bands' or the header's 'bbl'."
            )
        reflectance = correction.white or metadata.reflectance_scale
        self.spec = model or InputSpec(
            layout.bands,
            metadata.wavelengths_nm,
            tuple(sorted(bad)),
            "reflectance" if reflectance else "stored",
            dark_subtracted=bool(correction.dark),
            gains_applied=True,
        )
        if not self.spec.gains_applied:
            metadata = replace(metadata, gains=None, offsets=None)
        self.layout = layout
        matrix = band_matrix(source, layout.bands, metadata, bad, self.spec)
        _point_out(source, metadata, correction, self.spec)
        self._resampler = None if matrix is None else Resampler(matrix)
        self.used = ~np.isin(np.arange(layout.bands), self.spec.ignored_bands)
        if matrix is not None:
            log.info("%s: resampling %d bands to %d.", source, layout.bands, self.spec.bands)
            self.used = np.asarray(matrix.any(axis=0))
        self._unused = np.flatnonzero(~self.used)

        self._no_data = metadata.no_data if correction.no_data is None else correction.no_data
        self._saturation, self.ceiling = correction.saturation, metadata.ceiling
        used = np.flatnonzero(self.used)
        self._glanced = (
            used[np.linspace(0, len(used) - 1, 4).astype(int)]
            if len(used) >= _FEWEST_BANDS
            else None
        )
        self.references = References(
            correction, layout, self.used, metadata, self.spec.gains_applied
        )
        typical = self.spec.typical if layout.bands == self.spec.bands else None
        self.faulty = FaultyBands(source, self.used, typical)
        self.watch = SpectrumWatch(source, self.spec, bool(correction.dark))
        self._causes = Counter[str]()

    def apply(self, raw: np.ndarray, values: np.ndarray, valid: np.ndarray) -> None:
        """Correct some lines into the caller's buffers.

        Args:
            raw: (lines, samples, bands) stored values, in any memory order. BIL is fastest.
            values: Receives (lines, model bands, samples) float32, with 0 at bad pixels.
            valid: Receives (lines, samples): false where a pixel is not finite, is no-data or is
                saturated in a band that the model uses.
        """
        lines = raw.transpose(0, 2, 1)
        work = np.empty(lines.shape, np.float32) if self._resampler else values
        valid[:] = True
        with np.errstate(all="ignore"):
            np.copyto(work, lines, casting="unsafe")
            self.references.apply(work)
            clean, stuck = self._is_clean(lines), self.faulty.may_be_stuck(lines)
            for n in np.flatnonzero(stuck | ~clean | self._may_hold_fill(lines)):
                line = self.references.covered(lines[n])
                top = self.top(raw.dtype, high := float(line[self.used].max()))
                if stuck[n] or high >= top:
                    line = self.faulty.mend(line, work[n], top)
                self._mark_bad(line, valid[n], top)
        if (blind := self.references.blind_samples).size:
            valid[:, blind] = False
            self._causes["blind"] += blind.size * len(lines)
        if self._unused.size:
            work[:, self._unused] = 0
        if not valid.all():
            work.transpose(0, 2, 1)[valid == 0] = 0
        if self._resampler:
            self._resampler.apply(work, values)
        if self.watch.is_due(len(values)):
            self.watch.look(values[-1], valid[-1])

    @property
    def is_simple(self) -> bool:
        """Whether correcting a sound line is only taking off a dark and multiplying by a gain."""
        return not (self._resampler or self.references.dead)

    def judge(
        self,
        lines: np.ndarray,
        glances: Iterable[LineStatistics],
        extremes: np.ndarray,
        valid: np.ndarray,
    ) -> list[int]:
        """Fill `valid` as `apply` would, for a caller that does a simple correction itself.

        Args:
            lines: (lines, bands, samples) stored values.
            extremes: (lines, 2, samples): each pixel's highest and lowest value in the used bands.

        Returns:
            The lines that may have a band to mend, and so must go through `apply` after all.
        """
        valid[:], no_data, doubtful = 1, self.no_data(lines.dtype), []
        for n, (high, low, flat_pixel, flat_band) in enumerate(glances):
            top = self.top(lines.dtype, high)
            if flat_band or (high >= top and self.faulty.may_be_saturated(extremes[n, 0], top)):
                doubtful.append(n)
            elif (
                flat_pixel or high >= top or low <= -ABSURD or (no_data and low <= no_data <= high)
            ):
                self._mark_bad(lines[n], valid[n], top, extremes[n])
        if self.watch.is_due(len(lines)) and len(lines) - 1 not in doubtful:
            with np.errstate(all="ignore"):
                self.references.apply(values := lines[-1:].astype(np.float32))
            values[:, self._unused] = 0
            self.watch.look(values[0], valid[-1])
        return doubtful

    def _is_clean(self, lines: np.ndarray) -> np.ndarray:
        """(lines,) bool: a quick look, which spares most lines the search for bad pixels."""
        no_data = self.no_data(lines.dtype)
        within, dead = self._within(lines, no_data), self.references.dead
        if within.all() or not (self._unused.size or dead):
            return within
        lines = lines.copy()  # without the values that do not count
        if dead:
            for line in lines:
                dead.cover(line)
        lines[:, self._unused] = lines[:, self.used.argmax(), None]
        return self._within(lines, no_data)

    def _within(self, lines: np.ndarray, no_data: float | None) -> np.ndarray:
        high, low = lines.max(axis=(1, 2)).astype(float), np.zeros(len(lines))
        if lines.dtype.kind == "f" or no_data is not None:
            low = lines.min(axis=(1, 2)).astype(float)
        in_range = (low > -ABSURD) & (high < [self.top(lines.dtype, each) for each in high])
        return in_range if no_data is None else in_range & ~((low <= no_data) & (no_data <= high))

    def _may_hold_fill(self, lines: np.ndarray) -> np.ndarray:
        if self._glanced is None:
            return np.zeros(len(lines), bool)
        some = lines[:, self._glanced]
        return (some == some[:, :1]).all(axis=1).any(axis=1)

    def _mark_bad(
        self, line: np.ndarray, good: np.ndarray, top: float, extremes: np.ndarray | None = None
    ) -> None:
        """Clear `good` at the bad pixels of a (bands, samples) line."""
        no_data = self.no_data(line.dtype)
        used = line[self.used] if self._unused.size and (no_data or extremes is None) else line
        highs, lows = np.array(
            (used.max(axis=0), used.min(axis=0)) if extremes is None else extremes, float
        )
        missing = ~((highs < ABSURD) & (lows > -ABSURD))
        if no_data == 0:  # a weak band can truly read 0, so here it takes every band
            missing |= (highs == 0) & (lows == 0)
        elif no_data is not None:
            missing |= (used == no_data).any(axis=0)
        if self._glanced is not None:
            missing |= _fill(highs == lows, highs) & (highs < top)
        saturated = (highs >= top) & ~missing
        good[missing | saturated] = False
        self._causes.update(missing=int(missing.sum()), saturated=int(saturated.sum()))

    def top(self, dtype: np.dtype, highest: float) -> float:
        """The value from which a reading is saturated, in a line with that highest value.

        A header's ceiling is often left over from the raw counts, so a line above it disproves it.
        """
        if self._saturation is not None or dtype.kind not in "iu":
            return ABSURD if self._saturation is None else self._saturation
        full = 2.0 ** (8 * dtype.itemsize - (dtype.kind == "i")) - 1
        return self.ceiling if self.ceiling and highest <= self.ceiling < full else full

    def no_data(self, dtype: np.dtype) -> float | None:
        """The value that marks a missing pixel, as a file of that type rounds it."""
        if self._no_data is None or dtype.kind != "f":
            return self._no_data
        with np.errstate(over="ignore"):
            return float(dtype.type(self._no_data))

    def why_bad(self) -> str:
        """The commonest cause of bad pixels since the last call, and its remedy."""
        causes, self._causes = self._causes.copy(), Counter()
        return _CAUSES[max(_CAUSES, key=causes.__getitem__)]


def _fill(flat: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which of a line's pixels with one value in every band are the fill around a flight.

    Those that no light could give, and a run from either end of a line that has ground in it.
    """
    if flat.all():
        return values <= 0
    left, right = (
        np.logical_and.accumulate((flat & (values == values[end]))[::step])
        for end, step in ((0, 1), (-1, -1))
    )
    return (flat & (values <= 0)) | left | right[::-1]


def _point_out(source: object, metadata: Metadata, correction: Correction, spec: InputSpec) -> None:
    if metadata.references and not (correction.dark or correction.white):
        flags = " ".join(f"--{flag} {path}" for flag, path in metadata.references.items())
        log.warning("%s: its references are not being used. For reflectance, add %s", source, flags)
    if spec.wavelengths_nm and not metadata.wavelengths_nm:
        log.warning(
            "%s: has no wavelengths, so its bands are taken to be the model's, %g to %g nm.",
            source,
            min(spec.wavelengths_nm),
            max(spec.wavelengths_nm),
        )


_CAUSES = {
    "overflow": "the model overflowed. Fly it in FP32.",
    "saturated": "they are saturated. Shorten the exposure, or check 'saturation'.",
    "missing": "they hold no data. Check 'no_data', and list empty bands in 'bad_bands'.",
    "blind": "their white is no brighter than their dark. Record the references again.",
}
