"""Driving the front of linenet's kernel: from a camera's counts to features, in one pass."""

import functools
from typing import NamedTuple

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import FEATURES, LineNetWeights
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.bad_pixels import LineStatistics
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.faulty_bands import Fills
from edgehsi.radiometry.references import References
from edgehsi.runtime.backends.native import front_packing, library, reorder
from edgehsi.runtime.backends.native.arithmetic import Arithmetic
from edgehsi.runtime.backends.native.front_packing import PackedFront
from edgehsi.runtime.backends.native.library import KernelCaller, span
from edgehsi.runtime.backends.native.packing import aligned

_TYPES = {np.dtype(name): code for code, name in enumerate(("f4", "u2", "i2", "u1"))}
# Packing a front costs as much as several lines of the general correction, so a fault that
# flickers takes that instead. Lines are counted, so that the block size changes nothing.
_LINES_BEFORE_FOLDING = 8
_FRONTS_KEPT = 4  # each holds a gain for every cell
_REORDERED_BYTES = 2**21  # for each thread at a time, so that they are still cached when read


class Projected(NamedTuple):
    """What the front makes of some lines.

    Attributes:
        features: (lines, FEATURES + 2, samples), ending in each pixel's highest and lowest count.
        statistics: (lines, 4), the fields of `LineStatistics`.
        band_extremes: (lines, 2, bands), each band's highest and lowest count, if one is flat.
    """

    features: np.ndarray
    statistics: np.ndarray
    band_extremes: np.ndarray

    def rows(self, rows: slice) -> "Projected":
        return Projected(*(array[rows] for array in self))


class LineNetFront:
    """Projects lines in C: either corrected values, or counts with the correction folded in."""

    def __init__(
        self,
        weights: LineNetWeights,
        spec: InputSpec,
        samples: int,
        caller: KernelCaller,
        arithmetic: Arithmetic,
    ) -> None:
        self._samples, self._caller = samples, caller
        self._pack = lambda linear: PackedFront(
            weights, linear, samples, caller.library, arithmetic
        )
        self._plain = self._pack(front_packing.uncorrected(weights, spec))

        @functools.lru_cache(_FRONTS_KEPT)
        def fused(corrector: Corrector, _: References, fills: Fills) -> PackedFront:
            """The references are part of the key, since a corrector can be given new ones."""
            return self._pack(front_packing.folded(weights, corrector, fills))

        self._fused = fused
        self._fills: Fills = ()  # those of the last line
        self._lines_alike = 0  # how many lines in a row have had them
        self._reordered = aligned(0, np.uint8)

    def from_values(self, values: np.ndarray) -> np.ndarray:
        """The features of contiguous (lines, bands, samples) values, in the model's units."""
        found = self._room(len(values), values.shape[1])
        self._project(self._plain, values, found)
        return found.features

    def from_sound_counts(self, corrector: Corrector, lines: np.ndarray) -> np.ndarray:
        """The features of contiguous (lines, bands, samples) counts, with no search for faults."""
        found = self._room(len(lines), lines.shape[1])
        self._project(self._fused(corrector, corrector.references, ()), lines, found)
        return found.features

    def from_counts(
        self, corrector: Corrector, raw: np.ndarray, valid: np.ndarray
    ) -> np.ndarray | None:
        """The features of (lines, samples, bands) counts, or None if C cannot read their type."""
        if (dtype := raw.dtype.newbyteorder("=")) not in _TYPES:
            return None
        found, lines = self._room(len(raw), raw.shape[2]), raw.transpose(0, 2, 1)
        if reorder.is_native_bil(raw):
            self._correct(corrector, lines, found, valid)
            return found.features
        most = self._caller.threads * max(1, _REORDERED_BYTES // raw[0].nbytes)
        for start in range(0, len(raw), most):
            rows = slice(start, start + most)
            if len(self._reordered) < (size := raw[rows].nbytes):
                self._reordered = aligned(size, np.uint8)
            piece = self._reordered[:size].view(dtype).reshape(lines[rows].shape)
            reorder.to_native_bil(self._caller.library, raw[rows], piece)
            self._correct(corrector, piece, found.rows(rows), valid[rows])
        return found.features

    def _correct(
        self, corrector: Corrector, lines: np.ndarray, found: Projected, valid: np.ndarray
    ) -> None:
        """Project as if the stuck bands were still those of the last line, and mend what is not."""
        front_for = functools.partial(self._fused, corrector, corrector.references)
        expected = self._fills if self._lines_alike >= _LINES_BEFORE_FOLDING else ()
        self._project(front_for(expected), lines, found)
        statistics = [*map(LineStatistics._make, found.statistics.tolist())]
        judged = corrector.whole_band_fills(statistics, found.band_extremes, lines.dtype)
        fills = [self._once_settled(each) for each in judged]
        for n, each in enumerate(fills):
            if each is not None and each != expected:
                self._project(front_for(each), lines[n : n + 1], found.rows(slice(n, n + 1)))
                statistics[n] = LineStatistics._make(found.statistics[n].tolist())
        general = corrector.mask(lines, statistics, found.features[:, FEATURES:], fills, valid)
        for n in general:
            values = np.empty((1, corrector.spec.bands, self._samples), np.float32)
            corrector.apply(lines[n : n + 1].transpose(0, 2, 1), values, valid[n : n + 1])
            found.features[n] = self.from_values(values)
        if len(lines) - 1 not in general:
            corrector.examine(lines, fills[-1] or (), valid)

    def _once_settled(self, fills: Fills | None) -> Fills | None:
        """The next line's fills, or None if it is to take the general correction."""
        self._lines_alike = self._lines_alike + 1 if fills == self._fills else 0
        self._fills = fills or ()
        return None if fills and self._lines_alike < _LINES_BEFORE_FOLDING else fills

    def _room(self, lines: int, bands: int) -> Projected:
        shapes = (FEATURES + 2, self._samples), (len(LineStatistics._fields),), (2, bands)
        return Projected(*(np.empty((lines, *shape), np.float32) for shape in shapes))

    def _project(self, front: PackedFront, lines: np.ndarray, found: Projected) -> None:
        if lines.shape[1:] != (front.struct.bands, front.struct.samples):
            library.fitted(library.SIZE_MISMATCH)

        def work(rows: slice) -> int:
            spans = (each for array in (lines, *found) for each in span(array[rows]))
            return self._caller.library.project_lines(
                front.struct, len(lines[rows]), _TYPES[lines.dtype], *spans
            )

        share = max(1, -(-len(lines) // self._caller.threads))
        self._caller.each(work, [slice(n, n + share) for n in range(0, len(lines), share)])
