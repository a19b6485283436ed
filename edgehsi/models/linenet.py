"""linenet, the default model: light enough for a camera, and equivariant to turns and mirrors.

It learns from the shapes of spectra alone. Space enters through two filters with nothing to learn,
so it cannot memorise where the training fields lie: an edge-preserving smoothing before a small
per-pixel classifier, and a vote among neighbours after it.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from edgehsi.errors import require_that
from edgehsi.files.records import override
from edgehsi.models.network import Defaults, Network, Stage
from edgehsi.models.novelty import DILATIONS, Novelty
from edgehsi.models.pixel_layers import (
    DIRECTIONS,
    Diffusion,
    Perceptron,
    TriangularFilter,
    channel_sum,
)

VOTE_SCALE = 8.0  # about the logit of a unanimous vote: bounded, so that it is never certainty

_VETO_PROBABILITY = 1e-4  # a pixel that gives a class less than this resists being voted into it
_PENALTY_LOGITS = 40.0  # lost for each threshold by which a class is ruled out; enough for a veto
_LONE_PIXEL_NOVELTY = 2  # one pixel is noisy, so among known ground it must be this novel
_SHARE_FLOOR = 0.002  # keeps the square root from magnifying the rounding of a share near 0
_EPSILON = 1e-4  # keeps logarithms and divisions finite, in half precision too


@dataclass(frozen=True)
class LineNetDesign:
    """The hyperparameters of one linenet, all decided. `LineNetOptions` explains each."""

    dilations: tuple[int, ...] = DILATIONS
    edge: float = 5.0
    vote_radius: int = 3
    hidden: tuple[int, ...] = (64, 32)
    shrinkage: float = 1.0
    noise_weight: float = 3.0
    brightness: bool = False
    averaged: bool = False

    @property
    def reach(self) -> int:
        return sum(self.dilations) + self.vote_radius


@dataclass(frozen=True)
class LineNetOptions:
    """linenet's settings in a recipe. Cross-validation chooses those that are None.

    Attributes:
        dilations: One round of smoothing at each of these distances, in pixels.
        edge: The squared difference between neighbours, in within-class variances, at which
            smoothing stops.
        vote_radius: How far a vote carries, in pixels. With `dilations`, it sums to the look-ahead.
        hidden: The widths of the classifier's hidden layers. With none, it is linear.
        shrinkage: What the recipe's `weight_decay` is multiplied by.
        noise_weight: How far differences between neighbours count as noise, and not as texture.
        brightness: Use it as well as the shape, for classes that differ in nothing else.
        averaged: Average the perceptron's logits with a linear model's, whose inputs then take 15
            units of each hidden layer. A recipe that gives `hidden` is not averaged unless it asks.
    """

    dilations: tuple[int, ...] | None = None
    edge: float = LineNetDesign.edge
    vote_radius: int | None = None
    hidden: tuple[int, ...] | None = None
    shrinkage: float | None = None
    noise_weight: float | None = None
    brightness: bool | None = None
    averaged: bool | None = None

    def __post_init__(self) -> None:
        design = self.design()
        require_that(
            min(design.dilations, default=1) >= 1
            and design.vote_radius >= 0
            and design.reach <= 64,
            "'dilations' must be 1 or more, 'vote_radius' 0 or more, and their sum at most 64.",
        )
        require_that(design.edge > 0, "'edge' must be above 0.")
        require_that(
            all(0 < n <= 4096 for n in design.hidden), "'hidden' widths must be 1 to 4096."
        )
        require_that(
            not design.averaged or all(n > DIRECTIONS for n in design.hidden),
            f"with 'averaged', 'hidden' widths must be over {DIRECTIONS}.",
        )
        require_that(
            min(design.shrinkage, design.noise_weight) >= 0,
            "'shrinkage' and 'noise_weight' cannot be negative.",
        )

    def design(self, chosen: LineNetDesign | None = None) -> LineNetDesign:
        """These options, with each None filled from `chosen`, or from the default design."""
        return override(chosen or LineNetDesign(), **vars(self))


class PixelClassifier(Stage):
    """linenet's stage that gives each pixel's class probabilities and novelty, for `Vote`."""

    def __init__(self, hidden: tuple[int, ...], classes: int) -> None:
        super().__init__()
        self.classifier = Perceptron(hidden, classes)
        self.novelty = Novelty(classes)

    def forward(self, x: Tensor) -> Tensor:
        weight = vote_weight(x)
        (novelty, excess) = self.novelty(x)
        return vote_inputs(self.classifier(x, weight, _PENALTY_LOGITS * excess), novelty, weight)


def vote_inputs(votes: Tensor, novelty: Tensor, weight: Tensor) -> Tensor:
    """The input of `Vote`: weighted probabilities, weighted log novelty, and novelty."""
    return torch.cat([votes, (novelty + _EPSILON).log() * weight, novelty], 1)


def vote_weight(features: Tensor) -> Tensor:
    """How much a pixel's vote counts: 0 if it is bad, else 1, falling as its residual grows."""
    last = features[:, -1:]
    return last.clamp(max=1) / (last - 1).clamp(min=1)


