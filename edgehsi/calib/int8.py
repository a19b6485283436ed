"""INT8 graphs: Q/DQ nodes around the layers that hold weights, in each back end's own form."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import helper, numpy_helper

from edgehsi.calib.layers import always_float, replace_nodes, scope
from edgehsi.calib.ranges import Range
from edgehsi.formats.artefacts.manifest import BackendName

_SMALLEST_SCALE = 1e-9


@dataclass(frozen=True)
class Layer:
    """A product with constant weights. A head's chunks make it several nodes.

    Attributes:
        weight: Which input of its nodes is the weights; the other of the first two is the data.
        axis: The axis of the weights that runs over outputs.
        rectified: Only a ReLU takes its output.
    """

    nodes: tuple[onnx.NodeProto, ...]
    weight: int
    axis: int
    rectified: bool


def find_layers(model: onnx.ModelProto) -> dict[str, Layer]:
    """The layers that can be INT8, by name.

    Depthwise convolutions are not among them: they have little to gain, and TensorRT fails to
    build some in INT8.
    """
    shapes = {tensor.name: tuple(tensor.dims) for tensor in model.graph.initializer}
    kept = always_float(model)
    unrectified = {
        name for node in model.graph.node if node.op_type != "Relu" for name in node.input
    }
    found: dict[tuple[str, str, int, int], list[onnx.NodeProto]] = {}
    for node in model.graph.node:
        if node.op_type not in ("Conv", "Gemm", "MatMul") or scope(node) in kept:
            continue
        weight = 0 if node.op_type == "MatMul" and node.input[0] in shapes else 1
        shape, numbers = shapes.get(node.input[weight], ()), {a.name: a.i for a in node.attribute}
        if node.op_type == "Conv":
            fits, axis = bool(shape) and (numbers.get("group", 1) == 1 or shape[1] > 1), 0
        else:
            fits, axis = len(shape) == 2, weight - numbers.get("transB", 0)
        if fits:
            found.setdefault((scope(node), node.input[weight], weight, axis), []).append(node)
    return {
        nodes[0].name.strip("/"): Layer(
            tuple(nodes), weight, axis, nodes[0].output[0] not in unrectified
        )
        for (_, _, weight, axis), nodes in found.items()
    }


def activations(layers: Mapping[str, Layer]) -> dict[str, list[str]]:
    """The tensors that need a range, grouped by the layer and side that they belong to."""
    groups = {}
    for name, layer in layers.items():
        groups[f"{name}:in"] = [node.input[1 - layer.weight] for node in layer.nodes]
        groups[f"{name}:out"] = [node.output[0] for node in layer.nodes]
    return groups


def quantise(
    model: onnx.ModelProto,
    layers: Mapping[str, Layer],
    ranges: Mapping[str, Range],
    backend: BackendName,
    chosen: Collection[str],
) -> onnx.ModelProto:
    """The graph with the `chosen` layers in INT8.

    TensorRT wants symmetric int8 pairs on a layer's inputs alone, and float biases. ONNX Runtime's
    fast kernels want uint8 activations on both sides, and weights and biases already as integers.
    """
    writer = _Writer(model)
    replacements = {}
    for name in chosen:
        layer = layers[name]
        form = _for_tensorrt if backend == "tensorrt" else _for_cpu
        for node in layer.nodes:
            copy = onnx.NodeProto()
            copy.CopyFrom(node)
            replacements[node.output[0]] = form(
                writer, copy, layer, ranges[f"{name}:in"], ranges[f"{name}:out"]
            )
    nodes = [new for node in model.graph.node for new in replacements.get(node.output[0], [node])]
    return replace_nodes(model, nodes, writer.added)


class _Writer:
    """Makes Q/DQ nodes, and keeps the constants that they need, each once."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self._stored = {tensor.name: tensor for tensor in model.graph.initializer}
        self._names: dict[object, str] = {}
        self.added: list[onnx.TensorProto] = []

    def array(self, name: str) -> np.ndarray:
        return numpy_helper.to_array(self._stored[name])

    def copy(self, name: str, new_name: str) -> str:
        self.added.append(numpy_helper.from_array(self.array(name), new_name))
        return new_name

    def is_vector(self, name: str, length: int) -> bool:
        return name in self._stored and list(self._stored[name].dims) == [length]

    def constant(self, value: np.ndarray) -> str:
        key = (value.dtype, value.shape, value.tobytes())
        if key not in self._names:
            self._names[key] = f"int8_constant_{len(self._names)}"
            self.added.append(numpy_helper.from_array(value, self._names[key]))
        return self._names[key]

    def node(
        self, kind: str, source: str, target: str, scale: np.ndarray, zero: np.ndarray, axis: int
    ) -> onnx.NodeProto:
        inputs = [source, self.constant(scale.astype(np.float32)), self.constant(zero)]
        return helper.make_node(f"{kind}Linear", inputs, [target], target, axis=axis)

    def pair(
        self, source: str, target: str, scale: np.ndarray, zero: np.ndarray, axis: int = 0
    ) -> list[onnx.NodeProto]:
        return [
            self.node("Quantize", source, f"{target}/q", scale, zero, axis),
            self.node("Dequantize", f"{target}/q", target, scale, zero, axis),
        ]


