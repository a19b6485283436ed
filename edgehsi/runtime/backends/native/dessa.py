"""The back end that runs DESSA-Net's entropy and convolutions in C, inside its graph."""

import ctypes
import math
from collections.abc import Sequence
from ctypes import c_int64, c_void_p
from itertools import pairwise
from typing import Any

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.dessa_weights import OUTPUT_GROUP, STAGES, Convolution, DessaWeights
from edgehsi.formats.artefacts.manifest import Manifest, StateSpec
from edgehsi.runtime.backends.base import GRAPH_OUTPUTS, Backend, StepOutput
from edgehsi.runtime.backends.native import packing
from edgehsi.runtime.backends.native.library import REMEDY, Buffer, KernelCaller, fitted, span
from edgehsi.runtime.backends.onnx_runtime import open_session

_SIDE = 4  # of a tile of outputs, as in dessa.c
_PAST_ROWS = 2  # that a 3 by 3 window needs
# Winograd's G, times 24: from a kernel's three taps to the six points of dessa.c.
_TO_POINTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]])


class _LayerStruct(ctypes.Structure):
    """The C arguments of one convolution: `Layer` in dessa.c."""

    _fields_ = (
        *((name, c_int64) for name in ("bands", "inputs", "outputs", "depth", "pitch")),
        *((name, Buffer) for name in ("weights", "terms")),
    )


def _declare(library: ctypes.CDLL) -> None:
    layer = ctypes.POINTER(_LayerStruct)
    sizes_and_arrays = *(c_int64,) * 3, *(c_void_p, c_int64) * 3
    try:
        library.dessa_convolve.argtypes = (layer, *sizes_and_arrays)
        library.dessa_add_entropy.argtypes = sizes_and_arrays
        library.dessa_pitch.argtypes = (c_int64,)
        library.dessa_scratch_floats.argtypes = (layer,)
        library.dessa_pitch.restype = library.dessa_scratch_floats.restype = c_int64
    except AttributeError as error:
        raise EdgeHSIError(f"the native kernel is out of date ({error}). {REMEDY}") from None


def _whole_tiles(lines: int) -> int:
    return math.ceil(lines / _SIDE) * _SIDE


