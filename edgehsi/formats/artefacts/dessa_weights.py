"""DESSA-Net's `kernel.npz`: the weights of its entropy module and convolutions, for the C."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.kernel_weights import read_weights
from edgehsi.formats.artefacts.manifest import Manifest, StateSpec

OUTPUT_GROUP = 8  # the native kernel takes a layer's outputs in multiples of this
_LAYERS = 6
STAGES = 1 + _LAYERS  # the kernel runs the trunk's first stages, each of which has one state


@dataclass(frozen=True)
class Convolution:
    """A convolution, ReLU and batch norm. It has a residual if it has as many outputs as inputs.

    Attributes:
        kernel: (outputs, inputs, bands, 3 lines, 3 samples). A 2-D one has one band.
        terms: (3, outputs): its bias, and the norm's scale and shift.
    """

    kernel: np.ndarray
    terms: np.ndarray

    def fits(self, before: StateSpec, after: StateSpec) -> bool:
        outputs, inputs, depth, *taps = self.kernel.shape
        bands, left_over = divmod(len(before.rest), inputs)
        return (
            taps == [3, 3]
            and self.terms.shape == (3, outputs)
            and left_over == outputs % OUTPUT_GROUP == 0
            and len(after.rest) == (bands - depth + 1) * outputs
            and before.rows == before.margin - after.margin == 2
        )


@dataclass(frozen=True)
class DessaWeights:
    """DESSA-Net's weights for its native kernel.

    Attributes:
        grey_levels: (2, features): each one's lowest value, and its grey levels to a unit.
    """

    grey_levels: np.ndarray
    layers: tuple[Convolution, ...]

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {"grey_levels": self.grey_levels}
        for n, layer in enumerate(self.layers):
            arrays |= {f"kernel_{n}": layer.kernel, f"terms_{n}": layer.terms}
        np.savez(buffer := io.BytesIO(), **arrays)
        return buffer.getvalue()

    def fits(self, manifest: Manifest) -> bool:
        first, *states = manifest.states[: STAGES + 1]
        layers = zip(self.layers, pairwise(states), strict=True)
        return (
            len(manifest.kernel_graphs) == 2
            and self.grey_levels.shape == (2, len(first.rest)) == (2, len(states[0].rest))
            and all(layer.fits(*ends) for layer, ends in layers)
        )


def read_dessa_weights(bundle: Bundle) -> DessaWeights:
    def build(stored: Mapping[str, np.ndarray]) -> DessaWeights:
        numbers = range(_LAYERS)
        layers = (Convolution(stored[f"kernel_{n}"], stored[f"terms_{n}"]) for n in numbers)
        return DessaWeights(stored["grey_levels"], tuple(layers))

    return read_weights(bundle, build)
