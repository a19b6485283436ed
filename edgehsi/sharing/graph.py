"""A classifier of one patch, with every shape known and every constant computed."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The compiler's input is a classifier: an ONNX model at `OPSET` with these tensors.
PATCHES = "patches"  # (pixels, features, patch, patch) float32
PROBABILITIES = "class_probabilities"  # (pixels, classes) float32
LABELS = "class_positions"  # (pixels,) int64; only if they may not be the likeliest classes

ML_DOMAIN = "ai.onnx.ml"
WEIGHTED = ("Conv", "ConvTranspose", "MatMul", "LSTM", "GRU", "RNN")
RECURRENT = ("LSTM", "GRU", "RNN")
ELEMENTWISE = frozenset(
    """Abs Acos Acosh Add And Asin Asinh Atan Atanh Cast Ceil Celu Clip Cos Cosh Div Elu Equal Erf
    Exp Floor Greater GreaterOrEqual HardSigmoid HardSwish IsInf IsNaN LeakyRelu Less LessOrEqual
    Log Max Mean Min Mod Mul Neg Not Or Pow PRelu Reciprocal Relu Round Selu Shrink Sigmoid Sign Sin
    Sinh Softplus Softsign Sqrt Sub Sum Tan Tanh ThresholdedRelu Where Xor""".split()  # noqa: SIM905
)

Shape = tuple[int, ...]


class UnsupportedError(Exception):
    """A node that a pass has no rule for. The message is a clause, such as "it pads"."""


@dataclass
class Node:
    """An ONNX node in the plain form that `tracing` gives it.

    Attributes:
        name: What the user's file calls it.
    """

    op: str
    name: str
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any] = field(default_factory=dict)
    domain: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.op})"


@dataclass
class PatchGraph:
    """The nodes that depend on the patch, in order. A tensor that is no constant is *varying*."""

    nodes: list[Node]
    outputs: list[str]
    constants: dict[str, np.ndarray]
    shapes: dict[str, Shape]
    dtypes: dict[str, np.dtype]

    def varying(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name and name not in self.constants]

    def constant(self, name: str) -> np.ndarray:
        if name not in self.constants:
            raise UnsupportedError("its weights or settings depend on the patch")
        return self.constants[name]

    def add_constant(self, value: np.ndarray) -> str:
        name = self.add_tensor(value.shape, value.dtype)
        self.constants[name] = value
        return name

    def add_tensor(self, shape: Sequence[int], dtype: np.dtype) -> str:
        name = f"/made/{len(self.shapes)}"
        self.shapes[name] = tuple(shape)
        self.dtypes[name] = dtype
        return name

    def drop_unused_nodes(self) -> None:
        needed = set(self.outputs)
        kept = []
        for node in reversed(self.nodes):
            if needed.intersection(node.outputs):
                needed.update(node.inputs)
                kept.append(node)
        self.nodes = kept[::-1]

    def macs(self, node: Node) -> int:
        """The multiply-accumulates of a node's products and convolutions."""
        if node.op.startswith("SVM"):
            return len(node.attributes.get("support_vectors", ()))
        if node.op not in WEIGHTED:
            return 0
        data, weights = (self.shapes[name] for name in node.inputs[:2])
        if node.op in RECURRENT:
            return math.prod(data[:2]) * sum(math.prod(self.shapes[n]) for n in node.inputs[1:3])
        if node.op == "ConvTranspose":
            return math.prod(data) * math.prod(weights[1:])
        terms = data[-1] if node.op == "MatMul" else math.prod(weights[1:])
        return math.prod(self.shapes[node.outputs[0]]) * terms

    def layers(self) -> dict[str, str]:
        """For each varying tensor, the name of the last weighted layer before it.

        `calibrate` reduces a layer's nodes together. It is '' for those that must stay FP32: what
        comes before any layer, which may hold raw counts; scikit-learn's operators; the outputs.
        """
        layers = {PATCHES: ""}
        for node in self.nodes:
            layer = max(layers[name] for name in self.varying(node.inputs))
            if node.op in WEIGHTED:
                modules = node.name.strip("/").split("/")
                layer = ".".join(modules[:-1] or modules)
            elif node.domain or node.outputs[0] in self.outputs:
                layer = ""
            layers |= dict.fromkeys(node.outputs, layer)
        return layers
