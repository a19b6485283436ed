"""A linenet's weights, as the native kernel takes them."""

import numpy as np
import torch
from torch import nn

from edgehsi.formats.kernel_weights import DIRECTIONS, FEATURES, MOST_STAGES, KernelWeights
from edgehsi.models.linenet import LineNet
from edgehsi.models.model import Model
from edgehsi.models.smoothing import Diffusion


@torch.no_grad()
def kernel_weights(model: Model) -> KernelWeights | None:
    """None for a network that the kernel cannot run."""
    network = model.network
    if not isinstance(network, LineNet) or len(network.design.hidden) >= MOST_STAGES:
        return None
    novelty, design = network.spectral.novelty, network.design
    linear = (m for m in network.spectral.classifier.mlp if isinstance(m, nn.Linear))
    first, *rest = (torch.cat([m.bias[None], m.weight.T]).cpu().numpy() for m in linear)
    contrasts = [m.contrast.flatten().tolist() for m in network.trunk if isinstance(m, Diffusion)]
    whitening = torch.cat([novelty.offset[..., None], novelty.whitening[..., :DIRECTIONS]], 2)
    return KernelWeights(
        torch.cat([model.projection.bias, model.projection.weight], 1).T.cpu().numpy(),
        design.brightness,
        design.dilations,
        np.array(contrasts, np.float32).reshape(-1, FEATURES),
        (whitening / novelty.thresholds[0]).cpu().numpy(),
        (1 / (novelty.usual[:, 0] * novelty.thresholds[1])).cpu().numpy(),
        (first[: 1 + DIRECTIONS], *rest),  # training gives the last feature no weight
        design.vote_radius,
        model.temperature.item(),
    )