class _Trunk:
    """Runs the entropy and the convolutions in C, and keeps the past rows of each one's input."""

    def __init__(
        self,
        weights: DessaWeights,
        states: Sequence[StateSpec],
        samples: int,
        block: int,
        caller: KernelCaller,
    ) -> None:
        """`states` are the graph's: for the input of each of those, and then of what follows."""
        self._caller = caller
        self._states = states
        self._grey = weights.grey_levels
        self._width = samples + states[-1].margin
        pitch = caller.library.dessa_pitch(samples + states[0].margin - _PAST_ROWS)
        shapes = [(_PAST_ROWS + _whole_tiles(block), len(s.rest), _SIDE, pitch) for s in states]
        self._rows = [packing.aligned(math.prod(shape)).reshape(shape) for shape in shapes]
        self._layers = [
            self._layer(layer, len(state.rest), pitch)
            for layer, state in zip(weights.layers, states[1:-1], strict=True)
        ]
        floats = max(map(caller.library.dessa_scratch_floats, self._layers))
        self._scratch = [packing.aligned(floats) for _ in range(caller.threads)]

    def _layer(self, layer: Convolution, channels: int, pitch: int) -> _LayerStruct:
        outputs, inputs, depth = layer.kernel.shape[:3]
        grouped = layer.kernel.reshape(-1, OUTPUT_GROUP, *layer.kernel.shape[1:])
        g = _TO_POINTS / 24
        points = np.einsum("py,qx,goidyx->pqgdio", g, g, grouped, optimize=True)
        arrays = map(self._caller.lend, (points.astype(np.float32), layer.terms))
        return _LayerStruct(channels // inputs, inputs, outputs, depth, pitch, *arrays)

    def advance(self, x: np.ndarray) -> np.ndarray:
        """From the first one's input to the last one's output: (1, channels, lines, width)."""
        lines = x.shape[2]
        new = slice(_PAST_ROWS, _PAST_ROWS + lines)
        for phase in range(_SIDE):
            columns = x[0, ..., phase::_SIDE].swapaxes(0, 1)
            self._rows[0][new, :, phase, : columns.shape[2]] = columns
        self._add_entropy(lines)
        for layer, (rows, following) in zip(self._layers, pairwise(self._rows[1:]), strict=True):
            self._convolve(layer, lines, rows, following[_PAST_ROWS:])
        for rows in self._rows[:-1]:
            rows[:_PAST_ROWS] = rows[lines : lines + _PAST_ROWS]
        last = self._rows[-1][new].swapaxes(0, 1)
        out = np.empty((1, len(last), lines, self._width), np.float32)
        for phase in range(_SIDE):
            columns = out[0, ..., phase::_SIDE]
            columns[:] = last[:, :, phase, : columns.shape[2]]
        return out

    def _add_entropy(self, lines: int) -> None:
        _, channels, _, pitch = self._rows[0].shape
        arrays = *span(self._grey), *span(self._rows[0]), *span(self._rows[1][_PAST_ROWS:])
        fitted(self._caller.library.dessa_add_entropy(channels, pitch, lines, *arrays))

    def _convolve(self, layer: _LayerStruct, lines: int, rows: np.ndarray, out: np.ndarray) -> None:
        caller = self._caller
        # These only fill the last tile, but whatever was left in them would change its rounding.
        rows[_PAST_ROWS + lines : _PAST_ROWS + _whole_tiles(lines)] = 0

        def work(part: int) -> int:
            arrays = *span(rows), *span(self._scratch[part]), *span(out)
            share = _whole_tiles(lines), part, caller.threads
            return caller.library.dessa_convolve(layer, *share, *arrays)

        caller.each(work, range(caller.threads))

    def reset(self) -> None:
        for rows, state in zip(self._rows, self._states, strict=True):
            rows[:] = np.array(state.rest, np.float32)[:, None, None]


class DessaBackend(Backend):
    """The back end that runs most of DESSA-Net in C, and the rest in ONNX Runtime."""

    name = "native"

    def __init__(
        self,
        manifest: Manifest,
        weights: DessaWeights,
        graphs: Sequence[bytes],
        samples: int,
        block: int,
        probabilities: bool,
        caller: KernelCaller,
    ) -> None:
        super().__init__(manifest, "fp32", samples, block, probabilities)
        _declare(caller.library)
        self._caller = caller
        self._before, self._after = (
            open_session(graph, caller.threads, spinning=False) for graph in graphs
        )
        states = manifest.states[: STAGES + 1]
        self._trunk = _Trunk(weights, states, samples, self.block, caller)
        self._states: dict[str, np.ndarray] = {}
        self.reset()

    @staticmethod
    def block_limit(manifest: Manifest, samples: int) -> int:
        """Whole tiles, since a part of one costs as much."""
        return max(1, manifest.block_limit(samples) // _SIDE) * _SIDE

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        x, novelty = self._run(self._before, values, valid)
        found = self._run(self._after, self._trunk.advance(x))
        outputs = dict(zip(GRAPH_OUTPUTS, [*found, novelty], strict=True))
        return self.step_output(outputs, len(values))

    def _run(self, session: Any, *arrays: np.ndarray) -> list[np.ndarray]:
        """Its inputs are these arrays and then its states. Its outputs end with the next states."""
        names = [tensor.name for tensor in session.get_inputs()]
        states = names[len(arrays) :]
        feeds = dict(zip(names, [*arrays, *(self._states[name] for name in states)], strict=True))
        outputs = session.run(None, feeds)
        results = len(outputs) - len(states)
        self._states.update(zip(states, outputs[results:], strict=True))
        return outputs[:results]

    def reset(self) -> None:
        self._states = {state.name: state.initial(self.samples) for state in self.manifest.states}
        self._trunk.reset()

    def close(self) -> None:
        self._caller.close()
