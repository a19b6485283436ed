"""Whether TensorRT will take a graph: by its documented limits, and by NVIDIA's own parser.

The operator table is the part of the ONNX parser's support matrix that classifiers use.
"""

import importlib.util
import json
import logging
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

VERSIONS = ("8.6", "10", "11")

_NEWEST_OPSET = {"8.6": 17, "10": 20, "11": 20}
_OPERATORS = set(
    """Abs Acos Acosh Add And ArgMax ArgMin Asin Asinh Atan Atanh AveragePool BatchNormalization
    Cast Ceil Celu Clip Concat Constant ConstantOfShape Conv ConvTranspose Cos Cosh DepthToSpace
    DequantizeLinear Div Dropout Einsum Elu Equal Erf Exp Expand EyeLike Flatten Floor Gather
    GatherElements GatherND Gemm GlobalAveragePool GlobalLpPool GlobalMaxPool Greater
    GreaterOrEqual GRU HardSigmoid HardSwish Identity InstanceNormalization IsNaN
    LayerNormalization LeakyRelu Less LessOrEqual Log LogSoftmax LpNormalization LpPool LRN LSTM
    MatMul Max MaxPool Mean Min Mod Mul Neg Not Or Pad Pow PRelu QuantizeLinear Range Reciprocal
    ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd
    ReduceSum ReduceSumSquare Relu Reshape Resize RNN Round ScatterElements ScatterND Selu Shape
    Sigmoid Sign Sin Sinh Size Slice Softmax Softplus Softsign SpaceToDepth Split Sqrt Squeeze Sub
    Sum Tan Tanh ThresholdedRelu Tile TopK Transpose Trilu Unsqueeze Where Xor""".split()  # noqa: SIM905
)
_OPERATORS_SINCE_10 = {"Gelu"}
_SEQUENTIAL = {"Loop", "Scan", "If", "CumSum"}
_TYPES = {TensorProto.FLOAT, TensorProto.FLOAT16, TensorProto.DOUBLE, TensorProto.BOOL}
_TYPES |= {TensorProto.INT8, TensorProto.INT32, TensorProto.INT64}
_AXES_INPUT = {"Slice": 3, "Squeeze": 1, "Unsqueeze": 1, "ReduceSum": 1}  # which input is axes
_INT32 = np.iinfo(np.int32)

Problems = Iterator[tuple[str, tuple[str, ...]]]  # each with the versions that it breaks


@dataclass(frozen=True)
class Violation:
    """A TensorRT limit that one node of a graph breaks, and the versions that have it."""

    node: str
    problem: str
    versions: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.node}: {self.problem} (TensorRT {', '.join(self.versions)})"


