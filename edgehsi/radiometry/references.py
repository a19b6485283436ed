"""Dark and white references, as an offset and a gain for each band and sample."""

import copy
from collections.abc import Container, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from edgehsi.alarms.board import Cause
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError, listing
from edgehsi.formats.cubes.cube import CaptureSettings, Cube, Layout, Metadata
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.dead_cells import DeadCells, hot_cells, unresponsive_cells
from edgehsi.radiometry.mean_line import MeanLine
from edgehsi.radiometry.reference_quality import has_a_spectrum, panel_edge
from edgehsi.radiometry.reference_settings import (
    ReferenceSettings,
    TakenReference,
    exposures_differ,
    gains_differ,
)
from edgehsi.radiometry.saturation import Saturation

_LEAST_SPAN = 0.1  # of the dark's level; two darks differ by less
_DIM_BAND = 0.02  # of the bright bands' white
_OTHER_DEPTH = 3  # formats' ceilings are 4 times apart or more, and a margin is far less
_SPOILT_SHARE = 0.01  # of a white's cells; with fewer clipped, most ground is still known


class References:
    """A flight's dark and white references, as an offset and a gain for each detector cell.

    Attributes:
        dark: (bands, samples) float32 to subtract, if there is one.
        gain: What to multiply by then: (bands, samples), (bands, 1), or None.
        blind_samples: Samples that cannot be classified.
        fault: What is wrong with them, if that is enough to make known ground unknown.
    """

    def __init__(
        self,
        correction: Correction,
        layout: Layout,
        used: np.ndarray,
        metadata: Metadata,
        gains: bool,
        typical: Sequence[float] | None,
    ) -> None:
        """Read the references, and warn of what is wrong with them.

        Args:
            used: (bands,) bool.
            gains: Whether the references' own gains are applied.
            typical: (bands,) a usual spectrum once corrected, whose shape fills dead cells.
        """
        self.dark: np.ndarray | None = None
        self.gain: np.ndarray | None = None
        self.dead: DeadCells | None = None
        self._bands = layout.bands
        reader = _ReferenceReader(layout, metadata, correction, used, gains)
        dark = reader.dark("dark", correction.dark) if correction.dark else reader.zero
        dead = ~np.isfinite(dark)
        if correction.dark:
            dead |= hot_cells(dark)
        if correction.white:
            floor = dark
            if correction.white_dark is not None:
                floor = reader.dark("white_dark", correction.white_dark)
            span = reader.span(correction.white, floor, dead)
            dead |= unresponsive_cells(span)
            _note_dim_bands(correction.white, span, used & ~dead.all(axis=1))
        self._settings = reader.settings
        self.fault = reader.fault
        capture = replace(metadata.capture, exposure_ms=metadata.first_exposure_ms)
        self._exposure_ratio = self._settings.exposure_ratio(capture)
        self._settings.check(capture)
        for change in metadata.capture_changes:  # the white serves any exposure
            self._settings.check(change.settings, darks_only=True)
        if correction.white:
            factor = correction.panel_reflectance / self._exposure_ratio
            self.gain = np.ascontiguousarray(factor / np.where(dead, np.inf, span), np.float32)
        elif metadata.gains or metadata.reflectance_scale not in (None, 1):
            self.gain = (reader.gain / (metadata.reflectance_scale or 1)).astype(np.float32)
        if dark.any():
            self.dark = np.ascontiguousarray(np.where(dead, 0, dark), np.float32)
        if dead.any():
            self.dead = DeadCells(dead, used, typical, correction.white or correction.dark)
        self.blind_samples = self.dead.blind_samples if self.dead else np.zeros(0, int)

    def for_capture(self, flight: CaptureSettings) -> "References":
        """These references for a camera that has now said how it is set, with any warnings."""
        self._settings.check(flight)
        return self.for_exposure(self._settings.exposure_ratio(flight) / self._exposure_ratio)

    def for_exposure(self, times: float) -> "References":
        """These references for lines that were exposed so many times as long."""
        if times == 1:
            return self
        changed = copy.copy(self)
        gain = np.ones((self._bands, 1), np.float32) if self.gain is None else self.gain
        changed.gain = gain / np.float32(times)
        changed._exposure_ratio = self._exposure_ratio * times
        return changed

    def apply(self, values: np.ndarray) -> None:
        """Correct contiguous (lines, bands, samples) counts in place."""
        if self.dark is not None:
            values -= self.dark
        if self.gain is not None:
            values *= self.gain
        if self.dead:
            self.dead.fill(values)

    def counts_for(self, values: np.ndarray) -> np.ndarray:
        """The float32 counts that `apply` turns into those (lines, bands, samples) values."""
        counts = values.astype(np.float32)
        if self.gain is not None:
            counts /= np.where(self.gain == 0, np.inf, self.gain)
        if self.dark is not None:
            counts += self.dark
        return counts

    def without_dead_cells(self, lines: np.ndarray) -> np.ndarray:
        """(lines, bands, samples) counts in which each dead cell has a live neighbour's value.

        Dead cells are filled, so what they read must not make a pixel bad.
        """
        if self.dead:
            self.dead.cover(lines := lines.copy())
        return lines


