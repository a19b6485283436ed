"""The shape of a spectrum, which is the spectrum over its mean, as sixteen features."""

import torch
from torch import Tensor

from edgehsi.models.network import Projection
from edgehsi.models.smoothing import FEATURES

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
