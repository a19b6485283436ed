"""Stored values to the model's units. Training, scoring and flight all come through here."""

import logging
import math
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, require_that
from edgehsi.formats.cube import Layout, Metadata
from edgehsi.formats.manifest import InputSpec
from edgehsi.radiometry.references import DeadCells, dark_frame, mean_frame
from edgehsi.radiometry.resampling import Resampler, band_matrix

log = logging.getLogger(__name__)

# No measurement is this large, and its square would overflow float32 inside a network.
_ABSURD = 1e15
_LEVEL_FACTOR = 3
_LEVEL_EVERY_LINES = 128


@dataclass(frozen=True)
class Correction:
    """How to turn a camera's counts into reflectance, and which of them to distrust.

    reflectance = (counts - dark) / (white - white_dark) * panel_reflectance / exposure_ratio

    Attributes:
        dark: A recording with the lens covered, at the flight's exposure; or a number, the
            count that every cell reads in the dark.
        white: A recording of the reference panel.
        white_dark: A dark recording at the panel's exposure, if that differs. Default: `dark`.
        panel_reflectance: The panel's reflectance, from 0 to 1.
        exposure_ratio: The flight's exposure time over the panel's.
        bad_bands: Camera bands to leave out, from 0, besides those of the header's `bbl`.
        saturation: The count at which the detector is full. Default: the top of an integer type.
        no_data: The value that marks a missing pixel. Default: the header's.
    """

    dark: Path | float | None = None
    white: Path | None = None
    white_dark: Path | float | None = None
    panel_reflectance: float = 1.0
    exposure_ratio: float = 1.0
    bad_bands: tuple[int, ...] = ()
    saturation: float | None = None
    no_data: float | None = None

    def __post_init__(self) -> None:
        require_that(
            0 < self.panel_reflectance <= 1, "'panel_reflectance' must be above 0 and at most 1."
        )
        require_that(0 < self.exposure_ratio < np.inf, "'exposure_ratio' must be above 0.")
        require_that(
            self.white is not None
            or (self.panel_reflectance, self.exposure_ratio, self.white_dark) == (1, 1, None),
            "'panel_reflectance', 'exposure_ratio' and 'white_dark' need a white reference. "
            "Add --white.",
        )
        levels = [float(dark) for dark in (self.dark, self.white_dark) if isinstance(dark, Real)]
        require_that(all(map(math.isfinite, levels)), "a dark level must be a finite number.")

    def references(self) -> list[Path]:
        """The recordings that it names."""
        named = (self.dark, self.white, self.white_dark)
        return [Path(each) for each in named if each and isinstance(each, str | PathLike)]