class _GeometricMean(nn.Module):
    """Averages novelty over a pixel's neighbours, as a weighted geometric mean."""

    def __init__(self, radius: int) -> None:
        super().__init__()
        self.tent = TriangularFilter(radius, 1)

    def forward(self, weighted_logarithms: Tensor, total_weight: Tensor) -> Tensor:
        return (self.tent(weighted_logarithms) / (total_weight + _EPSILON)).exp()


class Vote(Stage):
    """linenet's last stage: neighbours vote on a pixel's class, among those it finds possible.

    So noise is outvoted, while a small object that is nothing like its surroundings keeps its own
    class. The last channel is novelty: the geometric mean over the same neighbours, or a share of
    the pixel's own if that is more.
    """

    def __init__(self, radius: int, classes: int) -> None:
        super().__init__()
        self.radius = radius
        self.classes = classes
        self.tent = TriangularFilter(radius, classes)
        self.novelty = _GeometricMean(radius)

    def forward(self, x: Tensor) -> Tensor:
        centre = self.centre(x)
        classes = self.classes
        votes = centre[:, :classes]
        novelty = centre[:, -1:]
        if self.radius:
            around = self.tent(x[:, :classes])
            votes = around * (votes * (1 / _VETO_PROBABILITY)).clamp(max=1)
            mean = self.novelty(x[:, -2:-1], channel_sum(around))
            novelty = torch.maximum(mean, novelty * (1 / _LONE_PIXEL_NOVELTY))
        return torch.cat([votes / (channel_sum(votes) + _EPSILON), novelty], 1)


class LineNet(Network):
    """The default classifier: edge-preserving smoothing, a per-pixel classifier, then a vote."""

    Options = LineNetOptions
    defaults = Defaults(
        components=0,
        epochs=30,
        batch_size=256,
        learning_rate=0.03,
        schedule="one_cycle",
        weight_decay=1e-4,
        validation_fraction=0,
        relight=True,
    )
    all_trunk = gives_novelty = True
    step_pixels = 2**18

    def __init__(self, features: int, classes: int, options: LineNetOptions) -> None:
        self.design = design = options.design()
        last = PixelClassifier(design.hidden, classes), Vote(design.vote_radius, classes)
        super().__init__([*map(Diffusion, design.dilations), *last], window=1)

    @property
    def spectral(self) -> PixelClassifier:
        return next(stage for stage in self.trunk if isinstance(stage, PixelClassifier))

    def head(self, windows: Tensor) -> Tensor:
        return vote_logits(windows[:, :-1], windows[:, -1:])


def vote_logits(shares: Tensor, novelty: Tensor) -> Tensor:
    """Logits from each class's share of the votes. They are flatter the more novel the pixel.

    The root sets a class that has some of the votes well apart from the many that have none.
    """
    sharpness = torch.div(novelty.new_full((), VOTE_SCALE), novelty * novelty + 1)
    return (shares + _SHARE_FLOOR).sqrt() * sharpness


class LineNetFormat1(Network):
    """The older linenet, with a plain vote and no novelty, kept to open runs of format 1."""

    all_trunk = True
    step_pixels = LineNet.step_pixels

    def __init__(self, classes: int, options: LineNetOptions) -> None:
        design = options.design()
        trunk: list[Stage] = [*map(Diffusion, design.dilations), Perceptron(design.hidden, classes)]
        if design.vote_radius:
            trunk.append(TriangularFilter(design.vote_radius, classes))
        super().__init__(trunk, window=1)

    def head(self, windows: Tensor) -> Tensor:
        return VOTE_SCALE * windows
