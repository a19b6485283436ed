"""Writing the nodes of one patch for any number of pixels, whatever batch the file was made for."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from edgehsi.sharing.builder import TO_THE_END, GraphBuilder, Operand
from edgehsi.sharing.graph import (
    ELEMENTWISE,
    ML_DOMAIN,
    RECURRENT,
    Node,
    PatchGraph,
    Shape,
    UnsupportedError,
)
from edgehsi.sharing.rules import movement

# These treat the entries of their first axis apart, so more pixels simply lengthen it.
_BY_FIRST_AXIS = (
    *("ConvTranspose", "AveragePool", "MaxPool", "LpPool", "LRN"),
    *("GlobalAveragePool", "GlobalMaxPool", "BatchNormalization", "InstanceNormalization"),
)
_ALONG_AN_AXIS = (
    *("ArgMax", "ArgMin", "Hardmax", "LogSoftmax", "Softmax", "TopK"),
    *("LayerNormalization", "LpNormalization"),
)


class BatchWriter:
    """Writes a head's nodes, with the pixels as the first axis of every varying tensor.

    A tensor is held in any shape that has its values in order, pixel after pixel, and is reshaped
    only when a node needs another. Where a patch's tensor begins with an axis of 1, as it nearly
    always does, the pixels take that axis, and the node is the user's own.
    """

    def __init__(self, builder: GraphBuilder, graph: PatchGraph) -> None:
        self.builder = builder
        self.graph = graph
        self._layers = graph.layers()
        self._held: dict[str, tuple[str, Shape | None]] = {}

    def write(self, nodes: Sequence[Node], inputs: Mapping[str, str]) -> list[str]:
        """Add the nodes, given the tensors of the others that they read. Gives the outputs."""
        self._held = {name: (tensor, None) for name, tensor in inputs.items()}
        for node in nodes:
            layer = self._layers[next(filter(None, node.outputs))]
            with self.builder.scope(layer and f"head/{layer}"):
                try:
                    _rule_for(node, self.graph)(self, node)
                except UnsupportedError as error:
                    raise UnsupportedError(f"{node}: {error}") from None
        return [self.view(name, self.graph.shapes[name][1:]) for name in self.graph.outputs]

    def view(self, name: str, shape: Sequence[int]) -> str:
        """A tensor as (-1, *shape). A constant is repeated for each pixel."""
        if name in self.graph.constants:
            varying, _ = next(iter(self._held.values()))
            pixels = self.builder.size(varying, 0)
            sizes = self.builder.add("Concat", pixels, [1] * len(shape), axis=0)
            return self.builder.add("Expand", self.graph.constants[name].reshape(1, *shape), sizes)
        tensor, held = self._held[name]
        if held == tuple(shape):
            return tensor
        return self.builder.add("Reshape", tensor, [-1, *shape])

    def hold(self, name: str, tensor: str, shape: Sequence[int] | None = None) -> None:
        """Note which tensor has a node's output, and its shape after the first axis if known."""
        self._held[name] = tensor, None if shape is None else tuple(shape)

    def alias(self, name: str, source: str) -> None:
        self._held[name] = self._held[source]

    def added_axes(self, node: Node, axes: Sequence[int] = ()) -> int:
        """0 if the pixels can take the first axis of a node that works along `axes`, or else 1."""
        shapes = [self.graph.shapes[name] for name in (node.inputs[0], node.outputs[0])]
        return int(0 in axes or any(shape[:1] != (1,) for shape in shapes))

    def batched(self, name: str, added: int) -> str:
        return self.view(name, self.graph.shapes[name][1 - added :])

    def add(self, node: Node, inputs: Sequence[Operand], added: int, **changes: Any) -> None:
        """Add the node itself, on these inputs and with some attributes changed."""
        wanted = [None if name else "" for name in node.outputs]
        attributes = node.attributes | changes
        tensors = self.builder.add_node(node.op, inputs, wanted, attributes, node.domain)
        for name, tensor in zip(node.outputs, tensors, strict=True):
            if name:
                self.hold(name, tensor, self.graph.shapes[name][1 - added :])

    def settings(self, node: Node) -> list[Operand]:
        """The inputs after the first, which must be constant."""
        return [name and self.graph.constant(name) for name in node.inputs[1:]]


def _reshape(writer: BatchWriter, node: Node) -> None:
    writer.alias(node.outputs[0], node.inputs[0])


