"""Folding a flight's whole correction into the tables of the kernel's front.

All of the correction is linear. Resampling, bad bands and filled bands become part of the
projection's weights. A white reference is a gain for each cell, and each dead cell is an entry in a
short list. In FP32 the dark becomes part of the biases. In 16 bits it would take the place of the
signal, so there it is taken off each cell before anything is rounded.
"""

import ctypes
from typing import NamedTuple

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import LineNetWeights
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.dead_cells import DeadCells
from edgehsi.radiometry.faulty_bands import Fills
from edgehsi.runtime.backends.native.arithmetic import FP16, FP32, Arithmetic
from edgehsi.runtime.backends.native.library import Buffer, FrontStruct, span
from edgehsi.runtime.backends.native.packing import flat, runs

# `Band` and `DeadCell` in linenet_front.c.
_BAND = np.dtype("i4, f4, f4, f4")
_DEAD_CELL = np.dtype("i4, i4, i4, i4, f4, f4, f4")
_END_OF_CELLS = np.array([(-1, 0, 0, 0, 0, 0, 0)], _DEAD_CELL)
# In 16 bits a band's range follows its typical value, plus this share of the mean one, since other
# ground can be many times brighter in a band where the typical ground is dark.
_SHARED_RANGE = 0.5
# The int16 operand for the highest band of a typical spectrum. A pixel that needs over 2.7 times
# as much is projected again, in a larger unit.
_TYPICAL_PEAK = 12_000
_LEAST_TYPICAL = 0.01  # of the mean, so that a band with no light still has a level to compare


class LinearCorrection(NamedTuple):
    """A correction and a projection together: `weights` times (counts - dark) * gain.

    Attributes:
        read: (bands,) bool: the bands that are read.
        weights: (bands, ROWS).
        typical: (bands,) a usual spectrum, once corrected. It matters only to the rounding.
        dark: (bands, samples), or (bands, 1) if every sample has the same; `gain` likewise.
        watched: (bands, samples) bool: the cells in which to look for a stuck band.
    """

    read: np.ndarray
    weights: np.ndarray
    typical: np.ndarray
    dark: np.ndarray
    gain: np.ndarray
    dead: DeadCells | None = None
    watched: np.ndarray = np.zeros((0, 0), bool)


def uncorrected(weights: LineNetWeights, spec: InputSpec) -> LinearCorrection:
    """For values that are in the model's units already."""
    read = ~np.isin(np.arange(spec.bands), spec.ignored_bands)
    ones = np.ones((spec.bands, 1))
    return LinearCorrection(
        read, weights.projection[1:].astype(float), _typical(spec), 0 * ones, ones
    )


def folded(weights: LineNetWeights, corrector: Corrector, fills: Fills) -> LinearCorrection:
    """For a camera's counts, on lines in which those bands are wholly filled."""
    references = corrector.references
    ones = np.ones((corrector.layout.bands, 1))
    return LinearCorrection(
        corrector.bands_read(fills),
        corrector.fold(weights.projection[1:], fills),
        corrector.in_camera_bands(_typical(corrector.spec)),
        0 * ones if references.dark is None else references.dark,
        ones if references.gain is None else references.gain,
        references.dead,
        corrector.faulty_bands.watched,
    )


def _typical(spec: InputSpec) -> np.ndarray:
    typical = np.abs(spec.typical or 0.0)
    return typical.clip(_LEAST_TYPICAL * typical.mean()) if typical.any() else np.ones(spec.bands)


