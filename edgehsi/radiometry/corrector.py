"""Stored values to the model's units. Training, scoring and flight all come through here."""

import functools
import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.bad_pixels import BadPixelFinder, LineStatistics
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.diagnosis import SpectrumDiagnosis
from edgehsi.radiometry.exposures import Exposures
from edgehsi.radiometry.faulty_bands import BandFill, FaultyBands, Fills
from edgehsi.radiometry.references import References
from edgehsi.radiometry.resampling import Resampler, band_matrix
from edgehsi.radiometry.saturation import Saturation

log = logging.getLogger(__name__)

_EXPOSURES_KEPT = 4  # each holds a gain for every cell


class Corrector:
    """Turns one camera's lines into one model's input, by calling each step of the correction.

    The steps are the references, filling faulty bands, masking bad pixels, and resampling.
    `apply` is their definition. The other methods serve a kernel that fuses them with its own work.

    Attributes:
        spec: The values that come out.
        used: (camera bands,) bool: those that reach the model.
        no_data: The stored value that marks a missing pixel, if there is one.
    """

    def __init__(
        self,
        source: object,
        layout: Layout,
        metadata: Metadata,
        correction: Correction,
        model: InputSpec | None = None,
        saturation: Saturation | None = None,
    ) -> None:
        """Without a `model`, as in training, the camera's own bands are kept.

        A live source passes its own `saturation`, which it may learn only once it has connected.
        """
        bad = {*metadata.bad_bands, *correction.bad_bands}
        if not bad < set(range(layout.bands)):
            raise InputError(
                f"{source}: its bad bands must be among 0 to {layout.bands - 1}, and leave at "
                "least one. Correct 'bad_bands' or the header's 'bbl'."
            )
        self.spec = spec = model or InputSpec(
            layout.bands,
            metadata.wavelengths_nm,
            tuple(sorted(bad)),
            "reflectance" if correction.white or metadata.reflectance_scale else "stored",
            dark_subtracted=bool(correction.dark),
            gains_applied=True,
        )
        if not spec.gains_applied:
            metadata = replace(metadata, gains=None, offsets=None)
        self.layout = layout
        self.saturation = saturation or Saturation(correction.saturation, metadata.ceiling)
        matrix = band_matrix(source, layout.bands, metadata, bad, spec)
        self.diagnosis = SpectrumDiagnosis(source, spec, correction, metadata)
        self._resampler = None if matrix is None else Resampler(matrix)
        self.used = ~np.isin(np.arange(layout.bands), spec.ignored_bands)
        if matrix is not None:
            log.info("%s: resampling %d bands to %d.", source, layout.bands, spec.bands)
            self.used = np.asarray(matrix.any(axis=0))
        usual = spec.typical and tuple(self.in_camera_bands(np.array(spec.typical)))
        self.references = References(
            correction, layout, self.used, metadata, spec.gains_applied, usual
        )
        self._exposures = Exposures(source, layout, metadata, correction)
        self._for_exposure = functools.lru_cache(_EXPOSURES_KEPT)(self.references.for_exposure)
        self.diagnosis.reference_fault = self.references.fault
        typical = spec.typical if layout.bands == spec.bands else None
        live = np.ones((layout.bands, layout.samples), bool)
        if dead := self.references.dead:
            live[dead.mask] = live[:, dead.blind_samples] = False
        self.faulty_bands = FaultyBands(source, self.used, live, typical)
        self.no_data = metadata.no_data if correction.no_data is None else correction.no_data
        self.bad_pixels = BadPixelFinder(self.used, self.no_data)

    def seek(self, line: int) -> None:
        """Correct what comes next as that line of a recording, at its own file's exposure."""
        if self._exposures.vary:
            self.references = self._for_exposure(self._exposures.relative(line))

    def apply(self, raw: np.ndarray, values: np.ndarray, valid: np.ndarray) -> None:
        """Correct some lines into the caller's buffers.

        Args:
            raw: (lines, samples, bands) stored values, in any memory order. BIL is fastest.
            values: Receives (lines, model bands, samples) float32, with 0 at bad pixels.
            valid: Receives (lines, samples): false where a pixel is not finite, is no-data or is
                saturated in a band that the model uses.
        """
        lines = raw.transpose(0, 2, 1)
        finder = self.bad_pixels
        work = np.empty(lines.shape, np.float32) if self._resampler else values
        with np.errstate(all="ignore"):
            self._apply_references(lines, work)
            lines = self.references.without_dead_cells(lines)
            extremes = finder.extremes(lines)
            may_be_stuck = self.faulty_bands.may_be_stuck(lines)
            statistics = finder.statistics(extremes, may_be_stuck)
            fills: list[Fills | None] = [None if stuck else () for stuck in may_be_stuck]
            for n in self.mask(lines, statistics, extremes, fills, valid):
                self._fill_and_mark(lines[n], extremes[n, 0], work[n], valid[n])
        if not valid.all():
            work.transpose(0, 2, 1)[valid == 0] = 0
        if self._resampler:
            self._resampler.apply(work, values)
        if self.diagnosis.is_due(len(values)):
            self.diagnosis.examine(values[-1], valid[-1])

    def _apply_references(self, lines: np.ndarray, values: np.ndarray) -> None:
        np.copyto(values, lines, casting="unsafe")
        self.references.apply(values)
        values[:, ~self.used] = 0

    def _fill_and_mark(
        self, line: np.ndarray, highs: np.ndarray, values: np.ndarray, good: np.ndarray
    ) -> None:
        """Fill a doubtful line's faulty bands, and then judge its pixels by what is left."""
        level = self.saturation.level(line.dtype, highs.max(), highs)
        line = self.faulty_bands.fill(line, values, level)
        self.bad_pixels.mark(line, self.bad_pixels.extremes(line[None])[0], level, good)

    def bands_read(self, fills: Fills) -> np.ndarray:
        """(camera bands,) bool: those that are used, and are not among the `fills`."""
        read = self.used.copy()
        read[[fill.band for fill in fills]] = False
        return read

    def fold(self, weights: np.ndarray, fills: Fills = ()) -> np.ndarray:
        """Fold the resampling and the filling into (model bands, outputs) weights.

        Returns:
            The (camera bands, outputs) that give the same sums from what the references give.
        """
        folded = self._resampler.fold(weights) if self._resampler else weights.astype(float)
        folded[~self.used] = 0
        for fill in fills:
            for band, share in zip(fill.beside, fill.weights, strict=True):
                folded[band] += share * folded[fill.band]
            folded[fill.band] = 0
        return folded

    def in_camera_bands(self, spectra: np.ndarray) -> np.ndarray:
        """(model bands, ...) values, as nearly as the camera's bands would have had them."""
        total = self.fold(spectra.reshape(len(spectra), -1))
        share = self.fold(np.ones((len(spectra), 1)))
        return (total / np.where(share > 0, share, 1)).reshape(-1, *spectra.shape[1:])

    def counts_for(self, values: np.ndarray) -> np.ndarray:
        """The float32 counts that this camera would read of (lines, model bands, samples)."""
        spectra = self.in_camera_bands(values.swapaxes(0, 1))
        return self.references.counts_for(np.ascontiguousarray(spectra.swapaxes(0, 1), np.float32))

    def whole_band_fills(
        self, statistics: Sequence[LineStatistics], band_extremes: np.ndarray, dtype: np.dtype
    ) -> list[Fills | None]:
        """For each line, the flat bands that `apply` would fill; None if only `apply` can tell.

        Args:
            band_extremes: (lines, 2, bands): the highest and lowest value in each band's watched
                cells. It is read only where a line has a flat band, and a band is watched.
        """
        fills: list[Fills | None] = [None if line.has_flat_band else () for line in statistics]
        rows = [
            n for n, line in enumerate(statistics) if line.has_flat_band and line.highest < np.inf
        ]
        if not rows:
            return fills
        highs, lows = np.where(self.faulty_bands.bands, band_extremes[rows], np.nan).swapaxes(0, 1)
        ranges = highs.astype(float) - lows
        flat_highs = np.where(highs == lows, highs, -np.inf)
        levels = [
            self._level_if_all_reach(top, statistics[n].highest, dtype)
            for n, top in zip(rows, flat_highs.max(axis=1).tolist(), strict=True)
        ]
        found = self.faulty_bands.find(ranges, flat_highs >= np.array(levels)[:, None])
        for n, each in zip(rows, found, strict=True):
            fills[n] = each
        return fills

    def _level_if_all_reach(self, value: float, highest: float, dtype: np.dtype) -> float:
        """The saturation level of a line in which a flat band gives every pixel that value."""
        return self.saturation.level(dtype, highest, np.full(self.layout.samples, value))

    def mask(
        self,
        lines: np.ndarray,
        statistics: Iterable[LineStatistics],
        extremes: np.ndarray,
        fills: Sequence[Fills | None],
        valid: np.ndarray,
    ) -> list[int]:
        """Fill `valid`, for `apply` or for a kernel that corrects the values itself.

        Args:
            lines: (lines, bands, samples) stored values.
            extremes: (lines, 2, samples): each pixel's highest and lowest value in the used bands,
                but for dead cells and `fills`.
            fills: For each line, the bands that are wholly filled already; None if that is to do.

        Returns:
            The lines that may have a band to fill first. A kernel hands those to `doubtful_line`.
        """
        valid[:] = True
        doubtful = []
        finder = self.bad_pixels
        whole_bands: list[BandFill] = []
        for n, (line, filled) in enumerate(zip(statistics, fills, strict=True)):
            highs = extremes[n, 0]
            if filled and any(fill.saturated for fill in filled):
                level = self._level_if_all_reach(line.highest, line.highest, lines.dtype)
                line = line._replace(highest=np.nan_to_num(highs.max(), nan=np.inf))
            else:
                level = self.saturation.level(lines.dtype, line.highest, highs)
            if filled is None or (
                line.highest >= level and self.faulty_bands.may_be_saturated(highs, level)
            ):
                doubtful.append(n)
                continue
            whole_bands += filled
            if finder.may_have_any(line, level, lines.dtype):
                counts = self._without_faults(lines[n], filled) if finder.reads_values else lines[n]
                finder.mark(counts, extremes[n], level, valid[n])
        self.faulty_bands.report(whole_bands)
        finder.mark_blind(self.references.blind_samples, valid)
        return doubtful

    def _without_faults(self, line: np.ndarray, fills: Fills) -> np.ndarray:
        """A (bands, samples) line in which what is filled has a sound neighbour's value."""
        line = self.references.without_dead_cells(line[None])[0]
        line = line.copy() if fills else line
        for fill in fills:
            line[fill.band] = line[fill.beside[0]]
        return line

    def doubtful_line(self, line: np.ndarray, good: np.ndarray) -> np.ndarray:
        """What `apply` makes of (bands, samples) counts that `mask` left. It clears `good` too."""
        work = np.empty((1, *line.shape), np.float32)
        with np.errstate(all="ignore"):
            self._apply_references(line[None], work)
            covered = self.references.without_dead_cells(line[None])
            self._fill_and_mark(covered[0], self.bad_pixels.extremes(covered)[0, 0], work[0], good)
        work[0][:, good == 0] = 0
        return self._in_model_bands(work)[0]

    def filled_line(self, line: np.ndarray, fills: Fills) -> np.ndarray:
        """What `apply` makes of the good pixels of (bands, samples) counts with those fills."""
        work = np.empty((1, *line.shape), np.float32)
        with np.errstate(all="ignore"):
            self._apply_references(line[None], work)
            for fill in fills:
                work[0, fill.band] = np.array(fill.weights) @ work[0, list(fill.beside)]
            return self._in_model_bands(work)[0]

    def _in_model_bands(self, work: np.ndarray) -> np.ndarray:
        if not self._resampler:
            return work
        values = np.empty((len(work), self.spec.bands, work.shape[2]), np.float32)
        self._resampler.apply(work, values)
        return values
