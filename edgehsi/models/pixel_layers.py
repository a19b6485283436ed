"""The two filters through which space enters linenet. Neither has anything to learn."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.network import Projection, Stage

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


DIRECTIONS = FEATURES - 1
PROBES = 8
# The most that is ever unexplained. It and the bound keep every square within half precision.
MOST_UNEXPLAINED = 50.0

_BOUND = 30.0
_DARKEST = 1e-6  # of the training level
_UNLIT = MOST_UNEXPLAINED * _DARKEST


class ShapeProjection(Projection):
    """One product and one division, so a change of brightness changes nothing.

    The rows of `weight` are the `DIRECTIONS` that tell the classes apart; the `PROBES`, the largest
    of which measures what those leave unexplained; and the spectrum's mean, over that of training.

    The last feature is 0 at a bad pixel, and else 1 plus what is unexplained. A spectrum with no
    light in it has no shape, and is wholly unexplained. With `brightness`, the logarithm of the
    mean takes the place of the last direction.
    """

    def __init__(self, bands: int, brightness: bool) -> None:
        super().__init__(bands, DIRECTIONS + PROBES + 1)
        self.features, self.brightness = FEATURES, brightness

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        rows = self.product(values)
        mean = rows[:, -1:].clamp(min=_DARKEST)
        inverse = torch.div(mean.new_ones(()), mean)
        shape = (rows[:, : DIRECTIONS - self.brightness] * inverse).clamp(-_BOUND, _BOUND)
        unexplained = rows[:, DIRECTIONS:-1].abs().amax(1, keepdim=True) + _UNLIT
        unexplained = (unexplained * inverse).clamp(max=MOST_UNEXPLAINED)
        level = [mean.log()] if self.brightness else []
        return torch.cat([shape, *level, unexplained + 1], 1).transpose(0, 2) * valid


_LOGIT_BOUND = 80.0


class Perceptron(Stage):
    """It gives probabilities times each pixel's weight, which is by default its last feature."""

    def __init__(self, hidden: tuple[int, ...], classes: int) -> None:
        super().__init__()
        widths = (FEATURES, *hidden, classes)
        layers = [m for pair in pairwise(widths) for m in (nn.Linear(*pair), nn.ReLU())]
        self.mlp = nn.Sequential(*layers[:-1])
        self.softmax = _Softmax()

    def forward(
        self, x: Tensor, weight: Tensor | None = None, penalty: Tensor | None = None
    ) -> Tensor:
        y = x
        for layer in self.mlp:
            if isinstance(layer, nn.Linear):
                y = functional.conv2d(y, layer.weight[..., None, None], layer.bias)
            else:
                y = layer(y)
        y = y if penalty is None else y - penalty
        return self.softmax(y, x[:, -1:] if weight is None else weight)


def channel_sum(x: Tensor) -> Tensor:
    """(batch, 1, lines, samples), as a product: ONNX Runtime's reductions are far slower."""
    return (x.new_ones(1, int(x.shape[1])) @ x.flatten(2)).view_as(x[:, :1])


class _Softmax(nn.Module):
    """Over channels, times a weight. A bound stands in for the search for the largest."""

    def forward(self, logits: Tensor, weight: Tensor) -> Tensor:
        odds = logits.clamp(-_LOGIT_BOUND, _LOGIT_BOUND).exp()
        return odds * (weight / channel_sum(odds))
