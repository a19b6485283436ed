"""Driving the front of linenet's kernel: from a camera's counts to features, in one pass."""

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import FEATURES, LineNetWeights
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.faulty_bands import Fills
from edgehsi.runtime.backends.native import front_packing, library
from edgehsi.runtime.backends.native.arithmetic import Arithmetic
from edgehsi.runtime.backends.native.counts_pass import (
    COUNT_TYPES,
    CountsPass,
    PassOutput,
    can_read,
)
from edgehsi.runtime.backends.native.front_packing import LinearCorrection, PackedFront
from edgehsi.runtime.backends.native.library import KernelCaller, span


class LineNetFront(CountsPass[PackedFront]):
    """Projects lines in C: either corrected values, or counts with the correction folded in.

    Its features are (lines, FEATURES + 2, samples), ending in each pixel's extremes.
    """

    def __init__(
        self,
        weights: LineNetWeights,
        spec: InputSpec,
        samples: int,
        caller: KernelCaller,
        arithmetic: Arithmetic,
    ) -> None:
        super().__init__(caller.library, caller.threads)
        self._weights = weights
        self._samples = samples
        self._caller = caller
        self._arithmetic = arithmetic
        self._plain = self._packed(front_packing.uncorrected(weights, spec))

    def from_values(self, values: np.ndarray) -> np.ndarray:
        """The features of contiguous (lines, bands, samples) values, in the model's units."""
        output = self._room(len(values), values.shape[1])
        self._run(self._plain, values, output)
        return output.values

    def from_sound_counts(self, corrector: Corrector, lines: np.ndarray) -> np.ndarray:
        """The features of contiguous (lines, bands, samples) counts, with no search for faults."""
        output = self._room(len(lines), lines.shape[1])
        self._run(self._tables(corrector, ()), lines, output)
        return output.values

    def from_counts(
        self, corrector: Corrector, raw: np.ndarray, valid: np.ndarray
    ) -> np.ndarray | None:
        """The features of (lines, samples, bands) counts, or None if C cannot read their type."""
        if not can_read(raw):
            return None
        output = self._room(len(raw), raw.shape[2])
        self._pass_over(corrector, raw, output, valid)
        return output.values

    def _room(self, lines: int, bands: int) -> PassOutput:
        features = np.empty((lines, FEATURES + 2, self._samples), np.float32)
        return PassOutput.around(features, features[:, FEATURES:], bands)

    def _packed(self, linear: LinearCorrection) -> PackedFront:
        return PackedFront(self._weights, linear, self._samples, self._library, self._arithmetic)

    def _pack(self, corrector: Corrector, fills: Fills) -> PackedFront:
        return self._packed(front_packing.folded(self._weights, corrector, fills))

    def _from_corrected(self, values: np.ndarray) -> np.ndarray:
        return self.from_values(values[None])[0]

    def _run(self, tables: PackedFront, lines: np.ndarray, output: PassOutput) -> None:
        if lines.shape[1:] != (tables.struct.bands, tables.struct.samples):
            library.fitted(library.SIZE_MISMATCH)
        arrays = lines, output.values, output.statistics, output.band_extremes

        def work(rows: slice) -> int:
            spans = (each for array in arrays for each in span(array[rows]))
            return self._library.project_lines(
                tables.struct, len(lines[rows]), COUNT_TYPES[lines.dtype], *spans
            )

        share = max(1, -(-len(lines) // self._threads))
        self._caller.each(work, [slice(n, n + share) for n in range(0, len(lines), share)])
