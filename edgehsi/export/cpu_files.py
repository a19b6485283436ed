"""What a bundle holds for the CPU alone: the cut parts of its graph, and its kernel's weights."""

import copy
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import helper
from torch import nn

from edgehsi.export import step
from edgehsi.formats.artefacts.bundle import store
from edgehsi.formats.artefacts.dessa_weights import STAGES, Convolution, DessaWeights
from edgehsi.formats.artefacts.kernel_weights import (
    DIRECTIONS,
    FEATURES,
    MOST_STAGES,
    LineNetWeights,
)
from edgehsi.formats.artefacts.manifest import StoredFile
from edgehsi.formats.artefacts.ssfan_weights import (
    KERNELS,
    STREAMS,
    WIDEST_SCAN,
    SsfanWeights,
    StreamWeights,
)
from edgehsi.models.dessa import Conv2dBlock, Conv3dBlock, Dessa, DualAttention, Ebim
from edgehsi.models.linenet import LineNet
from edgehsi.models.model import Model
from edgehsi.models.pixel_layers import Diffusion
from edgehsi.models.ssfan import SpatialStreams, SpectralStreams, Ssfan, Ssrb
from edgehsi.runtime.backends.base import LINES, PROJECTED, SHARED, SUMS, VALID, StepOutput
from edgehsi.runtime.backends.onnx_runtime import LIGHT_MACS


def store_halves(
    folder: Path, stem: str, model: onnx.ModelProto, macs_per_pixel: int
) -> tuple[StoredFile, StoredFile] | None:
    """Store the projection and the rest as two graphs, if the model is light enough to gain.

    They then run on two cores at once. A graph cannot be cut if its novelty model has a projection
    of its own, which reads the lines a second time.
    """
    projects_twice = any(node.name.startswith("/novelty/projection/") for node in model.graph.node)
    if macs_per_pixel > LIGHT_MACS or projects_twice:
        return None
    front, back = (half.SerializeToString() for half in _halves(model))
    return store(folder, f"{stem}-front.onnx", front), store(folder, f"{stem}-back.onnx", back)


def store_lead_in(folder: Path, stem: str, model: onnx.ModelProto) -> StoredFile | None:
    """Store the part of the graph that only updates the states, if there are any."""
    inputs = [value.name for value in model.graph.input]
    if not (states := [v.name for v in model.graph.output if v.name not in StepOutput._fields]):
        return None
    trunk = onnx.utils.Extractor(model).extract_model(inputs, states)
    return store(folder, f"{stem}-lead-in.onnx", trunk.SerializeToString())


def extractor_at(model: onnx.ModelProto, inner: dict[str, list]) -> onnx.utils.Extractor:
    """An extractor that can also cut the graph at these inner tensors, given with their shapes."""
    annotated = copy.deepcopy(model)
    values = (helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, s) for n, s in inner.items())
    annotated.graph.value_info.extend(values)
    return onnx.utils.Extractor(annotated)


def _halves(model: onnx.ModelProto) -> tuple[onnx.ModelProto, onnx.ModelProto]:
    """The step graph, cut after the projection's product: the part that needs no state."""
    graph = model.graph
    parts = copy.deepcopy(model)
    product, kernel = next((n.output[0], n.input[1]) for n in graph.node if n.op_type == "Conv")
    features = next(tensor.dims[0] for tensor in graph.initializer if tensor.name == kernel)
    for node in parts.graph.node:
        for names in (node.input, node.output):
            names[:] = [PROJECTED if name == product else name for name in names]
    others = [value.name for value in graph.input if value.name != LINES]
    extractor = extractor_at(parts, {PROJECTED: ["block", features, 1, "samples"]})
    back = extractor.extract_model([PROJECTED, *others], [value.name for value in graph.output])
    back.metadata_props.extend(model.metadata_props)
    return extractor.extract_model([LINES], [PROJECTED]), back


@torch.no_grad()
def store_kernel(
    folder: Path, model: Model, graph: onnx.ModelProto
) -> tuple[StoredFile | None, tuple[StoredFile, ...]]:
    """Store the weights, and the graphs that run around the kernel; nothing if there is none."""
    network = model.network
    if isinstance(network, LineNet) and len(network.design.hidden) < MOST_STAGES:
        return store(folder, "kernel.npz", _linenet_weights(model, network).to_bytes()), ()
    if not model.lookout:
        return None, ()
    weights: DessaWeights | SsfanWeights
    if isinstance(network, Dessa) and _has_entropy_and_dsa(network):
        weights = _dessa_weights(network)
        around = _around_dessa(graph)
    elif isinstance(network, Ssfan) and (ssrb := network.ssrb) and _fits_the_scan(ssrb):
        weights = _ssfan_weights(network, ssrb)
        around = _around_ssfan(graph, weights)
    else:
        return None, ()
    parts = zip(("step-trunk.onnx", "step-finish.onnx"), around, strict=True)
    files = tuple(store(folder, name, part.SerializeToString()) for name, part in parts)
    return store(folder, "kernel.npz", weights.to_bytes()), files


