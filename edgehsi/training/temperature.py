"""Temperature scaling (Guo et al., 2017): one number that makes confidence match accuracy."""

import math

from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn import functional

_BOUND = 20


def fit_temperature(logits: Tensor, targets: Tensor) -> float:
    """The divisor of (pixels, classes) validation logits that gives the best likelihood.

    One pixel's worth of doubt is mixed in, or validation without a mistake would ask for certainty.
    """

    def loss(log_temperature: float) -> float:
        scaled = logits.double() / math.exp(log_temperature)
        return functional.cross_entropy(
            scaled, targets, label_smoothing=1 / (len(logits) + 2)
        ).item()

    bound = math.log(_BOUND)
    return math.exp(minimize_scalar(loss, bounds=(-bound, bound), method="bounded").x)
