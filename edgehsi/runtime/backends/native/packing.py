"""A bundle's weights, in the order and the number format in which the C reads them."""

from collections.abc import Sequence

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import DIRECTIONS, LineNetWeights
from edgehsi.runtime.backends.native.arithmetic import FP32, Arithmetic

_GROUP = 16  # outputs whose weights lie together, as in kernel.h
_CACHE_LINE_BYTES = 64
_MOST_FEATURE = 31.0  # the front stops at 30, but for a brightness, which is then far out
_MOST_NOVELTY = 50  # MOST_UNEXPLAINED in linenet.h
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


def runs(cells: np.ndarray) -> np.ndarray:
    """(runs, 3) int32 `Run`s of line_statistics.h, from (bands, samples) bool."""
    bands, edges = np.nonzero(np.diff(cells, axis=1, prepend=False, append=False))
    bands = bands[::2]
    starts = edges[::2]
    ends = edges[1::2]
    return np.column_stack([bands, bands * cells.shape[1] + starts, ends - starts]).astype(np.int32)


def dense(layers: Sequence[np.ndarray], arithmetic: Arithmetic = FP32) -> np.ndarray:
    """Layers of (1 + inputs, outputs), for `dense` in kernel.h."""
    padded = (np.pad(layer, ((0, 0), (0, -layer.shape[1] % _GROUP))) for layer in layers)
    packed = map(arithmetic.packed_layer, padded)
    groups = (layer.reshape(len(layer), -1, _GROUP).swapaxes(0, 1) for layer in packed)
    return flat(*groups, dtype=arithmetic.bias)


def classifier(weights: LineNetWeights, arithmetic: Arithmetic) -> tuple[np.ndarray, ...]:
    """The `gaussians`, `perceptron`, `scales` and `feature_scales` of `Back` in linenet_back.c."""
    units = np.ones(DIRECTIONS)
    if arithmetic is not FP32:
        units = _feature_ranges(weights.whitening) / arithmetic.most_feature
    gaussians, distance_units = zip(
        *(_gaussian(whitening, units, arithmetic) for whitening in weights.whitening), strict=True
    )
    layers, logit_units = scaled_perceptron(weights.layers, units, arithmetic)
    scales = np.column_stack([distance_units, weights.unexplained_scale, logit_units])
    packed = flat(*gaussians, dtype=arithmetic.bias), dense(layers, arithmetic)
    return *packed, flat(scales), flat(1 / units, np.zeros(1))


def _feature_ranges(whitening: np.ndarray) -> np.ndarray:
    """How far from 0 each feature must reach. Beyond that, novelty is at its most for every class.

    With few bands, some features are tiny and their whitening is huge.
    """
    triangles = whitening[..., 1:].astype(float)
    if not np.diagonal(triangles, axis1=1, axis2=2).all():
        return np.full(DIRECTIONS, _MOST_FEATURE)
    spreads = np.linalg.inv(triangles)
    means = (spreads @ whitening[..., :1])[..., 0]
    reach = np.abs(means) + _MOST_NOVELTY * np.linalg.norm(spreads, axis=2)
    return reach.max(axis=0).clip(max=_MOST_FEATURE)


def _gaussian(
    whitening: np.ndarray, units: np.ndarray, arithmetic: Arithmetic
) -> tuple[np.ndarray, float]:
    """One class's lower triangle, row by row, and the unit of the distance that it gives."""
    layer = whitening.T.astype(float)
    layer[1:] *= units[:, None]
    bounds = np.abs(layer[0]) + arithmetic.most_feature * np.abs(layer[1:]).sum(axis=0)
    scale = arithmetic.scales(layer[1:], bounds).min()
    if not arithmetic.is_integer:  # its squares must fit too, and a float gains nothing by size
        scale = min(scale, 1)
    packed = arithmetic.packed_layer(layer * scale)
    rows = np.concatenate([packed[: 2 + r // arithmetic.depth, r] for r in range(DIRECTIONS)])
    return np.pad(rows, (0, -len(rows) % _WEIGHTS_IN_A_LOAD)), 1 / scale


def scaled_perceptron(
    layers: Sequence[np.ndarray], units: np.ndarray, arithmetic: Arithmetic
) -> tuple[list[np.ndarray], np.ndarray]:
    """The layers, scaled so that no features in those `units` overflow, and the logits' units."""
    highs = np.full(DIRECTIONS, arithmetic.most_feature)
    lows = -highs
    scaled = []
    for n, layer in enumerate(layers, 1):
        bias = layer[0].astype(float)
        matrix = layer[1:] * units[:, None]
        scales = arithmetic.scales(matrix, np.abs(_interval(bias, matrix, lows, highs)).max(axis=0))
        bias = bias * scales
        matrix = arithmetic.rounded(matrix * scales)
        if arithmetic.is_integer and n < len(layers):
            bias += 0.5 / arithmetic.rectified_scale  # the ReLU drops the lower bits, so round
        scaled.append(np.vstack([bias, matrix]))
        highs = _interval(bias, matrix, lows, highs)[1].clip(0) * arithmetic.rectified_scale
        lows = np.zeros_like(highs)
        units = 1 / (scales * arithmetic.rectified_scale)
    return scaled, 1 / scales


def _interval(
    bias: np.ndarray, matrix: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> np.ndarray:
    """(2, outputs): the least and the most that a layer can give, for inputs in those ranges."""
    ends = np.stack([matrix * lows[:, None], matrix * highs[:, None]])
    return bias + np.stack([ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)])