def _has_entropy_and_dsa(network: Dessa) -> bool:
    """The kernel begins with the entropy, and ends where the attention joins its past rows."""
    has_dsa = any(isinstance(stage, DualAttention) and stage.radius for stage in network.stages)
    return has_dsa and isinstance(network.stages[0], Ebim)


def _dessa_weights(network: Dessa) -> DessaWeights:
    layers = []
    for stage in network.stages:
        if isinstance(stage, Conv3dBlock | Conv2dBlock):
            conv = stage.conv
            norm = stage.norm
            assert isinstance(norm, nn.BatchNorm2d) and conv.bias is not None
            assert norm.running_mean is not None and norm.running_var is not None
            scale = norm.weight * (norm.running_var + norm.eps).rsqrt()
            terms = torch.stack([conv.bias, scale, norm.bias - norm.running_mean * scale])
            kernel = conv.weight.reshape(*conv.weight.shape[:2], -1, 3, 3)
            layers.append(Convolution(kernel.cpu().numpy(), terms.cpu().numpy()))
    entropy = network.stages[0]
    assert isinstance(entropy, Ebim)
    grey_levels = torch.stack([entropy.low, entropy.scale]).flatten(1).cpu().numpy()
    return DessaWeights(grey_levels, tuple(layers))


def _around_dessa(model: onnx.ModelProto) -> tuple[onnx.ModelProto, onnx.ModelProto]:
    """The graph before DESSA-Net's kernel, with novelty, and the graph after it."""
    graph = model.graph
    states = [value.name for value in graph.input if value.name not in (LINES, VALID)]
    updated = [value.name for value in graph.output if value.name not in StepOutput._fields]
    following = dict(zip(states, updated, strict=True))
    new_rows = {node.input[0]: node.input[-1] for node in graph.node if node.op_type == "Concat"}
    taken = new_rows[states[0]]
    given = new_rows[states[STAGES]]
    cut = extractor_at(model, {taken: [None] * 4, given: [None] * 4}).extract_model
    late = states[STAGES:][:2]  # the attention's and the pool's
    early = states[STAGES + 2 :]  # novelty's
    return (
        cut([LINES, VALID, *early], [taken, "novelty", *(following[name] for name in early)]),
        cut([given, *late], [*StepOutput._fields[:3], *(following[name] for name in late)]),
    )


def _fits_the_scan(ssrb: Ssrb) -> bool:
    return not ssrb.gate_every_token and len(ssrb.stoken_bias) <= WIDEST_SCAN


def _around_ssfan(
    model: onnx.ModelProto, weights: SsfanWeights
) -> tuple[onnx.ModelProto, onnx.ModelProto]:
    """The graph before SSFAN's kernel, whose first output the kernel takes, and the graph after."""
    shapes: dict[str, list] = {step.FEATURES: [None] * 4, SHARED: [None] * 3, SUMS: [None] * 4}
    cut = extractor_at(model, shapes).extract_model
    states = [value.name for value in model.graph.input if value.name not in (LINES, VALID)]
    updated = [value.name for value in model.graph.output if value.name not in StepOutput._fields]
    first = SHARED
    in_kernel = 0
    if weights.streams:  # the kernel keeps the states of both convolutions, and of any window
        first = step.FEATURES
        in_kernel = 3 if weights.side > 1 else 2
    before = cut([LINES, VALID, *states[in_kernel:]], [first, "novelty", *updated[in_kernel:]])
    return before, cut([SHARED, SUMS], list(StepOutput._fields[:3]))


def _affine(layer: nn.Linear) -> np.ndarray:
    return torch.cat([layer.bias[None], layer.weight.T]).cpu().numpy()


def _stream_weights(network: Ssfan) -> StreamWeights | None:
    first = network.stages[0]
    second = network.stages[-1]
    if not (isinstance(first, SpectralStreams) and isinstance(second, SpatialStreams)):
        return None
    spectral, spectral_bias, spatial, spatial_bias = (
        tensor.cpu().numpy()
        for conv in (first.fused(), second.fused())
        for tensor in conv.parameters()
    )
    return StreamWeights(
        spectral.reshape(STREAMS, KERNELS, 3, 3, 3),
        spectral_bias.reshape(STREAMS, KERNELS),
        spatial.reshape(STREAMS, second.width, second.bands, KERNELS, 3, 3),
        spatial_bias.reshape(STREAMS, second.width),
    )


def _ssfan_weights(network: Ssfan, ssrb: Ssrb) -> SsfanWeights:
    tokens = torch.cat([network.position, ssrb.delta0, ssrb.delta0 * ssrb.a0], 1)[..., 1:]
    first = ssrb.of_class_token(network.class_token.flatten() + network.position[:, 0, 0])[1]
    return SsfanWeights(
        network.order.cpu().numpy(),
        tokens.permute(2, 1, 0).cpu().numpy(),
        torch.stack([ssrb.norm_scale.flatten(), ssrb.norm_shift.flatten(), first]).cpu().numpy(),
        np.hstack([_affine(layer) for layer in (ssrb.to_b, ssrb.to_c, ssrb.to_delta)]),
        _stream_weights(network),
    )


def _linenet_weights(model: Model, network: LineNet) -> LineNetWeights:
    novelty = network.spectral.novelty
    design = network.design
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
