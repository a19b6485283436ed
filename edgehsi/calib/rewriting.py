"""Rewriting an FP32 ONNX graph in reduced precision.

`to_fp16` puts casts around whole modules. `to_int8` puts quantise and dequantise (Q/DQ) nodes
around the layers that have weights, in the form that each back end needs.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from edgehsi.calib.tiles import Range
from edgehsi.formats.artefacts.manifest import BackendName

_HALF_MAX = float(np.finfo(np.float16).max)
# These operators state their own output type, or take only FP32 parameters.
_FP32_OPERATORS = {"Cast", "ConstantOfShape", "EyeLike", "Range", "Resize", "Shape"}
_SMALLEST_SCALE = 1e-9  # avoids a division by zero for a tensor of zeros


def scope(node: NodeProto) -> str:
    """The path of the torch module that a node came from. It is '' at the top level."""
    modules = node.name.split("/")[1:-1]
    return "/".join(re.sub(r"_\d+$", "", module) for module in modules)


def always_float(model: ModelProto) -> set[str]:
    """The scopes that stay in FP32 at every precision.

    - The projection: raw counts reach FP16's limit, and whitening amplifies rounding.
    - A module with Floor, whose levels would shift, or with Exp, which would overflow.
    - The top level, which carries the state and computes the confidence.
    - Novelty and its parent module, which scales the confidence: the gate does not check that.
    """
    scopes = {scope(node) for node in model.graph.node}
    novelty = {name for name in scopes if "novelty" in name.split("/")}
    holders = {name.partition("/novelty")[0] for name in novelty}
    fragile = {scope(node) for node in model.graph.node if node.op_type in ("Floor", "Exp")}
    return {"", "projection"} | novelty | holders | fragile


def replace_nodes(
    model: ModelProto, nodes: Sequence[NodeProto], added: Iterable[TensorProto]
) -> ModelProto:
    """A copy of the model with other nodes, and only the constants that they use."""
    used = {name for node in nodes for name in node.input}
    old = model.graph
    result = deepcopy(model)
    constants = [tensor for tensor in (*old.initializer, *added) if tensor.name in used]
    result.graph.CopyFrom(helper.make_graph(nodes, old.name, old.input, old.output, constants))
    return result


def fp16_modules(model: ModelProto) -> list[str]:
    """The scopes that can be FP16."""
    kept = always_float(model)
    return [name for name in dict.fromkeys(map(scope, model.graph.node)) if name not in kept]


def to_fp16(model: ModelProto, chosen: Collection[str], simulate: bool = False) -> ModelProto:
    """The graph with the `chosen` modules in FP16. Its inputs and outputs stay FP32.

    ONNX Runtime computes an FP16 graph in FP32 on most CPUs, which hides what a GPU would lose.
    With `simulate`, the nodes stay FP32 and each result is rounded to FP16, overflow included.
    """
    graph = onnx.shape_inference.infer_shapes(model).graph
    builder = _Fp16Builder(graph, simulate)
    for node in graph.node:
        if scope(node) in chosen and node.op_type not in _FP32_OPERATORS:
            builder.add_in_fp16(node)
        else:
            builder.nodes.append(node)
    needed = {name for node in builder.nodes for name in node.input}
    needed |= {output.name for output in graph.output}
    kept = [node for node in builder.nodes if node.op_type != "Cast" or node.output[0] in needed]
    return replace_nodes(model, kept, builder.added)


class _Fp16Builder:
    """Collects a graph's nodes, with casts around those in FP16, and their rounded weights."""

    def __init__(self, graph: onnx.GraphProto, simulate: bool) -> None:
        described = (*graph.input, *graph.value_info, *graph.output)
        self._floats = {
            each.name for each in described if each.type.tensor_type.elem_type == TensorProto.FLOAT
        }
        self._weights = {t.name: t for t in graph.initializer if t.data_type == TensorProto.FLOAT}
        self._simulate = simulate
        self._fp16_names: dict[str, str] = {}  # by the FP32 tensor's name
        self.nodes: list[NodeProto] = []
        self.added: list[TensorProto] = []

    def add_in_fp16(self, node: NodeProto) -> None:
        """Each of its results is also given in FP32, under its old name."""
        node.input[:] = [self._as_fp16(name) for name in node.input]
        results = [name for name in node.output if name in self._floats]
        node.output[:] = [f"{name}/fp16" if name in results else name for name in node.output]
        self.nodes.append(node)
        for name in results:
            if self._simulate:
                self._round(f"{name}/fp16", name, name)
                self._fp16_names[name] = name
            else:
                self._cast(f"{name}/fp16", name, TensorProto.FLOAT)
                self._fp16_names[name] = f"{name}/fp16"

    def _as_fp16(self, name: str) -> str:
        """The name of a tensor's FP16 form, which is made only once. Integers stay as they are."""
        if name not in self._floats and name not in self._weights:
            return name
        if name in self._fp16_names:
            return self._fp16_names[name]
        result = f"{name}/fp16"
        if name in self._weights:
            values = numpy_helper.to_array(self._weights[name]).clip(-_HALF_MAX, _HALF_MAX)
            values = values.astype("f2").astype("f4" if self._simulate else "f2")
            self.added.append(numpy_helper.from_array(values, result))
        elif self._simulate:
            self._round(name, result, name)
        else:
            self._cast(name, result, TensorProto.FLOAT16)
        self._fp16_names[name] = result
        return result

    def _round(self, source: str, result: str, name: str) -> None:
        self._cast(source, f"{name}/rounded", TensorProto.FLOAT16)
        self._cast(f"{name}/rounded", result, TensorProto.FLOAT)

    def _cast(self, source: str, result: str, kind: int) -> None:
        self.nodes.append(helper.make_node("Cast", [source], [result], f"{result}/Cast", to=kind))


