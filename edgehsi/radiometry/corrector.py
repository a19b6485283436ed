"""Stored values to the model's units. Training, scoring and flight all come through here."""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.bad_pixels import BadPixelFinder, LineStatistics
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.diagnosis import SpectrumDiagnosis
from edgehsi.radiometry.faulty_bands import FaultyBands
from edgehsi.radiometry.references import References
from edgehsi.radiometry.resampling import Resampler, band_matrix
from edgehsi.radiometry.saturation import Saturation

log = logging.getLogger(__name__)


class Corrector:
    """Turns one camera's lines into one model's input, by calling each step of the correction.

    The steps are the references, filling faulty bands, masking bad pixels, and resampling.

    Attributes:
        spec: The values that come out.
        used: (camera bands,) bool: those that reach the model.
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
        self.references = References(correction, layout, self.used, metadata, spec.gains_applied)
        typical = spec.typical if layout.bands == spec.bands else None
        self.faulty_bands = FaultyBands(source, self.used, typical)
        no_data = metadata.no_data if correction.no_data is None else correction.no_data
        self.bad_pixels = BadPixelFinder(self.used, no_data)

    def apply(self, raw: np.ndarray, values: np.ndarray, valid: np.ndarray) -> None:
        """Correct some lines into the caller's buffers.

        Args:
            raw: (lines, samples, bands) stored values, in any memory order. BIL is fastest.
            values: Receives (lines, model bands, samples) float32, with 0 at bad pixels.
            valid: Receives (lines, samples): false where a pixel is not finite, is no-data or is
                saturated in a band that the model uses.
        """
        lines, finder = raw.transpose(0, 2, 1), self.bad_pixels
        work = np.empty(lines.shape, np.float32) if self._resampler else values
        with np.errstate(all="ignore"):
            self._apply_references(lines, work)
            lines = self.references.without_dead_cells(lines)
            extremes = finder.extremes(lines)
            statistics = finder.statistics(extremes, self.faulty_bands.may_be_stuck(lines))
            for n in self.mask(lines, statistics, extremes, valid):
                level = self.saturation.level(lines.dtype, extremes[n, 0].max(), extremes[n, 0])
                line = self.faulty_bands.fill(lines[n], work[n], level)
                finder.mark(line, finder.extremes(line[None])[0], level, valid[n])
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

    @property
    def is_simple(self) -> bool:
        """Whether correcting a sound line is only taking off a dark and multiplying by a gain."""
        return not (self._resampler or self.references.dead)

    def mask(
        self,
        lines: np.ndarray,
        statistics: Iterable[LineStatistics],
        extremes: np.ndarray,
        valid: np.ndarray,
    ) -> list[int]:
        """Fill `valid`, for `apply` or for a kernel that does a simple correction itself.

        Args:
            lines: (lines, bands, samples) stored values.
            extremes: (lines, 2, samples): each pixel's highest and lowest value in the used bands.

        Returns:
            The lines that may have a band to fill first. A kernel must hand those to `apply`.
        """
        valid[:] = True
        doubtful = []
        for n, line in enumerate(statistics):
            level = self.saturation.level(lines.dtype, line.highest, extremes[n, 0])
            if line.has_flat_band or (
                line.highest >= level and self.faulty_bands.may_be_saturated(extremes[n, 0], level)
            ):
                doubtful.append(n)
            elif self.bad_pixels.may_have_any(line, level, lines.dtype):
                self.bad_pixels.mark(lines[n], extremes[n], level, valid[n])
        self.bad_pixels.mark_blind(self.references.blind_samples, valid)
        return doubtful

    def examine(self, lines: np.ndarray, valid: np.ndarray) -> None:
        """Give the diagnosis its occasional line, of those that a kernel has corrected itself."""
        if self.diagnosis.is_due(len(lines)):
            values = np.empty(lines[-1:].shape, np.float32)
            with np.errstate(all="ignore"):
                self._apply_references(lines[-1:], values)
            self.diagnosis.examine(values[0], valid[-1])