def _weight_scales(weights: np.ndarray, axis: int) -> np.ndarray:
    peaks = np.abs(np.moveaxis(weights, axis, 0)).reshape(weights.shape[axis], -1).max(axis=1)
    # A channel of zeros takes a scale like its neighbours', which keeps its bias within int32.
    return np.maximum(peaks, max(peaks.max() * 1e-3, _SMALLEST_SCALE)).astype(np.float32) / 127


def _for_tensorrt(
    writer: _Writer, node: onnx.NodeProto, layer: Layer, before: Range, _: Range
) -> list[onnx.NodeProto]:
    scales = {
        1 - layer.weight: np.array(max(-before[0], before[1], _SMALLEST_SCALE) / 127),
        layer.weight: _weight_scales(writer.array(node.input[layer.weight]), layer.axis),
    }
    # As NVIDIA's own quantiser does: a head's chunks share their weights, and its pairs must not.
    node.input[layer.weight] = writer.copy(node.input[layer.weight], f"{node.output[0]}/weight")
    nodes = []
    for position, scale in scales.items():
        target = f"{node.output[0]}/in{position}"
        nodes += writer.pair(
            node.input[position], target, scale, np.zeros(scale.shape, np.int8), layer.axis
        )
        node.input[position] = target
    return [*nodes, node]


def _unsigned(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    scale = max(high - low, _SMALLEST_SCALE) / 255
    return np.array(scale, np.float32), np.array(round(-low / scale), np.uint8)


def _for_cpu(
    writer: _Writer, node: onnx.NodeProto, layer: Layer, before: Range, after: Range
) -> list[onnx.NodeProto]:
    output, data = node.output[0], 1 - layer.weight
    scale, zero = _unsigned(*before)
    nodes = writer.pair(node.input[data], f"{output}/in{data}", scale, zero)
    node.input[data] = f"{output}/in{data}"

    weights = writer.array(node.input[layer.weight])
    steps = _weight_scales(weights, layer.axis)
    shape = [-1 if axis == layer.axis else 1 for axis in range(weights.ndim)]
    stored = {
        layer.weight: (np.rint(weights / steps.reshape(shape)).astype(np.int8), steps, layer.axis)
    }
    if len(node.input) > 2 and writer.is_vector(node.input[2], len(steps)):
        bias = np.rint(writer.array(node.input[2]) / (scale * steps).astype(float))
        stored[2] = (bias.clip(-(2**30), 2**30).astype(np.int32), scale * steps, 0)
    for position, (integers, step, axis) in stored.items():
        node.input[position] = target = f"{output}/in{position}"
        zeros = np.zeros(len(step), integers.dtype)
        nodes.append(
            writer.node("Dequantize", writer.constant(integers), target, step, zeros, axis)
        )

    node.output[0] = f"{output}/exact"
    low, high = after
    return [
        *nodes,
        node,
        *writer.pair(node.output[0], output, *_unsigned(0 if layer.rectified else low, high)),
    ]