@dataclass(frozen=True)
class QuantisableLayer:
    """A convolution or matrix product that can be quantised to INT8.

    Attributes:
        nodes: Several if the model runs its head in chunks, which share their weights.
        weight: Which input of its nodes is the weights; the other of the first two is the data.
        axis: The axis of the weights that runs over outputs.
        rectified: Only a ReLU takes its output.
    """

    nodes: tuple[NodeProto, ...]
    weight: int
    axis: int
    rectified: bool


def int8_layers(model: ModelProto) -> dict[str, QuantisableLayer]:
    """The layers that can be INT8, by name."""
    shapes = {tensor.name: tuple(tensor.dims) for tensor in model.graph.initializer}
    kept = always_float(model)
    unrectified = {name for n in model.graph.node if n.op_type != "Relu" for name in n.input}
    found: dict[tuple[str, str, int, int], list[NodeProto]] = {}
    for node in model.graph.node:
        if node.op_type not in ("Conv", "Gemm", "MatMul") or scope(node) in kept:
            continue
        weight = 0 if node.op_type == "MatMul" and node.input[0] in shapes else 1
        axis = _output_axis(node, weight, shapes.get(node.input[weight], ()))
        if axis is not None:
            found.setdefault((scope(node), node.input[weight], weight, axis), []).append(node)
    layers = {}
    for (_, _, weight, axis), nodes in found.items():
        rectified = nodes[0].output[0] not in unrectified
        layers[nodes[0].name.strip("/")] = QuantisableLayer(tuple(nodes), weight, axis, rectified)
    return layers


def _output_axis(node: NodeProto, weight: int, shape: tuple[int, ...]) -> int | None:
    """The axis over outputs, in weights of that shape. None if the node is not to be quantised.

    Depthwise convolutions are not: they have little to gain, and TensorRT fails to build some in
    INT8.
    """
    if not shape:  # its weights are computed
        return None
    numbers = {attribute.name: attribute.i for attribute in node.attribute}
    if node.op_type == "Conv":
        is_depthwise = numbers.get("group", 1) != 1 and shape[1] <= 1
        return None if is_depthwise else 0
    return weight - numbers.get("transB", 0) if len(shape) == 2 else None


def activations(layers: Mapping[str, QuantisableLayer]) -> dict[str, list[str]]:
    """The tensors that need a range, grouped by the layer and side that they belong to."""
    groups = {}
    for name, layer in layers.items():
        groups[f"{name}:in"] = [node.input[1 - layer.weight] for node in layer.nodes]
        groups[f"{name}:out"] = [node.output[0] for node in layer.nodes]
    return groups


def to_int8(
    model: ModelProto,
    layers: Mapping[str, QuantisableLayer],
    ranges: Mapping[str, Range],
    backend: BackendName,
    chosen: Collection[str],
) -> ModelProto:
    """The graph with the `chosen` layers in INT8.

    TensorRT wants symmetric int8 pairs on a layer's inputs alone, and float biases. ONNX Runtime's
    fast kernels want uint8 activations on both sides, and weights and biases already as integers.
    """
    builder = _QdqBuilder(model)
    quantise_node = _for_tensorrt if backend == "tensorrt" else _for_cpu
    replacements = {}
    for name in chosen:
        layer = layers[name]
        inputs = ranges[f"{name}:in"]
        outputs = ranges[f"{name}:out"]
        for node in layer.nodes:
            new_nodes = quantise_node(builder, deepcopy(node), layer, inputs, outputs)
            replacements[node.output[0]] = new_nodes
    nodes = [new for node in model.graph.node for new in replacements.get(node.output[0], [node])]
    return replace_nodes(model, nodes, builder.added)


