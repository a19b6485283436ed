"""The back end that runs SSFAN's convolutions and recurrent block in C, inside its graph."""

import ctypes
import dataclasses
import math
from collections.abc import Sequence
from ctypes import c_int64, c_void_p

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.artefacts.ssfan_weights import KERNELS, SsfanWeights, StreamWeights
from edgehsi.runtime.backends.base import (
    GRAPH_OUTPUTS,
    LINES,
    SHARED,
    SUMS,
    VALID,
    Backend,
    StepOutput,
)
from edgehsi.runtime.backends.native import packing
from edgehsi.runtime.backends.native.library import REMEDY, Buffer, KernelCaller, span
from edgehsi.runtime.backends.onnx_runtime import open_session

# The C keeps no large tensors for the head, so a step can be longer than in ONNX Runtime.
STEP_PIXELS = 5120

_PAST_ROWS = 2  # that a 3 by 3 convolution needs
_TO_BASE_2 = -1 / math.log(2)  # the C's sigmoid takes its argument times this


class _TrunkStruct(ctypes.Structure):
    """The C arguments of SSFAN's convolutions: `Trunk` in ssfan_trunk.c."""

    _fields_ = (
        *((name, c_int64) for name in ("features", "width", "columns")),
        *((name, Buffer) for name in ("spectral", "spectral_bias", "spatial", "spatial_bias")),
        ("sums", Buffer),
    )


class _ScanStruct(ctypes.Structure):
    """The C arguments of SSFAN's recurrent block: `Scan` in ssfan_head.c."""

    _fields_ = (
        *((name, c_int64) for name in ("width", "side", "samples")),
        *((name, Buffer) for name in ("order", "positions", "channels", "mixing")),
    )


def _declare(library: ctypes.CDLL) -> None:
    trunk = ctypes.POINTER(_TrunkStruct)
    scan = ctypes.POINTER(_ScanStruct)
    share = (c_int64,) * 3
    array = (c_void_p, c_int64)
    try:
        library.ssfan_convolve.argtypes = (trunk, *share, *array * 2)
        library.ssfan_scan.argtypes = (scan, *share, *array * 3)
        for size, arguments in (
            (library.ssfan_feature_pitch, (trunk,)),
            (library.ssfan_sum_floats, (trunk,)),
            (library.ssfan_scratch_floats, (scan, c_int64)),
        ):
            size.argtypes = arguments
            size.restype = c_int64
    except AttributeError as error:
        raise EdgeHSIError(f"the native kernel is out of date ({error}). {REMEDY}") from None


class _Streams:
    """Runs SSFAN's two convolutions in C, and keeps the past rows that they and the scan need."""

    def __init__(
        self, weights: StreamWeights, side: int, samples: int, block: int, caller: KernelCaller
    ) -> None:
        self._caller = caller
        self._side = side
        columns = samples + side - 1
        arrays = map(caller.lend, _packed_streams(weights))
        self._trunk = _TrunkStruct(weights.features, weights.width, columns, *arrays)
        self._sums = packing.aligned(caller.library.ssfan_sum_floats(self._trunk))
        self._trunk.sums = caller.lend(self._sums)
        pitch = caller.library.ssfan_feature_pitch(self._trunk)
        self._features = np.zeros((_PAST_ROWS + block, weights.features, pitch), np.float32)
        reach = side // 2 + _PAST_ROWS
        self._scene = slice(reach, reach + samples)
        self._past = np.empty((weights.width, side - 1, columns), np.float32)
        self.reset()

    def _convolve(self, lines: int) -> np.ndarray:
        caller = self._caller
        trunk = self._trunk
        out = np.empty((trunk.width, lines, trunk.columns), np.float32)
        rest = caller.threads, *span(self._features), *span(out)
        caller.each(
            lambda part: caller.library.ssfan_convolve(trunk, lines, part, *rest),
            range(caller.threads),
        )
        return out

    def advance(self, features: np.ndarray) -> np.ndarray:
        """From (1, features, lines, samples) to the trunk's output, after its past rows."""
        lines = features.shape[2]
        rows = self._features
        rows[_PAST_ROWS : _PAST_ROWS + lines, :, self._scene] = features[0].swapaxes(0, 1)
        shared = np.concatenate([self._past, self._convolve(lines)], 1)
        rows[:_PAST_ROWS], self._past = rows[lines : lines + _PAST_ROWS], shared[:, lines:]
        return shared

    def reset(self) -> None:
        """Run over the zeros outside the scene, until the sums hold nothing else."""
        self._features[:] = 0
        self._sums[:] = 0
        for _ in range(_PAST_ROWS):
            self._convolve(1)
        self._past = self._convolve(1).repeat(self._side - 1, 1)


