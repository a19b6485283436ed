"""A bundle's weights, in the order and the number format in which the C reads them."""

from collections.abc import Sequence

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import DIRECTIONS, LineNetWeights
from edgehsi.runtime.backends.native.arithmetic import FP32, Arithmetic

_GROUP = 16  # outputs whose weights lie together, as in kernel.h
_CACHE_LINE_BYTES = 64
_MOST_FEATURE = 31  # as in linenet_back.c
_WEIGHTS_IN_A_LOAD = 8  # FP16 loads this many at once, so a Gaussian is padded to a multiple


def aligned(count: int, dtype: np.dtype | type = np.float32) -> np.ndarray:
    """Zeros that start on a cache line."""
    size = count * np.dtype(dtype).itemsize
    spare = np.zeros(size + _CACHE_LINE_BYTES, np.uint8)
    return spare[-spare.ctypes.data % _CACHE_LINE_BYTES :][:size].view(dtype)


def flat(*arrays: np.ndarray, dtype: np.dtype | type = np.float32) -> np.ndarray:
    """The arrays end to end, starting on a cache line."""
    out = aligned(sum(array.size for array in arrays), dtype)
    return np.concatenate([array.ravel() for array in arrays], out=out, casting="same_kind")


def dense(layers: Sequence[np.ndarray], arithmetic: Arithmetic = FP32) -> np.ndarray:
    """Layers of (1 + inputs, outputs), for `dense` in kernel.h."""
    padded = (np.pad(layer, ((0, 0), (0, -layer.shape[1] % _GROUP))) for layer in layers)
    packed = map(arithmetic.packed_layer, padded)
    groups = (layer.reshape(len(layer), -1, _GROUP).swapaxes(0, 1) for layer in packed)
    return flat(*groups, dtype=arithmetic.bias)


def classifier(
    weights: LineNetWeights, arithmetic: Arithmetic
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `gaussians`, `perceptron` and `scales` of `Back` in linenet_back.c."""
    gaussians, distance_units = zip(
        *(_gaussian(whitening, arithmetic) for whitening in weights.whitening), strict=True
    )
    layers, logit_units = _perceptron(weights.layers, arithmetic)
    scales = np.column_stack([distance_units, weights.unexplained_scale, logit_units])
    return flat(*gaussians, dtype=arithmetic.bias), dense(layers, arithmetic), flat(scales)


def _gaussian(whitening: np.ndarray, arithmetic: Arithmetic) -> tuple[np.ndarray, float]:
    """One class's lower triangle, row by row, and the unit of the distance that it gives."""
    layer = whitening.T.astype(float)
    bounds = np.abs(layer[0]) + _MOST_FEATURE * np.abs(layer[1:]).sum(axis=0)
    layer[1:] /= arithmetic.feature_scale
    scale = arithmetic.scales(layer[1:], bounds).min()
    if not arithmetic.is_integer:  # its squares must fit too, and a float gains nothing by size
        scale = min(scale, 1)
    packed = arithmetic.packed_layer(layer * scale)
    rows = np.concatenate([packed[: 2 + r // arithmetic.depth, r] for r in range(DIRECTIONS)])
    return np.pad(rows, (0, -len(rows) % _WEIGHTS_IN_A_LOAD)), 1 / scale


def _perceptron(
    layers: Sequence[np.ndarray], arithmetic: Arithmetic
) -> tuple[list[np.ndarray], np.ndarray]:
    """The layers, scaled so that no features can overflow them, and the unit of each logit."""
    units = np.full(DIRECTIONS, 1 / arithmetic.feature_scale)
    highs = _MOST_FEATURE / units
    lows, scaled = -highs, []
    for n, layer in enumerate(layers, 1):
        bias, matrix = layer[0].astype(float), layer[1:] * units[:, None]
        scales = arithmetic.scales(matrix, np.abs(_interval(bias, matrix, lows, highs)).max(axis=0))
        bias, matrix = bias * scales, arithmetic.rounded(matrix * scales)
        if arithmetic.is_integer and n < len(layers):
            bias += 0.5 / arithmetic.rectified_scale  # the ReLU drops the lower bits, so round
        scaled.append(np.vstack([bias, matrix]))
        highs = _interval(bias, matrix, lows, highs)[1].clip(0) * arithmetic.rectified_scale
        lows, units = np.zeros_like(highs), 1 / (scales * arithmetic.rectified_scale)
    return scaled, 1 / scales


def _interval(
    bias: np.ndarray, matrix: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> np.ndarray:
    """(2, outputs): the least and the most that a layer can give, for inputs in those ranges."""
    ends = np.stack([matrix * lows[:, None], matrix * highs[:, None]])
    return bias + np.stack([ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)])
