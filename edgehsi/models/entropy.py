"""DESSA-Net's entropy-based image enhancement module."""

import math

import torch
from torch import Tensor

from edgehsi.models.network import Stage

LEVELS = 256


class Ebim(Stage):
    """Equation 4: each component plus its entropy in a 3×3 window, over 256 fixed grey levels."""

    radius = 1
    low: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(features, 1, 1))
        self.register_buffer("scale", torch.ones(features, 1, 1))

    def observe(self, low: Tensor, high: Tensor) -> None:
        """Spread the grey levels over each feature's range."""
        self.low.copy_(low.view_as(self.low))
        self.scale.copy_(LEVELS / (high - low).clamp(min=1e-6).view_as(self.scale))

    def forward(self, x: Tensor) -> Tensor:
        return x[:, :, 1:-1, 1:-1] + self.entropy(x)

    def entropy(self, x: Tensor) -> Tensor:
        """The mean over the nine cells of -log2(the count of cells equal to it / 9)."""
        levels = ((x - self.low) * self.scale).floor().clamp(0, LEVELS - 1)
        spans = (slice(0, -2), slice(1, -1), slice(2, None))
        cells = [levels[:, :, rows, columns] for rows in spans for columns in spans]
        counts: list[Tensor | float] = [1.0] * len(cells)
        for i, cell in enumerate(cells):
            for j in range(i):
                equal = (cell == cells[j]).to(x.dtype)
                counts[i], counts[j] = equal + counts[i], equal + counts[j]
        product = torch.as_tensor(math.prod(counts[1:], start=counts[0]))
        return math.log2(9) - product.log() * (1 / (9 * math.log(2)))
