"""The parity check: real lines, streamed through the graph, against torch on the whole scene."""

import copy

import numpy as np
import onnx
import torch

from edgehsi.export.graph import FEATURES
from edgehsi.formats.artefacts.bundle import Bundle, StoredLines
from edgehsi.models.model import Model
from edgehsi.runtime.backends.base import LINES, VALID, Backend
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend, open_session
from edgehsi.runtime.backends.stepper import scene_output

TOLERANCE = 1e-4

_FEATURE_TOLERANCE = 1e-3
_BUDGET_MACS = 1e11
_SMALLEST_SIDE = 4
_BLOCK = 5


def expected_lines(model: Model, values: np.ndarray, valid: np.ndarray, macs: int) -> StoredLines:
    """As much of a sample as is quick to run, with one pixel marked bad, and torch's answer."""
    side = max(_SMALLEST_SIDE, int((_BUDGET_MACS / macs) ** 0.5))
    values, valid = values[:side, :, :side].copy(), valid[:side, :side].copy()
    valid[len(valid) // 2, valid.shape[1] // 2] = False
    logits, novelty = model.infer(torch.from_numpy(values), torch.from_numpy(valid))
    return StoredLines(
        values, valid, logits.softmax(1).numpy(), novelty.numpy() if model.has_novelty else None
    )


def parity_error(model: Model, graph: onnx.ModelProto, bundle: Bundle, lines: StoredLines) -> float:
    """The largest difference in any class's probability at any pixel.

    Both the whole graph and what the CPU back end will run, which may be its parts, are streamed.
    """
    expected, samples = lines.probabilities, lines.valid.shape[1]
    whole = OnnxRuntimeBackend(bundle.manifest, graph.SerializeToString(), samples, _BLOCK)
    backends: list[Backend] = [whole]
    if len(bundle.manifest.graphs[0].files) > 1:
        backends.append(open_backend(bundle, samples, BackendChoice("onnxruntime"), True)[0])
    outputs = [scene_output(backend, lines.values, lines.valid) for backend in backends]
    found = np.stack([output.probabilities for output in outputs])
    if lines.novelty is not None:
        drift = max((abs(o.novelty - lines.novelty) / (1 + lines.novelty)).max() for o in outputs)
        if not drift <= _FEATURE_TOLERANCE:
            return float(drift)
    if not model.network.continuous:
        # A feature on the boundary of a grey level may round either way. So the two halves are
        # checked apart: the projection, and then the rest from the graph's own features.
        features = graph_features(graph, lines.values, lines.valid)
        exact = model.projection(torch.from_numpy(lines.values), torch.from_numpy(lines.valid))
        if not (drift := (features - exact).abs().max().item()) <= _FEATURE_TOLERANCE:
            return drift
        expected = model.from_features(features).softmax(1).numpy()
    return float(np.abs(found - expected).max())


def graph_features(graph: onnx.ModelProto, values: np.ndarray, valid: np.ndarray) -> torch.Tensor:
    """The graph's own projection of a scene: (1, features, lines, samples)."""
    tapped = copy.deepcopy(graph)
    tapped.graph.value_info.append(
        onnx.helper.make_tensor_value_info(FEATURES, onnx.TensorProto.FLOAT, [None] * 4)
    )
    front = onnx.utils.Extractor(tapped).extract_model([LINES, VALID], [FEATURES])
    feeds = {LINES: values, VALID: valid.astype(np.float32)}
    return torch.from_numpy(open_session(front.SerializeToString(), 1).run(None, feeds)[0])
