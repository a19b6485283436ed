"""A bundle's weights and a flight's references, in the order that the C reads them."""

from collections.abc import Sequence

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import DIRECTIONS, LineNetWeights
from edgehsi.radiometry.references import References

_GROUP, _CACHE_LINE = 16, 64


def aligned(floats: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    spare = np.zeros(floats + _CACHE_LINE // 4, np.float32)
    return spare[-spare.ctypes.data % _CACHE_LINE // 4 :][:floats]


def _flat(*arrays: np.ndarray) -> np.ndarray:
    out = aligned(sum(array.size for array in arrays))
    return np.concatenate([array.ravel() for array in arrays], out=out, casting="same_kind")


def front(
    weights: LineNetWeights, used: np.ndarray, samples: int, lanes: int, given: References | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its weights, biases and gains. The dark is linear, so it costs nothing in the biases."""
    matrix, gains = weights.projection[1:][used].astype(float), np.zeros((0, samples))
    biases = np.tile(weights.projection[:1].T.astype(float), samples)
    if given and given.gain is not None:
        if given.gain.shape[1] == 1:
            matrix *= given.gain[used]
        else:
            gains = given.gain[used]
    if given and given.dark is not None:
        biases -= matrix.T @ (given.dark[used] * gains if len(gains) else given.dark[used])

    def by_vector(rows: np.ndarray) -> np.ndarray:
        padded = np.pad(rows, ((0, 0), (0, -samples % lanes)))
        return _flat(padded.reshape(len(rows), padded.shape[1] // lanes, lanes).swapaxes(0, 1))

    return _flat(matrix), by_vector(biases), by_vector(gains)


def gaussians(weights: LineNetWeights) -> np.ndarray:
    rows, columns = np.tril_indices(DIRECTIONS, 1, 1 + DIRECTIONS)
    return _flat(np.column_stack([weights.whitening[:, rows, columns], weights.unexplained_scale]))


def dense(layers: Sequence[np.ndarray]) -> np.ndarray:
    padded = (np.pad(layer, ((0, 0), (0, -layer.shape[1] % _GROUP))) for layer in layers)
    return _flat(*(layer.reshape(len(layer), -1, _GROUP).swapaxes(0, 1) for layer in padded))
