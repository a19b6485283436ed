"""linenet's layers: its projection, its two fixed spatial filters and its pixel classifier."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.network import Projection, Stage

FEATURES = 16  # as float32, a pixel's features fill one 512-bit vector
DIRECTIONS = FEATURES - 1  # the last feature is the residual, which the directions do not explain
PROBES = 8  # rows of the projection that estimate the residual, at less cost than every band
MOST_UNEXPLAINED = 50.0  # caps the residual, so that its square stays within half precision

_FEATURE_BOUND = 30.0  # caps the other features, for the same reason
_DARKEST = 1e-6  # the least mean that a spectrum is divided by, relative to the training mean
_UNLIT_RESIDUAL = MOST_UNEXPLAINED * _DARKEST  # gives a black pixel the largest residual
_DIFFUSION_RATE = 0.2  # in even ground, a pixel and its four neighbours each weigh a fifth
_LOGIT_BOUND = 80.0  # its exponential is still finite in float32


class ShapeProjection(Projection):
    """linenet's projection: features of a spectrum's shape, which brightness does not change.

    The rows of `weight` are the `DIRECTIONS` that tell the classes apart; the `PROBES`, the largest
    of which measures what those leave unexplained; and the spectrum's mean, over that of training.

    The last feature is 0 at a bad pixel, and else 1 plus what is unexplained. A spectrum with no
    light in it has no shape, and is wholly unexplained. With `brightness`, the logarithm of the
    mean takes the place of the last direction.
    """

    def __init__(self, bands: int, brightness: bool) -> None:
        super().__init__(bands, DIRECTIONS + PROBES + 1)
        self.features = FEATURES
        self.brightness = brightness

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        rows = self.product(values)
        mean = rows[:, -1:].clamp(min=_DARKEST)
        inverse = torch.div(mean.new_ones(()), mean)
        shape = (rows[:, : DIRECTIONS - self.brightness] * inverse).clamp(
            -_FEATURE_BOUND, _FEATURE_BOUND
        )
        unexplained = rows[:, DIRECTIONS:-1].abs().amax(1, keepdim=True) + _UNLIT_RESIDUAL
        unexplained = (unexplained * inverse).clamp(max=MOST_UNEXPLAINED)
        level = [mean.log()] if self.brightness else []
        return torch.cat([shape, *level, unexplained + 1], 1).transpose(0, 2) * valid


class Diffusion(Stage):
    """Edge-preserving smoothing: one step of anisotropic diffusion (Perona and Malik, 1990).

    A pixel mixes with four neighbours, `dilation` away: less the more they differ, and not at all
    once their squared differences, weighted by `contrast`, sum to 1, as a bad pixel's always do.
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
            ([[0, -1, 0], [0, 1, 0]], [[-_DIFFUSION_RATE], [_DIFFUSION_RATE]]),
            ([[0, 0], [-1, 1], [0, 0]], [[-_DIFFUSION_RATE, _DIFFUSION_RATE]]),
        ):
            difference = self._filter(x, gradient)
            likeness = functional.conv2d(difference * difference, gate, bias)
            conductance = functional.hardsigmoid(likeness)
            result = self._filter(difference * conductance, divergence) + result
        return result

    def _filter(self, x: Tensor, taps: Sequence[Sequence[float]]) -> Tensor:
        kernel = torch.tensor([[taps]] * FEATURES, dtype=x.dtype, device=x.device)
        return functional.conv2d(x, kernel, dilation=self.radius, groups=FEATURES)


class TriangularFilter(Stage):
    """A smoothing filter: the mean of the neighbours, with triangular weights along each axis."""

    tent: Tensor

    def __init__(self, radius: int, channels: int) -> None:
        super().__init__()
        self.radius = radius
        self.channels = channels
        tent = radius + 1.0 - torch.arange(-radius, radius + 1).abs()
        kernel = (tent / tent.sum()).repeat(channels, 1, 1, 1)
        self.register_buffer("tent", kernel, persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        along = functional.conv2d(x, self.tent.transpose(2, 3), groups=self.channels)
        return functional.conv2d(along, self.tent, groups=self.channels)


class Perceptron(Stage):
    """Classifies single pixels: probabilities times a weight, by default the last feature."""

    def __init__(self, hidden: tuple[int, ...], classes: int) -> None:
        super().__init__()
        widths = (FEATURES, *hidden, classes)
        layers = [m for pair in pairwise(widths) for m in (nn.Linear(*pair), nn.ReLU())]
        self.mlp = nn.Sequential(*layers[:-1])
        self.softmax = _WeightedSoftmax()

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
    """The sum over channels, kept as an axis. ONNX Runtime's reductions are slower than this."""
    return (x.new_ones(1, int(x.shape[1])) @ x.flatten(2)).view_as(x[:, :1])


class _WeightedSoftmax(nn.Module):
    """Softmax over channels, times a weight. Clamping the logits saves finding their maximum."""

    def forward(self, logits: Tensor, weight: Tensor) -> Tensor:
        odds = logits.clamp(-_LOGIT_BOUND, _LOGIT_BOUND).exp()
        return odds * (weight / channel_sum(odds))
