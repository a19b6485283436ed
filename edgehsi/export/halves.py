"""Cutting a step graph into the parts that the CPU runs separately."""

from pathlib import Path

import onnx
from onnx import helper

from edgehsi.formats.artefacts.bundle import store
from edgehsi.formats.artefacts.manifest import StoredFile
from edgehsi.runtime.backends.base import LINES, PROJECTED, StepOutput
from edgehsi.runtime.backends.onnx_runtime import LIGHT_MACS


def store_halves(
    folder: Path, stem: str, model: onnx.ModelProto, macs_per_pixel: int
) -> tuple[StoredFile, StoredFile] | None:
    """Store the projection and the rest as two graphs, if the model is light enough to gain.

    They then run on two cores at once. A separate novelty model reads the lines a second time, so
    a graph that has one cannot be cut.
    """
    has_novelty_model = any(node.name.startswith("/novelty/") for node in model.graph.node)
    if macs_per_pixel > LIGHT_MACS or has_novelty_model:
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


def _halves(model: onnx.ModelProto) -> tuple[onnx.ModelProto, onnx.ModelProto]:
    """The step graph, cut after the projection's product: the part that needs no state."""
    graph, parts = model.graph, onnx.ModelProto()
    parts.CopyFrom(model)
    product, kernel = next((n.output[0], n.input[1]) for n in graph.node if n.op_type == "Conv")
    features = next(tensor.dims[0] for tensor in graph.initializer if tensor.name == kernel)
    for node in parts.graph.node:
        for names in (node.input, node.output):
            names[:] = [PROJECTED if name == product else name for name in names]
    shape = ["block", features, 1, "samples"]
    parts.graph.value_info.append(
        helper.make_tensor_value_info(PROJECTED, onnx.TensorProto.FLOAT, shape)
    )
    others = [value.name for value in graph.input if value.name != LINES]
    extractor = onnx.utils.Extractor(parts)
    back = extractor.extract_model([PROJECTED, *others], [value.name for value in graph.output])
    back.metadata_props.extend(model.metadata_props)
    return extractor.extract_model([LINES], [PROJECTED]), back
