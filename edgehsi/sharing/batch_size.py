"""Finding whether a model takes any number of patches at a time, or only one number."""

from collections.abc import Callable, Iterator

import numpy as np
import onnx
from onnx import numpy_helper

from edgehsi.sharing.graph import UnsupportedError

_LARGEST = 4096


def fixed_batch(
    model: onnx.ModelProto, run: Callable[[int], dict[str, np.ndarray]]
) -> tuple[int | None, dict[str, np.ndarray]]:
    """The only size that works, or None for any; and what `run` gave for a size that works.

    An input that is declared free may not be. If no size works, the error's cause is the model's
    own most telling error, if it raised any.
    """
    errors: list[Exception] = []

    def trial(size: int) -> dict[str, np.ndarray] | None:
        try:
            outputs = run(size)
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            errors.append(error)
            return None
        return outputs if any(each.shape[:1] == (size,) for each in outputs.values()) else None

    if trial(2) and (outputs := trial(3)):
        return None, outputs
    for size in dict.fromkeys([1, 2, 3, *_sizes_written_in(model.graph)]):
        if 0 < size <= _LARGEST and (outputs := trial(size)):
            return size, outputs
    # That a fixed batch is not the size tried says nothing of what is wrong.
    errors.sort(key=lambda error: "invalid dimensions for input" in str(error))
    raise UnsupportedError("it runs on no batch") from (errors[0] if errors else None)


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