def _packed_streams(weights: StreamWeights) -> tuple[np.ndarray, ...]:
    """The arrays of `Trunk`, but for the sums."""
    spectral = weights.spectral.transpose(0, 3, 2, 4, 1)
    # The oldest of the three rows of sums meets the new row with the kernel's last row.
    spatial = weights.spatial[..., ::-1, :]
    spatial = np.pad(spatial, [(0, 0), (0, -weights.width % KERNELS), *[(0, 0)] * 4])
    grouped = spatial.reshape(len(spatial), -1, KERNELS, *spatial.shape[2:])
    spatial = grouped.transpose(0, 3, 5, 1, 4, 6, 2)
    return spectral, weights.spectral_bias, spatial, weights.spatial_bias


def _packed_scan(weights: SsfanWeights) -> tuple[np.ndarray, ...]:
    """The arrays of `Scan`, with the norm's scale and shift folded into the mixing."""
    width = weights.width
    (scale, shift, first_state) = weights.vectors.astype(float)
    position, delta_shift, decay = weights.tokens.astype(float).swapaxes(0, 1)
    units = np.repeat([1, 1, _TO_BASE_2], width)
    bias = weights.mixing[0] * units
    matrix = weights.mixing[1:] * units
    b_bias, c_bias, delta_bias = np.split(bias + shift @ matrix, 3)
    matrix = scale[:, None] * matrix
    centred = position - position.mean(1, keepdims=True)
    terms = centred, *np.hsplit(centred @ matrix, 3)
    positions = np.stack([*terms, delta_bias + _TO_BASE_2 * delta_shift, decay], 2).swapaxes(0, 1)
    channels = np.column_stack([scale, shift, b_bias, c_bias, first_state])
    mixing = packing.dense([np.vstack([np.zeros(3 * width), matrix])])
    return weights.order, positions.astype(np.float32), channels.astype(np.float32), mixing


class SsfanBackend(Backend):
    """The back end that runs SSFAN's convolutions and scan in C, and the rest in ONNX Runtime.

    If the weights have no convolutions, the first graph runs the whole trunk.
    """

    name = "native"

    def __init__(
        self,
        manifest: Manifest,
        weights: SsfanWeights,
        graphs: Sequence[bytes],
        samples: int,
        block: int,
        probabilities: bool,
        caller: KernelCaller,
    ) -> None:
        manifest = dataclasses.replace(manifest, max_step_pixels=STEP_PIXELS)
        super().__init__(manifest, "fp32", samples, block, probabilities)
        _declare(caller.library)
        self._caller = caller
        side = weights.side
        self._before = open_session(graphs[0], caller.threads)
        self._finish = open_session(graphs[1], 1)
        self._streams = weights.streams and _Streams(
            weights.streams, side, samples, self.block, caller
        )
        arrays = map(caller.lend, _packed_scan(weights))
        self._scan = _ScanStruct(weights.width, side, samples, *arrays)
        floats = caller.library.ssfan_scratch_floats(self._scan, self.block)
        self._scratch = [packing.aligned(floats) for _ in range(caller.threads)]
        inputs = {tensor.name for tensor in self._before.get_inputs()}
        self._specs = [state for state in manifest.states if state.name in inputs]
        self._states: dict[str, np.ndarray] = {}
        self.reset()

    def _advance(self, values: np.ndarray, valid: np.ndarray) -> Sequence[np.ndarray]:
        """The trunk's output, and the novelty."""
        first = self._before.get_outputs()[0].name
        names = [first, "novelty", *(state.output for state in self._specs)]
        feeds = self._states | {LINES: values, VALID: valid}
        x, novelty, *states = self._before.run(names, feeds)
        self._states = dict(zip(self._states, states, strict=True))
        return self._streams.advance(x) if self._streams else x, novelty

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        (shared, novelty) = self._advance(values, valid)
        caller = self._caller
        sums = np.empty((2, self._scan.width, len(values), self.samples), np.float32)

        def scan(part: int) -> int:
            arrays = *span(shared), *span(self._scratch[part]), *span(sums)
            return caller.library.ssfan_scan(self._scan, len(values), part, caller.threads, *arrays)

        caller.each(scan, range(caller.threads))
        found = self._finish.run(list(StepOutput._fields[:3]), {SHARED: shared, SUMS: sums})
        outputs = dict(zip(GRAPH_OUTPUTS, [*found, novelty], strict=True))
        return self.step_output(outputs, len(values))

    def lead_in(self, values: np.ndarray, valid: np.ndarray) -> None:
        self._advance(values, valid)

    def reset(self) -> None:
        self._states = {state.name: state.initial(self.samples) for state in self._specs}
        if self._streams:
            self._streams.reset()

    def close(self) -> None:
        self._caller.close()