class _QdqBuilder:
    """Builds ONNX quantise and dequantise (Q/DQ) nodes, and collects their constants."""

    def __init__(self, model: ModelProto) -> None:
        self.arrays = {t.name: numpy_helper.to_array(t) for t in model.graph.initializer}
        self._names: dict[object, str] = {}
        self.added: list[TensorProto] = []

    def constant(self, value: np.ndarray) -> str:
        key = (value.dtype, value.shape, value.tobytes())
        if key not in self._names:
            self._names[key] = f"int8_constant_{len(self._names)}"
            self.added.append(numpy_helper.from_array(value, self._names[key]))
        return self._names[key]

    def node(
        self, kind: str, source: str, result: str, scale: np.ndarray, zero: np.ndarray, axis: int
    ) -> NodeProto:
        inputs = [source, self.constant(scale.astype(np.float32)), self.constant(zero)]
        return helper.make_node(f"{kind}Linear", inputs, [result], result, axis=axis)

    def pair(
        self, source: str, result: str, scale: np.ndarray, zero: np.ndarray, axis: int = 0
    ) -> list[NodeProto]:
        return [
            self.node("Quantize", source, f"{result}/q", scale, zero, axis),
            self.node("Dequantize", f"{result}/q", result, scale, zero, axis),
        ]


def _weight_scales(weights: np.ndarray, axis: int) -> np.ndarray:
    peaks = np.abs(np.moveaxis(weights, axis, 0)).reshape(weights.shape[axis], -1).max(axis=1)
    # A channel of zeros takes a scale like its neighbours', which keeps its bias within int32.
    return np.maximum(peaks, max(peaks.max() * 1e-3, _SMALLEST_SCALE)).astype(np.float32) / 127


def _for_tensorrt(
    builder: _QdqBuilder, node: NodeProto, layer: QuantisableLayer, inputs: Range, _: Range
) -> list[NodeProto]:
    weights = builder.arrays[node.input[layer.weight]]
    scales = {
        1 - layer.weight: np.array(max(-inputs[0], inputs[1], _SMALLEST_SCALE) / 127),
        layer.weight: _weight_scales(weights, layer.axis),
    }
    # Chunks of a head share weights, but each Q/DQ pair needs its own, as in NVIDIA's quantiser.
    node.input[layer.weight] = f"{node.output[0]}/weight"
    builder.added.append(numpy_helper.from_array(weights, node.input[layer.weight]))
    nodes = []
    for position, scale in scales.items():
        result = f"{node.output[0]}/in{position}"
        zeros = np.zeros(scale.shape, np.int8)
        nodes += builder.pair(node.input[position], result, scale, zeros, layer.axis)
        node.input[position] = result
    return [*nodes, node]


def _uint8_scale_and_zero(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    scale = max(high - low, _SMALLEST_SCALE) / 255
    return np.array(scale, np.float32), np.array(round(-low / scale), np.uint8)


def _for_cpu(
    builder: _QdqBuilder, node: NodeProto, layer: QuantisableLayer, inputs: Range, outputs: Range
) -> list[NodeProto]:
    output = node.output[0]
    data = 1 - layer.weight
    scale, zero = _uint8_scale_and_zero(*inputs)
    nodes = builder.pair(node.input[data], f"{output}/in{data}", scale, zero)
    node.input[data] = f"{output}/in{data}"

    weights = builder.arrays[node.input[layer.weight]]
    weight_scales = _weight_scales(weights, layer.axis)
    shape = [-1 if axis == layer.axis else 1 for axis in range(weights.ndim)]
    integers = np.rint(weights / weight_scales.reshape(shape)).astype(np.int8)
    stored = {layer.weight: (integers, weight_scales, layer.axis)}
    bias = builder.arrays.get(node.input[2]) if len(node.input) > 2 else None
    if bias is not None and bias.shape == weight_scales.shape:
        bias = np.rint(bias / (scale * weight_scales).astype(float))
        stored[2] = (bias.clip(-(2**30), 2**30).astype(np.int32), scale * weight_scales, 0)
    for position, (integers, step, axis) in stored.items():
        node.input[position] = result = f"{output}/in{position}"
        zeros = np.zeros(len(step), integers.dtype)
        source = builder.constant(integers)
        nodes.append(builder.node("Dequantize", source, result, step, zeros, axis))

    node.output[0] = f"{output}/exact"
    scale, zero = _uint8_scale_and_zero(0 if layer.rectified else outputs[0], outputs[1])
    return [*nodes, node, *builder.pair(node.output[0], output, scale, zero)]