def _broadcasting(writer: BatchWriter, node: Node) -> None:
    shape = writer.graph.shapes[node.outputs[0]]
    constants = writer.graph.constants
    is_one_matrix = node.op == "MatMul" and len(shape) == 2
    added = int(shape[:1] != (1,) or (is_one_matrix and node.inputs[1] not in constants))
    inputs: list[Operand] = []
    for name in node.inputs:
        if not name or name in constants:
            inputs.append(name and constants[name])
        else:
            own = writer.graph.shapes[name]
            inputs.append(writer.view(name, ((1,) * (len(shape) - len(own)) + own)[1 - added :]))
    writer.add(node, inputs, added)


def _by_first_axis(writer: BatchWriter, node: Node) -> None:
    if node.op == "MaxPool" and any(node.outputs[1:]):
        raise UnsupportedError("it gives the places of its highest values")
    writer.add(node, [writer.batched(node.inputs[0], 0), *writer.settings(node)], 0)


def _convolution(writer: BatchWriter, node: Node) -> None:
    x = writer.batched(node.inputs[0], 0)
    kernel = writer.graph.constant(node.inputs[1])
    x = writer.builder.convolve(x, kernel, *writer.settings(node)[1:], **node.attributes)
    writer.hold(node.outputs[0], x, writer.graph.shapes[node.outputs[0]][1:])


def _along_an_axis(writer: BatchWriter, node: Node) -> None:
    axis = node.attributes["axis"]
    added = writer.added_axes(node, [axis])
    inputs = [writer.batched(node.inputs[0], added), *writer.settings(node)]
    writer.add(node, inputs, added, axis=axis + added)


def _reduce(writer: BatchWriter, node: Node) -> None:
    added = writer.added_axes(node, node.attributes["axes"])
    x = writer.batched(node.inputs[0], added)
    axes = [a + added for a in node.attributes["axes"]]
    if not axes:
        writer.alias(node.outputs[0], node.inputs[0])
    elif node.op == "ReduceSum":
        writer.add(node, [x, axes], added, axes=None)
    else:
        writer.add(node, [x], added, axes=axes)


def _cumulative_sum(writer: BatchWriter, node: Node) -> None:
    axis = int(writer.graph.constant(node.inputs[1]).item())
    writer.add(node, [writer.batched(node.inputs[0], 1), axis + (axis >= 0)], 1)


def _transpose(writer: BatchWriter, node: Node) -> None:
    order = node.attributes["perm"]
    shape = writer.graph.shapes[node.inputs[0]]
    moved = [axis for axis in order if shape[axis] > 1]
    if moved == sorted(moved):
        return writer.alias(node.outputs[0], node.inputs[0])
    x = writer.view(node.inputs[0], [size for size in shape if size > 1])
    x = writer.builder.add("Transpose", x, perm=[0, *(1 + sorted(moved).index(a) for a in moved)])
    writer.hold(node.outputs[0], x, [shape[axis] for axis in moved])


def _slice(writer: BatchWriter, node: Node) -> None:
    if not (ranges := node.attributes["ranges"]):
        return writer.alias(node.outputs[0], node.inputs[0])
    added = writer.added_axes(node, list(ranges))
    starts = [kept.start for kept in ranges.values()]
    ends = [kept.stop if kept.stop >= 0 else -TO_THE_END for kept in ranges.values()]
    axes = [axis + added for axis in ranges]
    steps = [kept.step for kept in ranges.values()]
    x = writer.batched(node.inputs[0], added)
    writer.add(node, [x, starts, ends, axes, steps], added, ranges=None)


def _concat(writer: BatchWriter, node: Node) -> None:
    axis = node.attributes["axis"]
    added = writer.added_axes(node, [axis])
    filled = [name for name in node.inputs if math.prod(writer.graph.shapes[name])]
    writer.add(node, [writer.batched(name, added) for name in filled], added, axis=axis + added)


def _gather(writer: BatchWriter, node: Node) -> None:
    data, indices = node.inputs
    if data in writer.graph.constants and node.attributes["axis"] == 0:
        writer.add(node, [writer.graph.constants[data], writer.batched(indices, 1)], 1)
    else:
        _along_an_axis(writer, node)


