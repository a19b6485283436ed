"""Bringing a model of any opset to the one that step graphs have."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper, version_converter

from edgehsi.models.tracing import OPSET
from edgehsi.sharing.builder import GraphBuilder, attributes_of, every_node, subgraphs
from edgehsi.sharing.graph import UnsupportedError

IR_VERSION = 8  # that of the opset, which the oldest ONNX Runtime that we support reads

_STANDARD = ("", "ai.onnx")


def at_step_opset(model: onnx.ModelProto) -> onnx.ModelProto:
    """The same model at `OPSET`. ONNX's own converter goes up, and lacks most ways down."""
    version = max((o.version for o in model.opset_import if o.domain in _STANDARD), default=OPSET)
    converted = onnx.ModelProto()
    converted.CopyFrom(model)
    converted.ir_version = max(converted.ir_version, IR_VERSION)
    if version < OPSET:
        try:
            converted = version_converter.convert_version(converted, OPSET)
        except (RuntimeError, version_converter.ConvertError, onnx.shape_inference.InferenceError):
            raise UnsupportedError(f"its opset, {version}, cannot be converted") from None
    elif version > OPSET:
        _Downgrade(converted.graph, version, {}, 0).run()
    used = {node.domain for node in every_node(converted.graph)} - set(_STANDARD)
    others = {o.domain: o.version for o in model.opset_import if o.domain in used}
    del converted.opset_import[:]
    for domain, number in ({"": OPSET} | others).items():
        converted.opset_import.append(helper.make_opsetid(domain, number))
    converted.ir_version = IR_VERSION
    return converted


class _Downgrade:
    """Rewrites, in place, the nodes of a graph whose operators have changed since `OPSET`."""

    def __init__(
        self, graph: onnx.GraphProto, version: int, outer: dict[str, Any], depth: int
    ) -> None:
        """`outer` are the constants of the graphs around it, of which there are `depth`."""
        self._graph = graph
        self._version = version
        self._depth = depth
        self.builder = GraphBuilder(f"opset_{depth}_")
        self._constants = outer | {tensor.name: tensor for tensor in graph.initializer}
        for node in graph.node:
            if node.op_type == "Constant":
                self._constants[node.output[0]] = helper.get_attribute_value(node.attribute[0])

    def run(self) -> None:
        for node in self._graph.node:
            for inner in subgraphs(node):
                _Downgrade(inner, self._version, self._constants, self._depth + 1).run()
            first = len(self.builder.nodes)
            if node.domain not in _STANDARD:
                self.builder.nodes.append(node)
            elif node.op_type.startswith("Reduce") and node.op_type != "ReduceSum":
                _reduction(self, node, attributes_of(node))
            else:
                _REWRITES.get(node.op_type, _unchanged)(self, node, attributes_of(node))
            for position, made in enumerate(self.builder.nodes[first:]):
                made.name = f"{node.name}.{position}" if position else node.name
        nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in self.builder.nodes]
        del self._graph.node[:]
        self._graph.node.extend(nodes)
        self._graph.initializer.extend(self.builder.initializers)

    def integers(self, node: onnx.NodeProto, position: int) -> list[int] | None:
        """An optional input that must be constant."""
        if len(node.input) <= position or not node.input[position]:
            return None
        if (value := self._constants.get(node.input[position])) is None:
            raise self.refusal(node)
        array = numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else value
        return np.ravel(array).tolist()

    def defaults(self, node: onnx.NodeProto) -> dict[str, Any]:
        attributes = onnx.defs.get_schema(node.op_type, self._version).attributes
        defaults = {name: each.default_value for name, each in attributes.items()}
        return {name: helper.get_attribute_value(d) for name, d in defaults.items() if d.type}

    def refusal(self, node: onnx.NodeProto) -> UnsupportedError:
        return UnsupportedError(f"its {node.op_type} needs opset {self._version}")


def _unchanged(pass_: _Downgrade, node: onnx.NodeProto, attributes: dict[str, Any]) -> None:
    """Most operators only gained types, or attributes whose defaults are the old behaviour."""
    if not onnx.defs.has(node.op_type, OPSET):
        raise pass_.refusal(node)
    schema = onnx.defs.get_schema(node.op_type, OPSET)
    defaults = pass_.defaults(node)
    if set(attributes.get("dilations", ())) == {1}:
        del attributes["dilations"]
    for name in set(attributes) - set(schema.attributes):
        if attributes.pop(name) != defaults.get(name):
            raise pass_.refusal(node)
    if any(node.input[schema.max_input :]):
        raise pass_.refusal(node)
    pass_.builder.add_node(node.op_type, node.input[: schema.max_input], node.output, attributes)


def _reduction(pass_: _Downgrade, node: onnx.NodeProto, attributes: dict[str, Any]) -> None:
    """The axes became an input."""
    axes = pass_.integers(node, 1) or None
    if attributes.pop("noop_with_empty_axes", 0) and not axes:
        pass_.builder.add("Identity", node.input[0], output=node.output[0])
    else:
        pass_.builder.add(
            node.op_type, node.input[0], output=node.output[0], axes=axes, **attributes
        )


def _split(pass_: _Downgrade, node: onnx.NodeProto, attributes: dict[str, Any]) -> None:
    """With `num_outputs`, the last part may be the shortest."""
    if not (parts := attributes.pop("num_outputs", 0)):
        return _unchanged(pass_, node, attributes)
    add = pass_.builder.add
    axis = attributes.get("axis", 0)
    length = add("Gather", add("Shape", node.input[0]), [axis])
    part = add("Div", add("Add", length, parts - 1), parts)
    for n, output in enumerate(node.output):
        start, end = add("Mul", part, n), add("Mul", part, n + 1)
        add("Slice", node.input[0], start, end, [axis], output=output)


def _gelu(pass_: _Downgrade, node: onnx.NodeProto, attributes: dict[str, Any]) -> None:
    add = pass_.builder.add
    x = node.input[0]
    if attributes.get("approximate") == b"tanh":
        cubic = add("Add", x, add("Mul", add("Pow", x, 3.0), 0.044715))
        gate = add("Tanh", add("Mul", cubic, math.sqrt(2 / math.pi)))
    else:
        gate = add("Erf", add("Div", x, math.sqrt(2)))
    add("Mul", add("Mul", x, add("Add", gate, 1.0)), 0.5, output=node.output[0])


def _mish(pass_: _Downgrade, node: onnx.NodeProto, _: dict[str, Any]) -> None:
    add = pass_.builder.add
    x = node.input[0]
    add("Mul", x, add("Tanh", add("Softplus", x)), output=node.output[0])


_REWRITES: dict[str, Callable[[_Downgrade, onnx.NodeProto, dict[str, Any]], None]] = {
    "Gelu": _gelu,
    "Mish": _mish,
    "Split": _split,
}