def check_rules(model: onnx.ModelProto) -> list[Violation]:
    """Every way in which the graph is outside what TensorRT 8.6, 10 and 11 take."""
    opset = max(entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx"))
    too_old = tuple(version for version in VERSIONS if opset > _NEWEST_OPSET[version])
    violations = [Violation("the graph", f"opset {opset} is too new", too_old)] if too_old else []
    graph = _TensorIndex(model)
    for node in model.graph.node:
        for rule in (_operator, _types, _arguments, _quantisation):
            name = f"{node.op_type} node '{node.name or node.output[0]}'"
            violations += [Violation(name, *found) for found in rule(node, graph)]
    return violations


class _TensorIndex:
    """Looks up an ONNX graph's tensors by name: type, rank, constant value and producing node."""

    def __init__(self, model: onnx.ModelProto) -> None:
        graph = onnx.shape_inference.infer_shapes(model).graph
        described = [*graph.input, *graph.value_info, *graph.output]
        self.boundary = {value.name for value in (*graph.input, *graph.output)}
        self.types = {value.name: value.type.tensor_type.elem_type for value in described}
        self.types |= {tensor.name: tensor.data_type for tensor in graph.initializer}
        self.ranks = {value.name: len(value.type.tensor_type.shape.dim) for value in described}
        self.constants = {
            tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer
        }
        self.producers = {name: node for node in graph.node for name in node.output}
        for node in graph.node:
            if node.op_type == "Constant" and node.attribute[0].name == "value":
                self.constants[node.output[0]] = numpy_helper.to_array(node.attribute[0].t)

    def unquantised(self, name: str) -> str:
        """The tensor from before any QuantizeLinear and DequantizeLinear."""
        while name in self.producers and self.producers[name].op_type.endswith("uantizeLinear"):
            name = self.producers[name].input[0]
        return name


def _attribute(node: onnx.NodeProto, name: str, default: int) -> int:
    return next((helper.get_attribute_value(a) for a in node.attribute if a.name == name), default)


def _operator(node: onnx.NodeProto, _: _TensorIndex) -> Problems:
    if node.op_type in _SEQUENTIAL:
        yield "runs sequentially, and is not allowed in a step graph", VERSIONS
    elif node.domain in ("", "ai.onnx") and node.op_type in _OPERATORS_SINCE_10:
        yield "needs version 10", ("8.6",)
    elif node.domain not in ("", "ai.onnx") or node.op_type not in _OPERATORS:
        yield "is not a supported operator", VERSIONS


def _types(node: onnx.NodeProto, graph: _TensorIndex) -> Problems:
    for name in (*node.input, *node.output):
        kind = graph.types.get(name) or TensorProto.FLOAT
        at_edge = name in graph.boundary and node.op_type in ("Cast", "Identity")
        if kind == TensorProto.UINT8 and not at_edge:
            yield f"'{name}' is uint8, which may only be cast at the graph's boundary", VERSIONS
        elif kind not in _TYPES and kind != TensorProto.UINT8:
            yield f"'{name}' has the type {TensorProto.DataType.Name(kind).lower()}", VERSIONS
        # A Slice's ends are clamped, so there the narrowing is harmless.
        if kind == TensorProto.INT64 and name in graph.constants and node.op_type != "Slice":
            values = graph.constants[name]
            if ((values < _INT32.min) | (values > _INT32.max)).any():
                yield f"'{name}' does not fit the int32 that it is narrowed to", ("8.6",)


def _arguments(node: onnx.NodeProto, graph: _TensorIndex) -> Problems:
    kind = node.op_type
    inputs = [*node.input, "", "", "", ""]
    if kind.startswith("Gather") and (graph.constants.get(inputs[1], np.zeros(1)) < 0).any():
        yield "has a negative index", VERSIONS
    if kind in ("ArgMax", "ArgMin", "TopK"):
        axis = _attribute(node, "axis", -1 if kind == "TopK" else 0)
        if (-axis if axis < 0 else graph.ranks.get(inputs[0], 0) - axis) > 4:
            yield "works on an axis that is not one of the last four", VERSIONS
    if kind in _AXES_INPUT and (axes := inputs[_AXES_INPUT[kind]]) and axes not in graph.constants:
        yield "has axes that are not constant", VERSIONS
    if kind in ("Conv", "ConvTranspose") and graph.unquantised(inputs[1]) not in graph.constants:
        yield "has weights that are not constant", VERSIONS
    if kind == "Einsum":
        terms = str(_attribute(node, "equation", 0)).strip("b'").partition("->")[0].split(",")
        if len(terms) > 2 or any("." in term or len(set(term)) < len(term) for term in terms):
            yield "has an ellipsis, a diagonal or more than two inputs", ("8.6",)
    if kind in ("Conv", "Gemm") and graph.unquantised(inputs[2]) != inputs[2]:
        yield "has a quantised bias, which must stay float", VERSIONS


def _quantisation(node: onnx.NodeProto, graph: _TensorIndex) -> Problems:
    if node.op_type in ("Conv", "Gemm"):
        weights = graph.producers.get(node.input[1])
        if weights and weights.op_type == "DequantizeLinear":
            outputs = 0 if node.op_type == "Conv" or _attribute(node, "transB", 0) else 1
            per_channel = graph.constants.get(weights.input[1], np.ones(1)).size > 1
            if per_channel and _attribute(weights, "axis", 1) != outputs:
                yield "has weights that are not scaled by output channel", VERSIONS
    if node.op_type not in ("QuantizeLinear", "DequantizeLinear"):
        return
    scale, zero = (graph.constants.get(name) for name in [*node.input, ""][1:3])
    if scale is None or not (np.isfinite(scale) & (scale > 0)).all():
        yield "needs a constant, positive scale", VERSIONS
    elif scale.size > 1 and graph.unquantised(node.input[0]) not in graph.constants:
        yield "scales an activation by channel, not by tensor", VERSIONS
    if zero is None or zero.dtype != np.int8 or zero.any():
        yield "needs an explicit int8 zero point of 0", VERSIONS


log = logging.getLogger(__name__)

# In a process of its own: it may crash on a strange graph, or clash with a real TensorRT.
_PROGRAM = """
import json, sys
from edgehsi.runtime.backends.nvidia import load_rtx
print("\\n" + json.dumps(load_rtx().parse(sys.stdin.buffer.read()).errors))
"""


def tensorrt_problems(model: onnx.ModelProto) -> tuple[str, ...]:
    """What the documented rules find wrong with a graph, and then what the real parser does."""
    return tuple(dict.fromkeys([*map(str, check_rules(model)), *(parser_errors(model) or ())]))


def parser_errors(model: onnx.ModelProto) -> list[str] | None:
    """The parser's errors, or None if it is not installed or could not be run."""
    if not importlib.util.find_spec("tensorrt_rtx_bindings"):
        return None
    command = [sys.executable, "-c", _PROGRAM]
    done = subprocess.run(command, input=model.SerializeToString(), capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        log.warning("TensorRT-RTX's parser did not run (%s).", cause or f"status {done.returncode}")
        return None
    if not (errors := json.loads(done.stdout.splitlines()[-1])):
        log.info("TensorRT-RTX's parser takes the graph.")
    return [f"{' '.join(error.split())} (TensorRT-RTX's parser)" for error in errors]