def _gather_elements(writer: BatchWriter, node: Node) -> None:
    inputs = [writer.batched(name, 1) for name in node.inputs]
    writer.add(node, inputs, 1, axis=node.attributes["axis"] + 1)


def _pad(writer: BatchWriter, node: Node) -> None:
    pads = writer.graph.constant(node.inputs[1]).reshape(2, -1)
    added = writer.added_axes(node)
    x = writer.batched(node.inputs[0], added)
    value = writer.graph.constant(node.inputs[2])
    writer.add(node, [x, np.pad(pads, ((0, 0), (added, 0))).ravel(), value], added)


def _expand(writer: BatchWriter, node: Node) -> None:
    own = writer.graph.shapes[node.inputs[0]]
    shape = writer.graph.shapes[node.outputs[0]]
    x = writer.view(node.inputs[0], (1,) * (len(shape) - len(own)) + own)
    writer.add(node, [x, [1, *shape]], 1)


def _resize(writer: BatchWriter, node: Node) -> None:
    x = writer.batched(node.inputs[0], 0)
    settings = writer.settings(node)
    if any(node.inputs[3:]):
        sizes = writer.graph.shapes[node.outputs[0]][1:]
        settings[2] = writer.builder.add("Concat", writer.builder.size(x, 0), sizes, axis=0)
    writer.add(node, [x, *settings], 0)


def _recurrent(writer: BatchWriter, node: Node) -> None:
    """Its batch is the second axis of its data and states, and the third of its first output."""
    graph = writer.graph
    add = writer.builder.add
    if node.attributes.get("layout") or any(node.inputs[4:5]):
        raise UnsupportedError("it has its batch first, or sequences of their own lengths")
    inputs: list[Operand] = []
    for position, name in enumerate(node.inputs):
        if name and position in (0, 5, 6):
            steps, _, width = graph.shapes[name]
            x = add("Transpose", writer.batched(name, 1), perm=[1, 0, 2, 3])
            inputs.append(add("Reshape", x, [steps, -1, width]))
        else:
            inputs.append(name and graph.constant(name))
    wanted = [None if name else "" for name in node.outputs]
    tensors = writer.builder.add_node(node.op, inputs, wanted, node.attributes)
    for name, tensor in zip(node.outputs, tensors, strict=True):
        if name:
            *outer, batch, width = graph.shapes[name]
            x = add("Reshape", tensor, [math.prod(outer), -1, batch * width])
            writer.hold(name, add("Transpose", x, perm=[1, 0, 2]))


def _any_movement(writer: BatchWriter, node: Node) -> None:
    """Whatever only moves values is one Gather from all of them."""
    parts = []
    numbers = {}
    count = 0
    for position in movement.moved_inputs(node, writer.graph):
        shape = writer.graph.shapes[node.inputs[position]]
        size = math.prod(shape)
        parts.append(writer.view(node.inputs[position], [size]))
        numbers[position] = count + np.arange(size).reshape(shape)
        count += size
    order = movement.move(node, writer.graph, numbers).ravel()
    x = writer.builder.take(writer.builder.join(parts, axis=1), order, count, axis=1)
    writer.hold(node.outputs[0], x, [len(order)])


_RULES: dict[str, Callable[[BatchWriter, Node], None]] = {
    **dict.fromkeys((*ELEMENTWISE, "MatMul"), _broadcasting),
    **dict.fromkeys(_BY_FIRST_AXIS, _by_first_axis),
    **dict.fromkeys(_ALONG_AN_AXIS, _along_an_axis),
    **dict.fromkeys(RECURRENT, _recurrent),
    "Concat": _concat,
    "Conv": _convolution,
    "CumSum": _cumulative_sum,
    "Expand": _expand,
    "Gather": _gather,
    "GatherElements": _gather_elements,
    "Pad": _pad,
    "Reshape": _reshape,
    "Resize": _resize,
    "Slice": _slice,
    "Transpose": _transpose,
}


def _rule_for(node: Node, graph: PatchGraph) -> Callable[[BatchWriter, Node], None]:
    if node.domain == ML_DOMAIN and node.op != "ArrayFeatureExtractor":
        return _by_first_axis
    if node.op.startswith("Reduce"):
        return _reduce
    if node.op in _RULES and not node.domain:
        return _RULES[node.op]
    if movement.moved_inputs(node, graph):
        return _any_movement
    raise UnsupportedError("there is no rule for that operator")