class PackedFront:
    """The arguments of the kernel's front, and the arrays that they point to."""

    def __init__(
        self,
        weights: LineNetWeights,
        linear: LinearCorrection,
        samples: int,
        library: ctypes.CDLL,
        arithmetic: Arithmetic,
    ) -> None:
        lanes = library.lanes()
        pixels = library.pixels_at_once()
        numbers = np.flatnonzero(linear.read)
        matrix = linear.weights[numbers]
        spare = -len(numbers) % arithmetic.depth
        numbers = np.pad(numbers, (0, spare), "edge")  # the last band again, with no weight
        matrix = np.pad(matrix, ((0, spare), (0, 0)))
        dark = linear.dark[numbers].astype(float)
        gain = linear.gain[numbers].astype(float)
        if linear.dead:
            gain = np.where(linear.dead.mask[numbers], 0, gain)
        typical = linear.typical[numbers]
        sixteen_bits = arithmetic is not FP32
        patterned_dark = sixteen_bits and bool((dark != dark[:, :1]).any())
        by_cell = gain.shape[1] > 1 or bool(linear.dead) or patterned_dark

        centred = arithmetic is FP16
        if not by_cell:  # a gain for each band costs nothing in the weights
            typical = typical / np.where(gain == 0, np.inf, np.abs(gain))[:, 0]
            matrix = matrix * gain
            gain = np.ones_like(gain)

        # In 16 bits the C brings the bands to a like size, so the weights are divided by that.
        scale = np.ones(len(numbers))
        if by_cell and sixteen_bits:
            scale /= typical + _SHARED_RANGE * typical.mean()
        typical = typical * scale
        gain = gain * scale[:, None]
        exact = matrix / scale[:, None]
        rounded, units = arithmetic.projection(exact)
        biases = weights.projection[:1].T
        cells = gain
        if sixteen_bits:
            cells = np.stack(np.broadcast_arrays(gain, dark), axis=1).reshape(2 * len(gain), -1)
        else:
            biases = biases - rounded.T @ (dark * gain)
        # A typical spectrum comes out exactly, however the weights were rounded.
        by_level = typical @ (exact if centred else exact - rounded * units)
        unit = typical.max() / (1 if centred else _TYPICAL_PEAK)

        columns = [numbers, dark[:, 0], typical, -typical / typical.max()]
        self._arrays = (
            np.rec.fromarrays(columns, _BAND),
            flat(arithmetic.packed(rounded), dtype=arithmetic.bias),
            flat(units, by_level),
            _in_blocks(biases, samples, pixels, lanes),
            _in_blocks(cells if by_cell else cells[:0], samples, pixels, pixels),
            np.concatenate([_dead_cells(linear, numbers, scale, pixels), _END_OF_CELLS]),
            runs(linear.watched),
        )
        sizes = len(linear.read), len(numbers), samples, weights.brightness, unit
        self.struct = FrontStruct(*sizes, *(Buffer(*span(array)) for array in self._arrays))


def _in_blocks(rows: np.ndarray, samples: int, multiple: int, width: int) -> np.ndarray:
    """(rows, samples or 1) as (blocks, rows, width), with the samples padded to a `multiple`."""
    padded = np.zeros((len(rows), samples + -samples % multiple), np.float32)
    padded[:, :samples] = rows
    return flat(padded.reshape(len(rows), padded.shape[1] // width, width).swapaxes(0, 1))


def _dead_cells(
    linear: LinearCorrection, numbers: np.ndarray, scale: np.ndarray, pixels: int
) -> np.ndarray:
    """Each dead cell of the bands with those `numbers`, in the order in which the C meets them."""
    if not (dead := linear.dead):
        return np.zeros(0, _DEAD_CELL)
    samples = dead.mask.shape[1]
    index = np.full(dead.mask.shape, -1, np.int32)
    index.flat[dead.cells] = np.arange(len(dead.cells))
    position, sample = np.nonzero(index[numbers] >= 0)
    chosen = index[numbers[position], sample]
    beside = np.stack([dead.below[chosen], dead.above[chosen]]) // samples
    dark, gain = (
        np.broadcast_to(each, dead.mask.shape)[beside, sample]
        for each in (linear.dark, linear.gain)
    )
    factors = dead.weights[:, chosen] * gain * scale[position]
    places = sample // pixels * len(numbers) + position
    columns = [places, sample % pixels, *beside, *factors, -(factors * dark).sum(axis=0)]
    return np.asarray(np.rec.fromarrays(columns, _DEAD_CELL))[np.argsort(places)]
