"""Finding whether a model takes any number of patches at a time, or only one number."""

from collections.abc import Callable, Iterator

import onnx
from onnx import numpy_helper

from edgehsi.sharing.graph import UnsupportedError

_LARGEST = 4096


def fixed_batch(model: onnx.ModelProto, works: Callable[[int], bool]) -> int | None:
    """The only size that `works`, or None for any. An input that is declared free may not be."""
    if works(2) and works(3):
        return None
    for size in dict.fromkeys([1, 2, 3, *_sizes_written_in(model.graph)]):
        if 0 < size <= _LARGEST and works(size):
            return size
    raise UnsupportedError("it runs on no batch")


def _sizes_written_in(graph: onnx.GraphProto) -> Iterator[int]:
    """The first axis of its inputs, and of the shapes that it reshapes to."""
    for value in graph.input:
        yield from (axis.dim_value for axis in value.type.tensor_type.shape.dim[:1])
    constants = {tensor.name: tensor for tensor in graph.initializer}
    for node in graph.node:
        if node.op_type == "Constant" and node.attribute[0].name == "value":
            constants[node.output[0]] = node.attribute[0].t
        elif node.op_type == "Reshape" and node.input[-1] in constants:
            yield from numpy_helper.to_array(constants[node.input[-1]]).ravel()[:1].tolist()
