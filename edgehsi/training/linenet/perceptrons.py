"""Training many small classifiers at once, which costs little more than training one."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from edgehsi.models.linenet import LineNetDesign
from edgehsi.models.pixel_layers import DIRECTIONS, FEATURES, Perceptron
from edgehsi.training import loop

SHORTEST_EPOCH = 12_800  # pixels, so that a few labels still get enough steps

_NOISE = 0.05  # of the deviation within a class; it discourages overfitting
_PARTNER_SHRINKAGE = 20  # of the linear model in an average: the lighter of the two that are tried
_CARRIED_DEVIATIONS = 3  # a carried feature may fall this far below any that was trained on


@dataclass(frozen=True)
class ClassifierData:
    """One classifier's training data: augmented features, and the targets.

    Attributes:
        views: (pixels, views, FEATURES), each pixel as several other flights might see it.
        targets: (pixels, classes) probabilities.
    """

    views: Tensor
    targets: Tensor
    variance: float


class _BatchedPerceptrons(nn.Module):
    """Several perceptrons in one module, so that they train in one batched pass."""

    def __init__(self, members: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for inputs, outputs in pairwise(widths):
            for kept, rows in ((self.weights, inputs), (self.biases, 1)):
                start = (2 * torch.rand(rows, outputs) - 1) / inputs**0.5
                kept.append(nn.Parameter(start.repeat(members, 1, 1)))

    def forward(self, x: Tensor) -> Tensor:
        """From (members, pixels, DIRECTIONS) to (members * pixels, classes) logits."""
        for n, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = torch.baddbmm(bias, x.relu() if n else x, weight)
        return x.flatten(0, 1)

    @torch.no_grad()
    def member(self, n: int) -> Perceptron:
        *hidden, classes = (weight.shape[2] for weight in self.weights)
        perceptron = Perceptron(tuple(hidden), classes).requires_grad_(False)
        for layer, weight, bias in zip(_layers(perceptron), self.weights, self.biases, strict=True):
            layer.weight.zero_()[:, : weight.shape[1]], layer.bias[:] = weight[n].T, bias[n, 0]
        return perceptron


class _PixelDataset:
    """Batches for the batched perceptrons: each gets noisy pixels from its own data."""

    def __init__(self, datasets: Sequence[ClassifierData], length: int) -> None:
        self._length = length
        self._views = datasets[0].views.shape[1]
        self._x = torch.cat([data.views[..., :DIRECTIONS].flatten(0, 1) for data in datasets])
        self._targets = torch.cat([data.targets for data in datasets])
        self._sizes = torch.tensor([[len(data.views) * self._views] for data in datasets])
        self._starts = self._sizes.cumsum(0) - self._sizes
        self._noise = _NOISE * torch.tensor([[[data.variance]] for data in datasets]).sqrt()

    def __len__(self) -> int:
        return self._length

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        rows = self._starts + torch.randint(2**40, (len(indices),)) % self._sizes
        x = self._x.index_select(0, rows.flatten()).unflatten(0, rows.shape)
        targets = self._targets.index_select(0, rows.flatten() // self._views)
        return x + self._noise * torch.randn(x.shape[1:]), targets


def train_classifiers(
    datasets: Sequence[ClassifierData],
    design: LineNetDesign,
    context: loop.TrainingContext,
    epoch: int,
) -> list[Perceptron]:
    """Train a classifier of that design on each dataset, with `epoch` pixels in an epoch."""
    if design.averaged and design.hidden:
        narrower = tuple(width - DIRECTIONS for width in design.hidden)
        parts = (
            dataclasses.replace(design, averaged=False, hidden=narrower),
            dataclasses.replace(design, hidden=(), shrinkage=_PARTNER_SHRINKAGE),
        )
        deep, linear = (train_classifiers(datasets, part, context, epoch) for part in parts)
        return list(map(averaged, deep, linear, datasets))
    torch.manual_seed(context.seed)
    classes = datasets[0].targets.shape[1]
    batched = _BatchedPerceptrons(len(datasets), (DIRECTIONS, *design.hidden, classes))
    # The loss is a mean over the members, so each gets only its share of the gradient.
    decay = context.settings.weight_decay * design.shrinkage / len(datasets)
    settings = dataclasses.replace(context.settings, weight_decay=decay)
    context = dataclasses.replace(context, settings=settings, checkpoint=None)
    loop.fit(batched, torch.ones(classes), _PixelDataset(datasets, epoch), None, context)
    return [batched.member(n) for n in range(len(datasets))]


@torch.no_grad()
def averaged(deep: Perceptron, linear: Perceptron, data: ClassifierData) -> Perceptron:
    """One perceptron whose logits are the mean of the two's, so that every back end runs it.

    Each hidden layer gains units that carry the features on to the last. They are lifted above 0,
    where the ReLUs leave them alone; and by no more, since FP16 is coarser for larger numbers.
    """
    (*hidden, last) = _layers(deep)
    (direct,) = _layers(linear)
    lift = _CARRIED_DEVIATIONS * data.variance**0.5 - data.views[..., :DIRECTIONS].amin((0, 1))
    slopes = direct.weight[:, :DIRECTIONS]
    carry = torch.eye(DIRECTIONS)
    weights = [
        torch.cat([hidden[0].weight, torch.eye(DIRECTIONS, FEATURES)]),
        *(torch.block_diag(layer.weight, carry) for layer in hidden[1:]),
        torch.cat([last.weight, slopes], 1) / 2,
    ]
    biases = [
        *(torch.cat([layer.bias, lift * (layer is hidden[0])]) for layer in hidden),
        (last.bias + direct.bias - slopes @ lift) / 2,
    ]
    both = Perceptron(tuple(map(len, biases[:-1])), len(last.bias)).requires_grad_(False)
    for layer, weight, bias in zip(_layers(both), weights, biases, strict=True):
        layer.weight[:] = weight
        layer.bias[:] = bias
    return both


def _layers(perceptron: Perceptron) -> list[nn.Linear]:
    return [layer for layer in perceptron.mlp if isinstance(layer, nn.Linear)]
