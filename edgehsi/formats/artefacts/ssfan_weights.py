"""SSFAN's `kernel.npz`: the weights of its convolutions and recurrent block, for the C."""

import dataclasses
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.kernel_weights import read_weights
from edgehsi.formats.artefacts.manifest import Manifest

# The sizes that the native kernel is built for.
STREAMS = 2  # the PSSB's parallel streams
KERNELS = 8  # 3-D kernels in each stream
WIDEST_SCAN = 128  # channels of the recurrent block


@dataclass(frozen=True)
class StreamWeights:
    """The weights of SSFAN's two convolutions, with their batch norms folded in.

    Attributes:
        spectral: (STREAMS, KERNELS, 3 bands, 3 lines, 3 samples).
        spectral_bias: (STREAMS, KERNELS).
        spatial: (STREAMS, width, features - 2, KERNELS, 3 lines, 3 samples).
        spatial_bias: (STREAMS, width).
    """

    spectral: np.ndarray
    spectral_bias: np.ndarray
    spatial: np.ndarray
    spatial_bias: np.ndarray

    @property
    def width(self) -> int:
        return self.spatial.shape[1]

    @property
    def features(self) -> int:
        return self.spatial.shape[2] + 2

    def fits(self, features: int, width: int) -> bool:
        first = (STREAMS, KERNELS)
        second = (STREAMS, width)
        shapes = [(*first, 3, 3, 3), first, (*second, features - 2, KERNELS, 3, 3), second]
        return [array.shape for array in vars(self).values()] == shapes


@dataclass(frozen=True)
class SsfanWeights:
    """SSFAN's weights for its native kernel: the recurrent block's, and any convolutions'.

    Attributes:
        order: (side²,) the window's cells, as they are scanned.
        tokens: (side², 3, width): each one's position, shift of delta, and decay.
        vectors: (3, width): the norm's scale and shift, and the state after the class token.
        mixing: (1 + width, 3 width): to b, c and delta, with the bias first.
        streams: None without the PSSB, and in a bundle that was exported in format 2.
    """

    order: np.ndarray
    tokens: np.ndarray
    vectors: np.ndarray
    mixing: np.ndarray
    streams: StreamWeights | None = None

    @property
    def width(self) -> int:
        return self.vectors.shape[1]

    @property
    def side(self) -> int:
        return math.isqrt(len(self.order))

    def to_bytes(self) -> bytes:
        arrays = dict(vars(self))
        if streams := arrays.pop("streams"):
            arrays |= vars(streams)
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        return buffer.getvalue()

    def fits(self, manifest: Manifest) -> bool:
        cells = self.side**2
        width = self.width
        shapes = [(cells,), (cells, 3, width), (3, width), (1 + width, 3 * width)]
        return (
            [a.shape for a in (self.order, self.tokens, self.vectors, self.mixing)] == shapes
            and len(manifest.kernel_graphs) == 2
            and (not self.streams or self.streams.fits(len(manifest.states[0].rest), width))
        )


def read_ssfan_weights(bundle: Bundle) -> SsfanWeights:
    def build(stored: Mapping[str, np.ndarray]) -> SsfanWeights:
        convolutions = (stored[field.name] for field in dataclasses.fields(StreamWeights))
        return SsfanWeights(
            stored["order"].astype(np.int32),
            stored["tokens"],
            stored["vectors"],
            stored["mixing"],
            StreamWeights(*convolutions) if "spectral" in stored else None,
        )

    return read_weights(bundle, build)
