"""linenet: all trunk, and exactly equivariant to turns and mirrors.

It learns from spectra alone. Space enters through two filters with nothing to learn, so it cannot
memorise where the training fields lie: an edge-preserving smoothing before a small per-pixel
classifier, and a vote among neighbours after it.

The last feature is *presence*: 1 at a good pixel, and 0 at a bad one or outside the scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage

# With presence, 15 spectral features fill one 512-bit vector.
FEATURES = 16

_RATE = 0.2
_VOTE_SCALE = 8.0
_LOGIT_BOUND = 80.0


@dataclass(frozen=True)
class LineNetOptions:
    """The look-ahead is the sum of `dilations` and `vote_radius`.

    Attributes:
        dilations: One round of smoothing at each of these distances, in pixels.
        edge: The squared difference between neighbours, in within-class variances, at which
            smoothing stops.
        hidden: The widths of the classifier's hidden layers.
        vote_radius: How far a pixel's vote carries. 0 keeps objects of a pixel or two.
    """

    dilations: tuple[int, ...] = (1, 2, 4)
    edge: float = 3.0
    hidden: tuple[int, ...] = (64, 32)
    vote_radius: int = 3

    def __post_init__(self) -> None:
        require_that(
            min(self.dilations, default=1) >= 1
            and 0 <= self.vote_radius <= 64 - sum(self.dilations),
            "'dilations' must be 1 or more, 'vote_radius' 0 or more, and their sum at most 64.",
        )
        require_that(self.edge > 0, "'edge' must be above 0.")
        require_that(all(0 < n <= 4096 for n in self.hidden), "'hidden' widths must be 1 to 4096.")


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


class Spectral(Stage):
    """The per-pixel classifier. It gives probabilities, and zeros where nothing is present."""

    def __init__(self, hidden: tuple[int, ...], classes: int) -> None:
        super().__init__()
        widths = (FEATURES, *hidden, classes)
        layers = [m for pair in pairwise(widths) for m in (nn.Linear(*pair), nn.ReLU())]
        self.mlp = nn.Sequential(*layers[:-1])
        self.softmax = _Softmax()

    def forward(self, x: Tensor) -> Tensor:
        y = x
        for layer in self.mlp:
            if isinstance(layer, nn.Linear):
                y = functional.conv2d(y, layer.weight[..., None, None], layer.bias)
            else:
                y = layer(y)
        return self.softmax(y, x[:, -1:])


class _Softmax(nn.Module):
    """Over channels, times presence. A bound and a product stand in for two slow reductions."""

    def forward(self, logits: Tensor, presence: Tensor) -> Tensor:
        odds = logits.clamp(-_LOGIT_BOUND, _LOGIT_BOUND).exp()
        total = odds.new_ones(1, int(odds.shape[1])) @ odds.flatten(2)
        return odds * (presence / total.view_as(presence))


class Vote(Stage):
    """The mean of the neighbours' probabilities, weighted by a tent along each axis."""

    tent: Tensor

    def __init__(self, radius: int, classes: int) -> None:
        super().__init__()
        self.radius, self.classes = radius, classes
        tent = radius + 1.0 - torch.arange(-radius, radius + 1).abs()
        self.register_buffer("tent", (tent / tent.sum()).repeat(classes, 1, 1, 1), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        along = functional.conv2d(x, self.tent.transpose(2, 3), groups=self.classes)
        return functional.conv2d(along, self.tent, groups=self.classes)


class LineNet(Network):
    """Diffusion, a per-pixel classifier, and a vote."""

    Options = LineNetOptions
    defaults = Defaults(
        components=80,
        epochs=30,
        batch_size=256,
        learning_rate=0.03,
        schedule="one_cycle",
        weight_decay=1e-4,
        validation_fraction=0.3,
    )
    all_trunk = True
    step_pixels = 2**18

    def __init__(self, features: int, classes: int, options: LineNetOptions) -> None:
        trunk: list[Stage] = [Diffusion(dilation) for dilation in options.dilations]
        trunk.append(Spectral(options.hidden, classes))
        if options.vote_radius:
            trunk.append(Vote(options.vote_radius, classes))
        super().__init__(trunk, window=1)
        self.options = options

    @property
    def smoothing(self) -> list[Diffusion]:
        return [stage for stage in self.trunk if isinstance(stage, Diffusion)]

    @property
    def mlp(self) -> nn.Sequential:
        """The only part that is trained."""
        return next(stage.mlp for stage in self.trunk if isinstance(stage, Spectral))

    def set_variance(self, within_class: float) -> None:
        """Scale the edge threshold to the features' mean variance within a class."""
        for stage in self.smoothing:
            stage.contrast[:, :-1] = 1 / ((FEATURES - 1) * self.options.edge * within_class)

    def arrange(self, windows: Tensor) -> Tensor:
        return windows[:, 0]

    def head(self, windows: Tensor) -> Tensor:
        return _VOTE_SCALE * windows
