"""A user's model as ONNX Runtime runs it, before anything is done to it."""

import math
from pathlib import Path

import numpy as np
import onnx
from onnx import helper

from edgehsi.errors import EdgeHSIError, InputError, listing, shortened
from edgehsi.runtime import machine
from edgehsi.runtime.backends.onnx_runtime import open_session
from edgehsi.sharing.builder import every_node
from edgehsi.sharing.graph import ML_DOMAIN

Outputs = dict[str, np.ndarray]
DeclaredShape = tuple[int | None, ...]  # without the batch; None is an axis of any length

_DOMAINS = ("", "ai.onnx", ML_DOMAIN)
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16)


class OnnxModel:
    """A model with one input of floats.

    Attributes:
        source: What messages call it.
        shape: That of one pixel's input, if the model states it.
        outputs: The names of its own outputs.
    """

    def __init__(self, source: Path | str, proto: onnx.ModelProto) -> None:
        self.source = source
        self.proto = proto
        self._check_operators()
        self._drop_weights_from_inputs()
        self._drop_dictionaries()
        self.input = self._only_input()
        kind = self.input.type.tensor_type
        self.dtype = helper.tensor_dtype_to_np_dtype(kind.elem_type)
        self.shape = _declared_shape(self.input)
        self.outputs = [value.name for value in proto.graph.output]
        self._open()

    @property
    def parameters(self) -> int:
        floats = (t for t in self.proto.graph.initializer if t.data_type in _FLOATS)
        return sum(math.prod(tensor.dims) for tensor in floats)

    def run(self, inputs: np.ndarray) -> Outputs:
        """One batch, in the model's own layout. It raises whatever ONNX Runtime does."""
        names = [value.name for value in self.proto.graph.output]
        found = self._session.run(names, {self.input.name: inputs.astype(self.dtype, order="C")})
        arrays = [np.asarray(each) for each in found]
        if len(inputs) == 1:  # a squeeze() takes the batch's axis too
            arrays = [each if each.shape[:1] == (1,) else each[None] for each in arrays]
        return dict(zip(names, arrays, strict=True))

    def expose(self, name: str) -> None:
        """Make `run` give an inner tensor too."""
        self.proto.graph.output.append(onnx.ValueInfoProto(name=name))
        self._open()

    def producer(self, name: str) -> onnx.NodeProto | None:
        return next((node for node in self.proto.graph.node if name in node.output), None)

    def _open(self) -> None:
        try:
            self._session = open_session(self.proto.SerializeToString(), machine.cores())
        except EdgeHSIError:
            raise
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise InputError(
                f"{self.source}: ONNX Runtime cannot load it ({shortened(str(error), 240)}). "
                "Export it again in float32, at opset 17."
            ) from None

    def _check_operators(self) -> None:
        unknown = {
            f"{node.domain}.{node.op_type}".lstrip("."): None
            for node in every_node(self.proto.graph)
            if node.domain not in _DOMAINS
            or not onnx.defs.has(node.op_type, ML_DOMAIN if node.domain == ML_DOMAIN else "")
        }
        if unknown:
            raise InputError(
                f"{self.source}: has the unknown operator {listing(unknown)}, which is no part of "
                "ONNX. Export it again with standard operators, and before any optimiser has run."
            )

    def _drop_weights_from_inputs(self) -> None:
        """Old exporters list every weight as an input that may be overridden."""
        graph = self.proto.graph
        weights = {tensor.name for tensor in graph.initializer}
        for value in [value for value in graph.input if value.name in weights]:
            graph.input.remove(value)
        self.proto.ir_version = max(self.proto.ir_version, 4)  # the first that allows this

    def _drop_dictionaries(self) -> None:
        """skl2onnx ends in a ZipMap, which only puts each pixel's probabilities in a dictionary."""
        graph = self.proto.graph
        for node in graph.node:
            if node.op_type == "ZipMap":
                node.CopyFrom(helper.make_node("Identity", node.input, node.output, node.name))
        for value in (*graph.output, *graph.value_info):
            if value.type.HasField("sequence_type"):
                value.ClearField("type")

    def _only_input(self) -> onnx.ValueInfoProto:
        inputs = self.proto.graph.input
        if len(inputs) != 1:
            raise InputError(
                f"{self.source}: has {len(inputs)} inputs ({listing(v.name for v in inputs)}), and "
                "a stream has only the camera's lines. Wrap it in a model that takes one patch "
                "and makes the others from that."
            )
        if inputs[0].type.tensor_type.elem_type not in _FLOATS:
            raise InputError(
                f"{self.source}: its input is not a tensor of floats, as corrected lines are. "
                "Export it again with a float32 input."
            )
        return inputs[0]


def _declared_shape(value: onnx.ValueInfoProto) -> DeclaredShape | None:
    kind = value.type.tensor_type
    if not kind.HasField("shape"):
        return None
    return tuple(axis.dim_value if axis.dim_value > 0 else None for axis in kind.shape.dim[1:])
