"""Storing a network's weights in the layout that its native kernel reads."""

import copy
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn

from edgehsi.formats.artefacts.bundle import store
from edgehsi.formats.artefacts.kernel_weights import (
    DIRECTIONS,
    FEATURES,
    MOST_STAGES,
    WIDEST_SCAN,
    LineNetWeights,
    ScanWeights,
)
from edgehsi.formats.artefacts.manifest import StoredFile
from edgehsi.models.linenet import LineNet
from edgehsi.models.model import Model
from edgehsi.models.pixel_layers import Diffusion
from edgehsi.models.ssfan import Ssfan, Ssrb
from edgehsi.runtime.backends.base import SHARED, SUMS, StepOutput


@torch.no_grad()
def store_kernel(
    folder: Path, model: Model, graph: onnx.ModelProto
) -> tuple[StoredFile | None, tuple[StoredFile, ...]]:
    """Store the weights, and the graphs that run around the kernel; nothing if there is none."""
    network = model.network
    if isinstance(network, LineNet) and len(network.design.hidden) < MOST_STAGES:
        return store(folder, "kernel.npz", _linenet_weights(model, network).to_bytes()), ()
    ssrb = network.ssrb if isinstance(network, Ssfan) and model.lookout else None
    if not ssrb or ssrb.gate_every_token or len(ssrb.stoken_bias) > WIDEST_SCAN:
        return None, ()
    assert isinstance(network, Ssfan)
    parts = zip(("step-trunk.onnx", "step-finish.onnx"), _around_the_scan(graph), strict=True)
    files = tuple(store(folder, name, part.SerializeToString()) for name, part in parts)
    return store(folder, "kernel.npz", _scan_weights(network, ssrb).to_bytes()), files


def _around_the_scan(graph: onnx.ModelProto) -> tuple[onnx.ModelProto, onnx.ModelProto]:
    annotated, results = copy.deepcopy(graph), list(StepOutput._fields[:3])
    for name, rank in ((SHARED, 3), (SUMS, 4)):
        value = onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [None] * rank)
        annotated.graph.value_info.append(value)
    cut = onnx.utils.Extractor(annotated).extract_model
    others = [value.name for value in graph.graph.output if value.name not in results]
    return cut([v.name for v in graph.graph.input], [SHARED, *others]), cut([SHARED, SUMS], results)


def _affine(layer: nn.Linear) -> np.ndarray:
    return torch.cat([layer.bias[None], layer.weight.T]).cpu().numpy()


def _scan_weights(network: Ssfan, ssrb: Ssrb) -> ScanWeights:
    tokens = torch.cat([network.position, ssrb.delta0, ssrb.delta0 * ssrb.a0], 1)[..., 1:]
    first = ssrb.of_class_token(network.class_token.flatten() + network.position[:, 0, 0])[1]
    return ScanWeights(
        network.order.cpu().numpy(),
        tokens.permute(2, 1, 0).cpu().numpy(),
        torch.stack([ssrb.norm_scale.flatten(), ssrb.norm_shift.flatten(), first]).cpu().numpy(),
        np.hstack([_affine(layer) for layer in (ssrb.to_b, ssrb.to_c, ssrb.to_delta)]),
    )


def _linenet_weights(model: Model, network: LineNet) -> LineNetWeights:
    novelty, design = network.spectral.novelty, network.design
    linear = (m for m in network.spectral.classifier.mlp if isinstance(m, nn.Linear))
    first, *rest = map(_affine, linear)
    contrasts = [m.contrast.flatten().tolist() for m in network.trunk if isinstance(m, Diffusion)]
    whitening = torch.cat([novelty.offset[..., None], novelty.whitening[..., :DIRECTIONS]], 2)
    return LineNetWeights(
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
