"""A classifier of single pixels, written as 1×1 convolutions."""

from itertools import pairwise

from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.network import Stage
from edgehsi.models.smoothing import FEATURES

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