class _ReferenceReader:
    """Reads references as (bands, samples) mean lines, in the flight's own stored values.

    Attributes:
        gain: (bands, 1), the flight's.
        zero: What the flight stores for a value of 0.
        fault: The first that was found of those that spoil every spectrum.
    """

    def __init__(
        self,
        layout: Layout,
        metadata: Metadata,
        correction: Correction,
        used: np.ndarray,
        gains: bool,
    ) -> None:
        self.settings = ReferenceSettings(correction.exposure_ratio)
        self.fault: Cause | None = None
        self._correction = correction
        self._used = used
        self._layout = layout
        self._metadata = metadata
        self._gains = gains
        self._shape = (layout.bands, layout.samples)
        self.gain = np.array(metadata.gains or [1.0] * layout.bands)[:, None]
        self.zero = np.broadcast_to(
            -np.array(metadata.offsets or [0.0])[:, None] / self.gain, self._shape
        )

    def dark(self, key: str, dark: Path | float) -> np.ndarray:
        """From one level, or a recording. One that ends in dark lines stands for those lines."""
        if not isinstance(dark, str | PathLike):
            return np.full(self._shape, float(dark))
        cube = open_cube(dark)
        self._note_settings(key, Path(dark), cube.metadata)
        mean = self._mean(cube.dark_lines or cube, (1, self._shape[1]))[0]
        if has_a_spectrum(mean[self._used]):
            AlarmKind.DARK_HAS_LIGHT.report(
                f"{dark}: has a spectrum, as if light reached it, so it is no dark. Check that it "
                "is the right file, or take it again with the lens covered."
            )
            long = f"{dark} has light in it. Take it again with the lens covered."
            self.fault = self.fault or Cause("lit dark. Retake it", long)
        return np.broadcast_to(mean, self._shape)

    def span(self, path: Path, floor: np.ndarray, dead: np.ndarray) -> np.ndarray:
        """A white reference, less its dark. The `dead` cells are those that the dark has shown."""
        cube = open_cube(path)
        samples = self._shape[1]
        used = self._used
        self._note_settings("white", Path(path), cube.metadata)
        white, highest = self._mean(cube, range(1, samples + 1))
        if cropped := 1 < cube.samples < samples:
            AlarmKind.WHITE_CROPPED.report(
                f"{path}: has {cube.samples} of the {samples} samples, so it is taken as one "
                "spectrum for the whole swath, and vignetting stays in."
            )
            white, floor = (np.nanmean(frame, axis=1, keepdims=True) for frame in (white, floor))
        span = np.broadcast_to(white - floor, self._shape)
        if _is_unlit(span[used], np.broadcast_to(floor, self._shape)[used]):
            long = "is hardly brighter than the dark. Take it again with the lens cap off."
            AlarmKind.WHITE_UNLIT.report(f"{path}: {long}")
            self.fault = self.fault or Cause("unlit white. Retake it", f"{path} {long}")
        ceiling = cube.metadata.ceiling or self._metadata.ceiling
        saturation = Saturation(self._correction.saturation, ceiling)
        level, guessed = saturation.of_reference(cube.dtype, highest[used])
        full = (highest >= (level if level and not guessed else np.inf)) & (white > floor)
        if not cropped:
            full = full & ~dead
        if clipped := np.count_nonzero(full[used]):
            AlarmKind.WHITE_SATURATED.report(
                f"{path}: {clipped} of its cells are saturated, so reflectance is too high there. "
                "Record the panel at a shorter exposure."
            )
        if clipped > _SPOILT_SHARE * full[used].size:
            long = f"{path} is saturated. Take it again at a shorter exposure."
            self.fault = self.fault or Cause("clipped white. Retake it", long)
        if not cropped and (edge := panel_edge(span[used])) is not None:
            AlarmKind.WHITE_PARTIAL.report(
                f"{path}: changes sharply near sample {edge}, so the panel seems to cover only "
                "part of the swath. Record it filling the view, or crop the recording to the panel."
            )
        return span

    def _note_settings(self, key: str, path: Path, about: Metadata) -> None:
        """Keep them to compare with the flight's, and warn at once of another bit depth."""
        for change in about.capture_changes:
            first = about.capture
            later = change.settings
            other_exposure = exposures_differ(first.exposure_ms, later.exposure_ms)
            if other_exposure or gains_differ(first.gain, later.gain):
                raise InputError(
                    f"{path}: {change.path.name} has another exposure or gain than the first file, "
                    "so they are not one reference. Give one of them."
                )
        self.settings.taken[key] = TakenReference(path, about.capture)
        theirs = about.ceiling
        ours = self._metadata.ceiling
        if theirs and ours and max(theirs / ours, ours / theirs) > _OTHER_DEPTH:
            AlarmKind.REFERENCE_OTHER_DEPTH.report(
                f"{path}: is full at {theirs:,g} counts, and these lines at {ours:,g}. Take it "
                "again in their pixel format.",
                what=key.rpartition("_")[2].capitalize(),
            )

    def _mean(self, cube: Cube, widths: Container[int]) -> tuple[np.ndarray, np.ndarray]:
        """Its mean line, and each cell's highest stored value."""
        layout = self._layout
        ours = self._metadata.wavelengths_nm
        theirs = cube.wavelengths_nm
        if cube.bands != layout.bands or cube.samples not in widths:
            raise InputError(
                f"{cube.path}: has {cube.samples} samples of {cube.bands} bands, but the lines "
                f"have {layout.samples} of {layout.bands}. Record the reference with the flight's "
                "binning."
            )
        a_band_nm = np.ptp(ours) / len(ours) + 1e-3 if ours else 0
        if ours and theirs and np.abs(np.subtract(ours, theirs)).max() > a_band_nm:
            raise InputError(
                f"{cube.path}: its wavelengths are {theirs[0]:g} to {theirs[-1]:g} nm, but the "
                f"lines' are {ours[0]:g} to {ours[-1]:g}. Record the reference with the flight's "
                "settings."
            )
        about = cube.metadata
        given = self._correction.no_data
        lines = MeanLine(cube.bands, cube.samples, about.no_data if given is None else given)
        for strip in cube.strips(2**21):
            lines.add(cube.read(*strip))
        if lines.is_empty:
            raise InputError(f"{cube.path}: every line of it is lost or no-data. Record it again.")
        mean = lines.mean()
        if self._gains and about.gains:
            mean = (mean.T * about.gains + about.offsets).T / self.gain + self.zero[:, :1]
        return mean, lines.highest


def _note_dim_bands(white: Path, span: np.ndarray, used: np.ndarray) -> None:
    """Dividing by a dim white makes a band's noise large, which only some models have met."""
    levels = np.median(np.nan_to_num(span, posinf=0, neginf=0), axis=1)
    if bands := np.flatnonzero(used & (levels < _DIM_BAND * np.percentile(levels, 90))).tolist():
        AlarmKind.BANDS_DIM.report(
            f"{white}: the bands {listing(bands)} get under {_DIM_BAND:.0%} of the others' light, "
            "so they may be mostly noise. If known ground comes out unknown, list them in "
            "'bad_bands'."
        )


def _is_unlit(span: np.ndarray, floor: np.ndarray) -> bool:
    """Whether a white is only another dark, which noise or drift puts above the first."""
    measured = np.isfinite(span)
    if not measured.any() or has_a_spectrum(span):
        return False
    return bool(np.percentile(span[measured], 95) < _LEAST_SPAN * np.median(floor[measured]))
