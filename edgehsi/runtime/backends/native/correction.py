"""Driving correction.c: from a camera's counts to any back end's input, in one pass."""

import ctypes

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.dead_cells import DeadCells
from edgehsi.radiometry.faulty_bands import Fills
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.native.counts_pass import COUNT_TYPES, CountsPass, PassOutput
from edgehsi.runtime.backends.native.library import Buffer, CorrectionStruct, fitted, span
from edgehsi.runtime.backends.native.packing import aligned, flat, runs

# The structures of correction.c.
_STEP = np.dtype("i4, i4, i4, i4, i4")
_DEAD_CELL = np.dtype("i4, i4, i4, f4, f4")
_OUTPUT = np.dtype("i4, i4, i4")
_TAP = np.dtype("i4, f4")


class PackedCorrection:
    """The arguments of `correct_lines`, and the arrays that they point to."""

    def __init__(self, corrector: Corrector, fills: Fills, kernel: ctypes.CDLL) -> None:
        references = corrector.references
        shape = bands, samples = corrector.layout.bands, corrector.layout.samples
        darks = np.broadcast_to(0 if references.dark is None else references.dark, shape)
        gains = np.broadcast_to(1 if references.gain is None else references.gain, shape)
        read = np.flatnonzero(corrector.bands_read(fills))
        dead_cells, dead_bands = _dead_cells(references.dead, samples)

        # Each band that is read is a step. A model's band is made at the last step that it needs.
        matrix = corrector.fold(np.eye(corrector.spec.bands), fills)[read].T
        last_steps = ((matrix != 0) * np.arange(len(read))).max(axis=1)
        order = np.argsort(last_steps, kind="stable")
        matrix = matrix[order]
        last_steps = last_steps[order]
        tap_outputs, tap_steps = np.nonzero(matrix)
        ring_rows = 1 + int((last_steps[tap_outputs] - tap_steps).max(initial=0))
        steps = [read, *_ranges(dead_bands, read), *_ranges(last_steps, np.arange(len(read)))]
        outputs = [order, *_ranges(tap_outputs, np.arange(len(order)))]
        taps = [tap_steps % ring_rows, matrix[tap_outputs, tap_steps]]

        self._arrays = (
            flat(darks),
            flat(gains),
            np.rec.fromarrays(steps, _STEP),
            dead_cells,
            np.rec.fromarrays(outputs, _OUTPUT),
            np.rec.fromarrays(taps, _TAP),
            runs(corrector.faulty_bands.watched),
        )
        buffers = (Buffer(*span(array)) for array in self._arrays)
        self.struct = CorrectionStruct(bands, len(order), samples, ring_rows, *buffers)
        self.scratch = aligned(fitted(kernel.scratch_floats(self.struct)))


def _ranges(ascending: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key starts and ends."""
    return np.searchsorted(ascending, keys), np.searchsorted(ascending, keys, side="right")


def _dead_cells(dead: DeadCells | None, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are filled, and their bands, which ascend."""
    if not dead:
        return np.zeros(0, _DEAD_CELL), np.zeros(0, int)
    columns = [dead.cells % samples, dead.below, dead.above, *dead.weights]
    return np.rec.fromarrays(columns, _DEAD_CELL), dead.cells // samples


class NativeCorrection(CountsPass[PackedCorrection]):
    """`Corrector.apply` in C, for one stream of counts that `can_read` accepts."""

    def __init__(self, kernel: ctypes.CDLL, keep_cached: bool) -> None:
        """`keep_cached` is for values that this core reads next. Others are written faster."""
        super().__init__(kernel)
        self._keep_cached = keep_cached

    def apply(
        self, corrector: Corrector, raw: np.ndarray, values: np.ndarray, valid: np.ndarray
    ) -> None:
        """As `Corrector.apply`, into contiguous float32 `values` and `valid`."""
        lines, samples, bands = raw.shape
        output = PassOutput.around(values, np.empty((lines, 2, samples), np.float32), bands)
        self._pass_over(corrector, raw, output, valid)
        fitted(self._library.blank_pixels(*values.shape, *span(valid), *span(values)))

    def _pack(self, corrector: Corrector, fills: Fills) -> PackedCorrection:
        return PackedCorrection(corrector, fills, self._library)

    def _from_corrected(self, values: np.ndarray) -> np.ndarray:
        return values

    def _corrected(
        self, corrector: Corrector, line: np.ndarray, fills: Fills, output: np.ndarray
    ) -> np.ndarray:
        return output

    def _run(self, tables: PackedCorrection, lines: np.ndarray, output: PassOutput) -> None:
        if lines.shape[1:] != (tables.struct.bands, tables.struct.samples):
            fitted(library.SIZE_MISMATCH)
        settings = len(lines), COUNT_TYPES[lines.dtype], self._keep_cached
        spans = (each for array in (lines, tables.scratch, *output) for each in span(array))
        fitted(self._library.correct_lines(tables.struct, *settings, *spans))


def open_correction(keep_cached: bool) -> NativeCorrection | None:
    """None if the kernel is not built or does not load, which `doctor` reports."""
    try:
        return NativeCorrection(library.load(library.fastest()), keep_cached)
    except EdgeHSIError:
        return None
