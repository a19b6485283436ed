"""The number formats of the kernel's products, and fitting weights to them so none overflows.

Each `Arithmetic` describes one branch of products.h.
"""

from dataclasses import dataclass

import numpy as np

_BANDS_IN_A_SUM = 144  # as in linenet_front.c


@dataclass(frozen=True)
class Arithmetic:
    """One number format for the kernel's products.

    Attributes:
        weight: The type of a weight.
        bias: The type of a bias, which is as large as `depth` weights.
        depth: How many inputs one multiplication takes.
        most_weight: The largest weight. None in FP32, where nothing needs scaling.
        most_sum: The largest sum.
        most_feature: The largest input of the classifier.
        rectified_scale: What a ReLU multiplies a sum by.
        most_operand: The largest operand of the projection for which there must be room.
    """

    weight: type
    bias: type
    depth: int = 1
    most_weight: float | None = None
    most_sum: float = np.inf
    most_feature: float = 32
    rectified_scale: float = 1
    most_operand: float = 1

    @property
    def is_integer(self) -> bool:
        return np.issubdtype(self.weight, np.integer)

    def rounded(self, weights: np.ndarray) -> np.ndarray:
        return np.rint(weights) if self.is_integer else weights.astype(self.weight).astype(float)

    def scales(self, weights: np.ndarray, largest_sums: np.ndarray) -> np.ndarray:
        """The most that each column of (inputs, outputs) weights can be multiplied by."""
        if self.most_weight is None:
            return np.ones(weights.shape[1])
        # Rounding moves an integer weight by at most 1, and its operand is under 2^15.
        room = self.most_sum - (2**15 * len(weights) if self.is_integer else 0)
        shares = np.maximum(largest_sums / room, np.abs(weights).max(axis=0) / self.most_weight)
        return 1 / np.where(shares > 0, shares, 1)

    def projection(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(bands, rows) weights, scaled and rounded, and the unit of each row's.

        Each weight's rounding error is carried to the next band's. Neighbouring bands are alike,
        so the errors then nearly cancel.
        """
        if self.most_weight is None:
            return weights, np.ones(weights.shape[1])
        sums = np.add.reduceat(np.abs(weights), range(0, len(weights), _BANDS_IN_A_SUM))
        scales = self.scales(weights, sums.max(axis=0) * self.most_operand)
        rounded = weights * scales
        error = np.zeros(len(scales))
        for band, exact in enumerate(rounded.copy()):
            rounded[band] = self.rounded(exact + error)
            error += exact - rounded[band]
        return rounded, 1 / scales

    def packed(self, weights: np.ndarray) -> np.ndarray:
        """(inputs, outputs) weights as (operands, outputs) of the type `bias`."""
        padded = np.pad(self.rounded(weights), ((0, -len(weights) % self.depth), (0, 0)))
        side_by_side = padded.reshape(-1, self.depth, weights.shape[1]).swapaxes(1, 2)
        return np.ascontiguousarray(side_by_side, self.weight).view(self.bias)[..., 0]

    def packed_layer(self, layer: np.ndarray) -> np.ndarray:
        """Likewise, with the bias as row 0."""
        return np.vstack([self.rounded(layer[:1]).astype(self.bias), self.packed(layer[1:])])


FP32 = Arithmetic(np.float32, np.float32)
INT16 = Arithmetic(
    np.int16,
    np.int32,
    depth=2,
    most_weight=2**15 - 2,
    most_sum=2**31 - 2**17,
    most_feature=2**15 - 1,
    rectified_scale=2**-16,
    most_operand=2**15,
)
# Half of FP16's range, which leaves the other half for the rounding of a long sum.
FP16 = Arithmetic(np.float16, np.float16, most_weight=2**15, most_sum=2**15, most_operand=256)

ARITHMETIC = {"fp32": FP32, "int16": INT16, "fp16": FP16}
