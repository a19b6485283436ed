"""The front of a step graph: from lines of bands to padded lines of a classifier's features."""

from dataclasses import dataclass

import numpy as np

from edgehsi.formats.artefacts.manifest import Pad
from edgehsi.runtime.backends.base import LINES, VALID
from edgehsi.sharing.builder import GraphBuilder


@dataclass(frozen=True)
class AffineMap:
    """A projection, `weight @ (spectrum - centre) + bias`.

    Attributes:
        weight: (features, bands).
        centre: (bands,). Taking it off first keeps float32 from rounding large counts' products.
    """

    weight: np.ndarray
    bias: np.ndarray
    centre: np.ndarray | None = None


@dataclass(frozen=True)
class Bands:
    """Bands that are taken as they are, or each with a (features,) gain and offset of its own."""

    numbers: tuple[int, ...]
    scaling: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Features:
    """How a classifier's patches are made from a scene.

    Attributes:
        bad_pixel: (features,) what stands in for a bad pixel, if zeros do not.
    """

    bands: int
    source: AffineMap | Bands
    patch: int
    pad: Pad = "constant"
    bad_pixel: np.ndarray | None = None

    @property
    def count(self) -> int:
        return len(self.source.numbers if isinstance(self.source, Bands) else self.source.weight)

    @property
    def reach(self) -> int:
        """A patch with no middle cell has its pixel just after the middle."""
        return self.patch // 2

    @property
    def macs(self) -> int:
        return self.source.weight.size if isinstance(self.source, AffineMap) else 0

    def write(self, builder: GraphBuilder) -> str:
        """Add the nodes that give (1, features, block, samples + 2 reach)."""
        add = builder.add
        with builder.scope("projection"):
            x = add("Mul", add("Transpose", self._project(builder), perm=[2, 1, 0, 3]), VALID)
            if self.bad_pixel is not None:
                is_bad = add("Sub", 1.0, VALID)
                if self.pad == "constant":  # a line with no good pixel is outside the scene
                    is_bad = add("Mul", is_bad, add("ReduceMax", VALID, axes=[1]))
                x = add("Add", x, add("Mul", is_bad, self.bad_pixel.astype("f4")[:, None, None]))
        if not self.reach:
            return x
        if self.pad == "constant":
            return add("Pad", x, [0, 0, 0, self.reach] * 2)
        samples = builder.size(VALID, 1)
        beyond = np.arange(self.reach)
        left = add("Gather", x, self._inside(builder, beyond - self.reach, samples), axis=3)
        right = self._inside(builder, add("Add", samples, beyond), samples)
        return add("Concat", left, x, add("Gather", x, right, axis=3), axis=3)

    def _project(self, builder: GraphBuilder) -> str:
        """(block, features, 1, samples)."""
        if isinstance(self.source, Bands):
            x = builder.take(LINES, np.array(self.source.numbers), self.bands, axis=1)
            if self.source.scaling:
                gain, offset = (each.astype("f4")[:, None] for each in self.source.scaling)
                x = builder.add("Add", builder.add("Mul", x, gain), offset)
            return builder.add("Unsqueeze", x, [2])
        weight = self.source.weight.astype("f4")
        bias = self.source.bias.astype("f4")
        x = LINES
        if self.source.centre is not None:
            x = builder.add("Sub", x, self.source.centre.astype("f4")[:, None])
        # As in `Projection.product`, a convolution reads BIL lines where they lie.
        return builder.add("Conv", builder.add("Unsqueeze", x, [1]), weight[:, None, :, None], bias)

    def _inside(self, builder: GraphBuilder, places: np.ndarray | str, samples: str) -> str:
        """The samples that NumPy's padding repeats at these places, for a line of any width."""
        add = builder.add
        last = add("Sub", samples, 1)
        if self.pad == "edge":
            return add("Max", add("Min", places, last), 0)
        if self.pad == "reflect":
            period = mirror = add("Max", add("Mul", last, 2), 1)
        else:
            period = add("Mul", samples, 2)
            mirror = add("Sub", period, 1)
        places = add("Add", places, add("Mul", period, self.reach))  # so that none is negative
        places = add("Sub", places, add("Mul", add("Div", places, period), period))
        return add("Min", places, add("Sub", mirror, places))
