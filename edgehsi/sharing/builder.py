"""Writing ONNX nodes, with their constants given in place."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

TO_THE_END = np.iinfo(np.int32).max  # as a Slice's end; it fits TensorRT 8's integers
_CHANNEL_MULTIPLE = 4
_FEW_CHANNELS = 8  # up to so many, there is a fast kernel for any number

# A tensor's name, or a constant. Python's integers become int64, and its floats float32.
Operand = str | np.ndarray | Sequence[int] | int | float


class GraphBuilder:
    """Collects nodes in order, and stores each distinct constant once.

    A node is named /SCOPE/..., as torch's exporter would, since `calibrate` goes by those names.
    """

    def __init__(self, prefix: str = "") -> None:
        """`prefix` keeps the tensors' names apart from another builder's."""
        self.nodes: list[onnx.NodeProto] = []
        self.initializers: list[onnx.TensorProto] = []
        self._prefix = prefix
        self._scope = ""
        self._constants: dict[object, str] = {}

    @contextmanager
    def scope(self, name: str) -> Iterator[None]:
        outer = self._scope
        self._scope = f"/{name}" if name else ""
        try:
            yield
        finally:
            self._scope = outer

    def constant(self, value: Operand) -> str:
        if isinstance(value, str):
            return value
        if not isinstance(value, np.ndarray | np.generic):
            value = np.array(value, np.float32 if isinstance(value, float) else np.int64)
        key = value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest()
        if key not in self._constants:
            self._constants[key] = name = f"{self._prefix}constant_{len(self._constants)}"
            self.initializers.append(numpy_helper.from_array(np.asarray(value), name))
        return self._constants[key]

    def add(self, op: str, *inputs: Operand, output: str | None = None, **attributes: Any) -> str:
        """Add a node with one output, and give that output's name."""
        return self.add_node(op, inputs, [output], attributes)[0]

    def add_node(
        self,
        op: str,
        inputs: Sequence[Operand],
        outputs: Sequence[str | None],
        attributes: Mapping[str, Any],
        domain: str = "",
    ) -> list[str]:
        """Add any node. An output that is None gets a new name."""
        name = f"{self._scope}/{self._prefix}{op}_{len(self.nodes)}"
        named = [f"{name}:{n}" if given is None else given for n, given in enumerate(outputs)]
        operands = [self.constant(operand) for operand in inputs]
        node = helper.make_node(op, operands, named, name, domain=domain or None, **attributes)
        self.nodes.append(node)
        return named

    def convolve(self, x: str, kernel: np.ndarray, *bias: Operand, **attributes: Any) -> str:
        """A Conv, with channels of zeros added where ONNX Runtime's fastest kernel needs them.

        With the usual 30 components, that more than doubles a 2-D convolution's speed.
        """
        missing = -kernel.shape[1] % _CHANNEL_MULTIPLE
        is_plain = kernel.ndim == 4 and attributes.get("group", 1) == 1
        if missing and is_plain and kernel.shape[1] > _FEW_CHANNELS and kernel[0, 0].size > 1:
            x = self.add("Pad", x, [0, 0, 0, 0, 0, missing, 0, 0])
            kernel = np.pad(kernel, ((0, 0), (0, missing), (0, 0), (0, 0)))
        return self.add("Conv", x, kernel, *bias, **attributes)

    def size(self, tensor: str, axis: int) -> str:
        """The length of an axis, as a tensor of shape (1,)."""
        return self.add("Gather", self.add("Shape", tensor), [axis])

    def crop(self, tensor: str, cuts: Mapping[int, tuple[int, int]]) -> str:
        """The tensor less so many entries at the start and at the end of some axes."""
        cuts = {axis: cut for axis, cut in cuts.items() if any(cut)}
        if not cuts:
            return tensor
        starts = [before for before, _ in cuts.values()]
        ends = [-after or TO_THE_END for _, after in cuts.values()]
        return self.add("Slice", tensor, starts, ends, list(cuts))

    def take(self, tensor: str, indices: np.ndarray, length: int, axis: int) -> str:
        """Some entries of an axis of that length, by the cheapest node that gives them."""
        if (np.diff(indices) == 1).all():
            return self.crop(tensor, {axis: (int(indices[0]), length - 1 - int(indices[-1]))})
        return self.add("Gather", tensor, indices.astype(np.int64), axis=axis)

    def join(self, tensors: Sequence[str], axis: int) -> str:
        return tensors[0] if len(tensors) == 1 else self.add("Concat", *tensors, axis=axis)


def subgraphs(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    """The bodies of a Loop or Scan, or the branches of an If."""
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def every_node(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    """A graph's nodes, and those of the graphs inside them."""
    for node in graph.node:
        yield node
        for inner in subgraphs(node):
            yield from every_node(inner)


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    """A node's attributes as Python values, less the empty lists, which have no type."""
    values = {each.name: helper.get_attribute_value(each) for each in node.attribute}
    return {name: value for name, value in values.items() if value != []}


def renamed(graph: onnx.GraphProto, prefix: str, kept: Mapping[str, str]) -> onnx.GraphProto:
    """A copy with `prefix` before every tensor's name, but for those that `kept` renames.

    Its nodes keep their names for messages, and lie in no scope.
    """

    def new(name: str) -> str:
        return kept.get(name, name and prefix + name)

    copy = onnx.GraphProto()
    copy.CopyFrom(graph)
    graphs = [copy, *(inner for node in every_node(copy) for inner in subgraphs(node))]
    for each in graphs:
        del each.value_info[:]
        for value in (*each.input, *each.output, *each.initializer):
            value.name = new(value.name)
        for node in each.node:
            node.input[:] = map(new, node.input)
            node.output[:] = map(new, node.output)
    return copy