class Corrector:
    """A correction made ready for one camera and one model."""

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
        )
        self._source = source
        matrix = band_matrix(source, layout.bands, metadata, bad, self.spec)
        self._resampler = None if matrix is None else Resampler(matrix)
        self._used = ~np.isin(np.arange(layout.bands), self.spec.ignored_bands)
        if matrix is not None:
            log.info("%s: resampling %d bands to %d.", source, layout.bands, self.spec.bands)
            self._used = np.asarray(matrix.any(axis=0))
        self._unused = np.flatnonzero(~self._used)

        self._no_data = metadata.no_data if correction.no_data is None else correction.no_data
        if self._no_data is not None and layout.dtype.kind == "f":  # as the file rounds it
            with np.errstate(over="ignore"):
                self._no_data = float(layout.dtype.type(self._no_data))
        self._saturation = correction.saturation
        self._gain: np.ndarray | None = None
        self._dark: np.ndarray | None = None
        self._dead: DeadCells | None = None
        self._load_references(layout, correction, metadata.reflectance_scale)
        self._lines_unchecked = _LEVEL_EVERY_LINES
        self._level_is_off = False

    def _load_references(self, layout: Layout, correction: Correction, scale: float | None) -> None:
        dark = floor = dark_frame(correction.dark or 0, layout)
        dead = ~np.isfinite(dark)
        if correction.white:
            if correction.white_dark is not None:
                floor = dark_frame(correction.white_dark, layout)
            white = mean_frame(correction.white, layout, dark=False)
            span = white - floor
            if clipped := np.count_nonzero(
                ((white >= self._top(layout.dtype)) & (span > 0))[self._used]
            ):
                log.warning(
                    "%s: %d of its cells are saturated, so reflectance is too high there. Record "
                    "the panel at a shorter exposure, and give --exposure-ratio.",
                    correction.white,
                    clipped,
                )
            dead |= ~(np.isfinite(span) & (span > 0))
            factor = correction.panel_reflectance / correction.exposure_ratio
            self._gain = np.ascontiguousarray(factor / np.where(dead, np.inf, span), np.float32)
        elif scale not in (None, 1):
            self._gain = np.array(1 / float(scale or 1), np.float32)
        if correction.dark:
            self._dark = np.ascontiguousarray(np.where(dead, 0, dark), np.float32)
        if dead.any():
            self._dead = DeadCells(dead, self._used, correction.white or correction.dark)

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
            if not self._is_clean(lines):
                for line, good in zip(lines, valid, strict=True):
                    self._mark_bad(line, good)
            if self._dark is not None:
                work -= self._dark
            if self._gain is not None:
                work *= self._gain
            if self._dead:
                self._dead.fill(work)
                valid[:, self._dead.blind_samples] = False
        if self._unused.size:
            work[:, self._unused] = 0
        if not valid.all():
            work.transpose(0, 2, 1)[valid == 0] = 0
        if self._resampler:
            self._resampler.apply(work, values)
        self._watch_level(values, valid)

    def _is_clean(self, lines: np.ndarray) -> bool:
        """A quick look, which spares nearly all lines the search for their bad pixels."""
        no_data, high = self._no_data, float(lines.max())
        low = float(lines.min()) if lines.dtype.kind == "f" or no_data is not None else 0
        in_range = low > -_ABSURD and high < self._top(lines.dtype)
        return in_range and (no_data is None or not low <= no_data <= high)

    def _mark_bad(self, line: np.ndarray, good: np.ndarray) -> None:
        """Clear `good` at the bad pixels of a (bands, samples) line."""
        no_data, top = self._no_data, self._top(line.dtype)
        if self._dead:  # a cell that is stuck at the top is filled, and spoils nothing
            line = line.copy()
            self._dead.cover(line)
        used = line[self._used] if self._unused.size else line
        highs, lows = used.max(axis=0).astype(float), used.min(axis=0).astype(float)
        bad = ~((highs < top) & (lows > -_ABSURD))
        if no_data == 0:  # a weak band can truly read 0, so here it takes every band
            bad |= (highs == 0) & (lows == 0)
        elif no_data is not None:
            bad |= (used == no_data).any(axis=0)
        good[bad] = False

    def _top(self, dtype: np.dtype) -> float:
        """The value from which a reading is saturated."""
        if self._saturation is not None:
            return self._saturation
        return np.iinfo(dtype).max if dtype.kind in "iu" else _ABSURD

    def _watch_level(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Warn, once each time it happens, when values are far from those of training."""
        self._lines_unchecked += len(values)
        if self.spec.level_range is None or self._lines_unchecked < _LEVEL_EVERY_LINES:
            return
        pixels = np.flatnonzero(valid[-1])
        if not pixels.size:
            return
        self._lines_unchecked = 0
        level = np.median(np.abs(values[-1][:, pixels[:: 1 + len(pixels) // 32]]).mean(axis=0))
        low, high = self.spec.level_range
        off = not low / _LEVEL_FACTOR <= level <= high * _LEVEL_FACTOR
        if off and not self._level_is_off:
            remedy = "Check the lens cap, the exposure and the units."
            if level > high and self.spec.values == "reflectance":
                remedy = "The model takes reflectance: for raw counts, add --dark and --white."
            log.warning(
                "%s: values near %.3g are far outside those of training (%.3g to %.3g). %s",
                *(self._source, level, low, high, remedy),
            )
        self._level_is_off = off
