"""Training many small classifiers at once, which costs little more than training one."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from edgehsi.models.linenet import Design
from edgehsi.models.pixel_layers import DIRECTIONS, Perceptron
from edgehsi.training import loop

SHORTEST_EPOCH = 12_800

_NOISE = 0.05  # of the deviation within a class


@dataclass(frozen=True)
class Course:
    """For one classifier: (pixels, views, FEATURES), and (pixels, classes) probabilities."""

    views: Tensor
    targets: Tensor
    variance: float


class _Committee(nn.Module):
    """Perceptrons side by side: (members, pixels, DIRECTIONS) to (members * pixels, classes)."""

    def __init__(self, members: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for inputs, outputs in pairwise(widths):
            for kept, rows in ((self.weights, inputs), (self.biases, 1)):
                start = (2 * torch.rand(rows, outputs) - 1) / inputs**0.5
                kept.append(nn.Parameter(start.repeat(members, 1, 1)))

    def forward(self, x: Tensor) -> Tensor:
        for n, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = torch.baddbmm(bias, x.relu() if n else x, weight)
        return x.flatten(0, 1)

    @torch.no_grad()
    def member(self, n: int) -> Perceptron:
        *hidden, classes = (weight.shape[2] for weight in self.weights)
        perceptron = Perceptron(tuple(hidden), classes).requires_grad_(False)
        layers = (layer for layer in perceptron.mlp if isinstance(layer, nn.Linear))
        for layer, weight, bias in zip(layers, self.weights, self.biases, strict=True):
            layer.weight.zero_()[:, : weight.shape[1]], layer.bias[:] = weight[n].T, bias[n, 0]
        return perceptron


class _Examples:
    """For each member, random views from its own course, with a little noise."""

    def __init__(self, courses: Sequence[Course], length: int) -> None:
        self._length, self._views = length, courses[0].views.shape[1]
        self._x = torch.cat([course.views[..., :DIRECTIONS].flatten(0, 1) for course in courses])
        self._targets = torch.cat([course.targets for course in courses])
        self._sizes = torch.tensor([[len(course.views) * self._views] for course in courses])
        self._starts = self._sizes.cumsum(0) - self._sizes
        self._noise = _NOISE * torch.tensor([[[course.variance]] for course in courses]).sqrt()

    def __len__(self) -> int:
        return self._length

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._starts + torch.randint(2**40, (len(indices),)) % self._sizes
        x = self._x.index_select(0, rows.flatten()).unflatten(0, rows.shape)
        targets = self._targets.index_select(0, rows.flatten() // self._views)
        return x + self._noise * torch.randn(x.shape[1:]), targets


def train_classifiers(
    courses: Sequence[Course], design: Design, session: loop.Session, epoch: int
) -> list[Perceptron]:
    """A classifier of that design for each course, with so many pixels in an epoch."""
    torch.manual_seed(session.seed)
    classes = courses[0].targets.shape[1]
    committee = _Committee(len(courses), (DIRECTIONS, *design.hidden, classes))
    # The loss is a mean over the members, so each feels only its share of the gradient.
    decay = session.settings.weight_decay * design.shrinkage / len(courses)
    settings = dataclasses.replace(session.settings, weight_decay=decay)
    session = dataclasses.replace(session, settings=settings, checkpoint=None)
    loop.fit(committee, torch.ones(classes), _Examples(courses, epoch), None, session)
    return [committee.member(n) for n in range(len(courses))]
