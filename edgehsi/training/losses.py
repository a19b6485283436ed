"""The papers' loss functions. Each takes (pixels, classes) logits and class indices."""

import math

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn import functional

_Q = 0.7  # the exponent in SSFAN's paper
_WEIGHT_BOUND = 2.0  # with more room, dynamic weights swing between epochs and training stalls
_TEMPERATURE_BOUND = 20  # either way from 1; keeps the search finite


def ngce_nce(logits: Tensor, targets: Tensor) -> Tensor:
    """SSFAN's equations 16 to 18, with q = 0.7 and both weights 1."""
    log_p = logits.log_softmax(1)
    own = log_p.gather(1, targets[:, None])[:, 0]
    ngce = (1 - (_Q * own).exp()) / (logits.shape[1] - (_Q * log_p).exp().sum(1))
    return (ngce + own / log_p.sum(1)).mean()


def weighted_cross_entropy(logits: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """SSARIN's equation 11. With weights of 1 it is the plain cross-entropy."""
    return (weights[targets] * functional.cross_entropy(logits, targets, reduction="none")).mean()


def rarity_weights(targets: Tensor, classes: int) -> Tensor:
    """One over the root of each class's count, scaled to a mean of 1 over the pixels.

    The rarest classes get no validation pixels, so equation 12 alone would never raise them.
    """
    weights = torch.bincount(targets, minlength=classes).clamp(min=1) ** -0.5
    return weights / weights[targets].mean()


def dynamic_weights(predicted: Tensor, targets: Tensor, classes: int) -> Tensor:
    """SSARIN's equation 12, from validation pixels: the mean accuracy over each class's own.

    It is bounded, since the equation explodes at zero accuracy. A class with no validation pixels
    keeps a weight of 1.
    """
    counts = torch.bincount(targets, minlength=classes)
    hits = torch.bincount(targets[predicted == targets], minlength=classes)
    accuracy = hits / counts.clamp(min=1)
    weights = accuracy[counts > 0].mean() / (accuracy + 1e-9)
    return torch.where(counts > 0, weights.clamp(1 / _WEIGHT_BOUND, _WEIGHT_BOUND), 1.0)


def fit_temperature(logits: Tensor, targets: Tensor) -> float:
    """The divisor of (pixels, classes) validation logits that gives the best likelihood.

    One pixel's worth of doubt is mixed in, or validation without a mistake would ask for certainty.
    """

    def loss(log_temperature: float) -> float:
        scaled = logits.double() / math.exp(log_temperature)
        smoothing = 1 / (len(logits) + 2)
        return functional.cross_entropy(scaled, targets, label_smoothing=smoothing).item()

    bound = math.log(_TEMPERATURE_BOUND)
    return math.exp(minimize_scalar(loss, bounds=(-bound, bound), method="bounded").x)
