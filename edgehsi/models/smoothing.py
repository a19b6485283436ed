"""The two filters through which space enters linenet. Neither has anything to learn."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from edgehsi.models.network import Stage

# They fill one 512-bit vector.
FEATURES = 16

_RATE = 0.2


class Diffusion(Stage):
    """One step of anisotropic diffusion (Perona and Malik, 1990) with four distant neighbours.

    Two pixels exchange less the more they differ, and nothing once the weighted sum of their
    squared differences reaches 1. A difference in presence alone is enough for that.
    """

    contrast: Tensor

    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.radius = dilation
        self.register_buffer("contrast", torch.full((1, FEATURES, 1, 1), 2.0))

    def forward(self, x: Tensor) -> Tensor:
        # Every shift and difference is a depthwise convolution, and the gate is repeated for each
        # channel: engines then keep the whole step in their blocked layout, without a copy.
        gate = (-6 * self.contrast).repeat(FEATURES, 1, 1, 1)
        bias = torch.full((FEATURES,), 3.0, device=x.device)
        result = self._filter(x, [[0, 0, 0], [0, 1, 0], [0, 0, 0]])
        for gradient, divergence in (
            ([[0, -1, 0], [0, 1, 0]], [[-_RATE], [_RATE]]),
            ([[0, 0], [-1, 1], [0, 0]], [[-_RATE, _RATE]]),
        ):
            difference = self._filter(x, gradient)
            opening = functional.hardsigmoid(functional.conv2d(difference * difference, gate, bias))
            result = self._filter(difference * opening, divergence) + result
        return result

    def _filter(self, x: Tensor, taps: Sequence[Sequence[float]]) -> Tensor:
        kernel = torch.tensor([[taps]] * FEATURES, dtype=x.dtype, device=x.device)
        return functional.conv2d(x, kernel, dilation=self.radius, groups=FEATURES)


class Tent(Stage):
    """The mean of the neighbours, weighted by a tent along each axis."""

    tent: Tensor

    def __init__(self, radius: int, channels: int) -> None:
        super().__init__()
        self.radius, self.channels = radius, channels
        tent = radius + 1.0 - torch.arange(-radius, radius + 1).abs()
        self.register_buffer(
            "tent", (tent / tent.sum()).repeat(channels, 1, 1, 1), persistent=False
        )

    def forward(self, x: Tensor) -> Tensor:
        along = functional.conv2d(x, self.tent.transpose(2, 3), groups=self.channels)
        return functional.conv2d(along, self.tent, groups=self.channels)
