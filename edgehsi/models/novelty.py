"""How unlike the training data a pixel is. 1 is the threshold of unknown ground."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.network import Stage
from edgehsi.models.pixel_layers import (
    DIRECTIONS,
    FEATURES,
    MOST_UNEXPLAINED,
    Diffusion,
    ShapeProjection,
)

DILATIONS = (1, 2, 4)  # in pixels; doubling reaches far in few steps of smoothing

_RULED_OUT_RATIO = 1.6  # distance over the pixel's novelty: another class must fit far better
_RULED_OUT_DISTANCE = 0.8  # in thresholds; a class nearer than this is never ruled out


class Novelty(nn.Module):
    """Scores how unlike the training data a pixel is, by its distance from the nearest class.

    For each class that is the larger of two things: the Mahalanobis distance from its Gaussian, and
    what the projection left unexplained, over what it leaves in that class.

    Attributes:
        whitening: (classes, DIRECTIONS, FEATURES): with `offset`, it takes each class's Gaussian
            to the unit one.
        usual: (classes, 1): what the projection leaves unexplained in each class.
        thresholds: The distance, and the unexplained ratio, at which novelty is 1.
    """

    whitening: Tensor
    offset: Tensor
    usual: Tensor
    thresholds: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.register_buffer("whitening", torch.zeros(classes, DIRECTIONS, FEATURES))
        self.register_buffer("offset", torch.zeros(classes, DIRECTIONS))
        self.register_buffer("usual", torch.ones(classes, 1))
        self.register_buffer("thresholds", torch.ones(2))

    def parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The distance and the unexplained ratio of features, each as (batch, classes, pixels)."""
        kernel = self.whitening.flatten(0, 1)[..., None, None]
        white = functional.conv2d(x, kernel, self.offset.flatten())
        ones = x.new_ones(int(self.offset.shape[0]), DIRECTIONS, 1, 1)
        squares = functional.conv2d(white * white, ones, groups=int(self.offset.shape[0]))
        return squares.flatten(2).sqrt(), (x[:, -1:].flatten(2) - 1) / self.usual

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, 1, lines, samples) novelty; and for each class, how far it is ruled out.

        That is 0 unless the pixel is far from the class, and another fits it far better.
        """
        distance, unexplained = self.parts(x)
        distance = distance / self.thresholds[0]
        unexplained = unexplained / self.thresholds[1]
        # Squared, so that ordinary noise does not mask the distance.
        novelty = torch.maximum(distance, unexplained * unexplained).amin(1, keepdim=True)
        excess = (distance - (_RULED_OUT_RATIO * novelty).clamp(min=_RULED_OUT_DISTANCE)).relu()
        plane = x.shape[2], x.shape[3]
        return novelty.clamp(max=MOST_UNEXPLAINED).unflatten(2, plane), excess.unflatten(2, plane)


class DelayedNovelty(Stage):
    """A novelty stage delayed by `radius` lines, to stay in step with the network beside it."""

    def __init__(self, radius: int, classes: int) -> None:
        super().__init__()
        self.radius = radius
        self.novelty = Novelty(classes)

    def forward(self, x: Tensor) -> Tensor:
        return self.novelty(self.centre(x))[0]


class NoveltyModel(nn.Module):
    """Detects unknown ground for a network that cannot, with the same look-ahead.

    It is linenet without the classifier, and smooths as far as that look-ahead allows.
    """

    def __init__(self, bands: int, classes: int, reach: int, brightness: bool) -> None:
        super().__init__()
        self.dilations = tuple(d for n, d in enumerate(DILATIONS, 1) if sum(DILATIONS[:n]) <= reach)
        self.projection = ShapeProjection(bands, brightness)
        self.trunk = nn.Sequential(
            *map(Diffusion, self.dilations), DelayedNovelty(reach - sum(self.dilations), classes)
        )
