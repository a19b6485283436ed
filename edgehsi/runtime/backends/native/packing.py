"""A bundle's weights and a flight's references, in the order that the C reads them."""

import numpy as np

from edgehsi.formats.kernel_weights import DIRECTIONS, KernelWeights
from edgehsi.radiometry.references import References

_GROUP, _CACHE_LINE = 16, 64


def aligned(floats: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(floats + _CACHE_LINE // 4, np.float32)
    return spare[-spare.ctypes.data % _CACHE_LINE // 4 :][:floats]


def _flat(*arrays: np.ndarray) -> np.ndarray:
    out = aligned(sum(array.size for array in arrays))
    return np.concatenate([array.ravel() for array in arrays], out=out, casting="same_kind")


def projection(weights: KernelWeights, used: np.ndarray) -> np.ndarray:
    return _flat(weights.projection[:1], weights.projection[1:][used])


def gaussians(weights: KernelWeights) -> np.ndarray:
    rows, columns = np.tril_indices(DIRECTIONS, 1, 1 + DIRECTIONS)
    return _flat(np.column_stack([weights.whitening[:, rows, columns], weights.unexplained_scale]))


def perceptron(weights: KernelWeights) -> np.ndarray:
    padded = (np.pad(layer, ((0, 0), (0, -layer.shape[1] % _GROUP))) for layer in weights.layers)
    return _flat(*(layer.reshape(len(layer), -1, _GROUP).swapaxes(0, 1) for layer in padded))


def references(given: References, used: np.ndarray, samples: int, lanes: int) -> np.ndarray:
    if given.dark is None and given.gain is None:
        return aligned(0)
    both = np.zeros((2, len(used), samples + -samples % lanes), np.float32)
    both[0, :, :samples] = 0 if given.dark is None else given.dark[used]
    both[1, :, :samples] = 1 if given.gain is None else given.gain[used]
    return _flat(both.reshape(2, len(used), -1, lanes).transpose(2, 1, 0, 3))
