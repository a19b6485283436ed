"""Tracing a step into an ONNX graph, and tidying what the tracer leaves."""

from collections.abc import Sequence
from typing import Any

import onnx
import torch
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from edgehsi.export.step import Step
from edgehsi.formats.artefacts.manifest import StateSpec
from edgehsi.models.tracing import OPSET, onnx_bytes
from edgehsi.runtime.backends.base import LINES, SHARED, SUMS, VALID

FEATURES = "features"


def trace(
    module: torch.nn.Module,
    example: tuple[torch.Tensor, ...],
    inputs: dict[str, Sequence[int | str]],
    outputs: dict[str, Sequence[int | str]],
) -> onnx.ModelProto:
    """Export at opset 17. In the shapes, a name marks an axis whose size is free."""
    shapes = inputs | outputs
    free = {
        name: {axis: size for axis, size in enumerate(shape) if isinstance(size, str)}
        for name, shape in shapes.items()
    }
    names = {"input_names": list(inputs), "output_names": list(outputs)}
    model = onnx.load_from_string(onnx_bytes(module, example, dynamic_axes=free, **names))
    for value in model.graph.output:  # the tracer forgets the sizes that it could not prove
        stated = helper.make_tensor_value_info(
            value.name, value.type.tensor_type.elem_type, shapes[value.name]
        )
        value.CopyFrom(stated)
    _fold_constants(model)
    return model


def step_graph(step: Step, states: Sequence[StateSpec], classes: int) -> onnx.ModelProto:
    """The step graph, for any block size and line width."""
    features, bands = step.projection.features, step.projection.weight.shape[1]
    lines, samples = 3, 7  # any sizes will do that are not 1, which the tracer treats specially
    example = (torch.zeros(lines, bands, samples), torch.ones(lines, samples))
    past = (torch.from_numpy(state.initial(samples)) for state in states)
    shapes: dict[StateSpec, Any] = {s: [*s.shape(0)[:3], s.width_name] for s in states}
    plane, depth = ["block", "samples"], ["block", classes, "samples"]
    given: dict[str, Any] = {LINES: ["block", bands, "samples"], VALID: plane}
    answers: dict[str, Any] = {"labels": plane, "confidence": plane, "probabilities": depth}
    if step.has_novelty:
        answers["novelty"] = plane
    named: dict[str, Any] = {FEATURES: [1, features, *plane]}
    if step.row_head:
        named |= {SHARED: ["tokens", "rows", "columns"], SUMS: ["terms", "tokens", *plane]}
    model = trace(
        step,
        (*example, *past),
        given | {state.name: shapes[state] for state in states},
        answers | {state.output: shapes[state] for state in states} | named,
    )
    del model.graph.output[-len(named) :]  # they keep their names, so that it can be cut there
    helper.set_model_props(model, {"margins": str([state.margin for state in states])})
    onnx.checker.check_model(model)
    return model


def _fold_constants(model: onnx.ModelProto) -> None:
    """Compute whatever depends on no input, and store each distinct constant once.

    TensorRT wants weights, pads and axes as initializers, and a head's chunks repeat them all.
    """
    graph = model.graph
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    outputs, nodes = {value.name for value in graph.output}, []
    for node in graph.node:
        feeds = {name: constants.get(name) for name in node.input if name}
        fixed = all(value is not None for value in feeds.values()) and not outputs & {*node.output}
        if fixed and not any(attribute.HasField("g") for attribute in node.attribute):
            values: Any = ReferenceEvaluator(node, opsets={"": OPSET}).run(None, feeds)
            constants.update(zip(node.output, values, strict=True))
        else:
            nodes.append(node)
    first: dict[object, str] = {}
    names = {}
    for node in nodes:
        for position, name in enumerate(node.input):
            if name in constants:
                if name not in names:
                    value = constants[name]
                    names[name] = first.setdefault(
                        (value.dtype, value.shape, value.tobytes()), name
                    )
                node.input[position] = names[name]
    tensors = [numpy_helper.from_array(constants[name], name) for name in first.values()]
    model.graph.CopyFrom(helper.make_graph(nodes, "step", graph.input, graph.output, tensors))
