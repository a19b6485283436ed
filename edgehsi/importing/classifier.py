"""Wrapping a user's graph so that it has the input and outputs that the compiler takes."""

import numpy as np
from onnx import TensorProto, helper

from edgehsi.errors import InputError
from edgehsi.importing.brought import BroughtModel
from edgehsi.importing.outputs import OutputReading
from edgehsi.sharing.builder import GraphBuilder, renamed
from edgehsi.sharing.forms import Classifier
from edgehsi.sharing.graph import LABELS, ML_DOMAIN, PATCHES, PROBABILITIES, UnsupportedError
from edgehsi.sharing.opsets import at_step_opset

_PREFIX = "model/"  # keeps the user's names apart from ours
_LABEL_ENCODER_OPSET = 2


def as_classifier(model: BroughtModel, reading: OutputReading, examples: np.ndarray) -> Classifier:
    try:
        source = at_step_opset(model.onnx.proto)
    except UnsupportedError as error:
        raise InputError(
            f"{model.onnx.source}: {error}, and a bundle is at opset 17, the newest that TensorRT "
            "8.6 reads. Export it again at opset 17."
        ) from None
    builder = GraphBuilder("import_")
    layout = model.layout
    x = builder.add("Transpose", PATCHES, perm=layout.permutation)
    x = builder.add("Reshape", x, [-1, *layout.shape])
    x = builder.add("Cast", x, to=model.onnx.input.type.tensor_type.elem_type)
    graph = renamed(source.graph, _PREFIX, {model.onnx.input.name: x})
    builder.nodes += graph.node
    builder.initializers += graph.initializer
    reading.write(builder, _PREFIX)

    pixels = model.batch or "pixels"
    shape = [pixels, layout.features, layout.patch, layout.patch]
    inputs = [helper.make_tensor_value_info(PATCHES, TensorProto.FLOAT, shape)]
    outputs = [
        helper.make_tensor_value_info(PROBABILITIES, TensorProto.FLOAT, [pixels, reading.classes])
    ]
    if reading.own_labels:
        outputs.append(helper.make_tensor_value_info(LABELS, TensorProto.INT64, [pixels]))
    wrapped = helper.make_graph(builder.nodes, "classifier", inputs, outputs, builder.initializers)
    source.graph.CopyFrom(wrapped)
    for opset in source.opset_import:
        if opset.domain == ML_DOMAIN:
            opset.version = max(opset.version, _LABEL_ENCODER_OPSET)
    return Classifier(source, model.batch, reading.classes, examples)
