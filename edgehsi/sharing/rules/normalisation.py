"""Normalisations, as the sums and products that they are.

One within a cell is then shared. One over the patch stops at its first step that needs the patch.
"""

from collections.abc import Sequence

import numpy as np

from edgehsi.sharing.addresses import of_constant
from edgehsi.sharing.graph import Node, PatchGraph
from edgehsi.sharing.rules.elementwise import apply
from edgehsi.sharing.rules.pooling import REDUCTIONS, highest, mean, total
from edgehsi.sharing.trunk import Trunk

_EPSILON = 1e-5  # ONNX's default


def batch_norm(
    trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray, *_: object
) -> np.ndarray:
    gain, bias, centre, variance = (graph.constant(name).astype(float) for name in node.inputs[1:])
    scale = gain / np.sqrt(variance + node.attributes.get("epsilon", _EPSILON))
    scaled = apply(trunk, "Mul", x, _by_channel(of_constant(scale), x))
    return apply(trunk, "Add", scaled, _by_channel(of_constant(bias - centre * scale), x))


def layer_norm(
    trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray, gain: np.ndarray, *bias: np.ndarray
) -> np.ndarray:
    standard = _standardised(trunk, node, x, range(node.attributes["axis"], x.ndim))
    scaled = apply(trunk, "Mul", standard, gain)
    return apply(trunk, "Add", scaled, *bias) if bias else scaled


def instance_norm(
    trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray, gain: np.ndarray, bias: np.ndarray
) -> np.ndarray:
    standard = _standardised(trunk, node, x, range(2, x.ndim))
    scaled = apply(trunk, "Mul", standard, _by_channel(gain, x))
    return apply(trunk, "Add", scaled, _by_channel(bias, x))


def unit_length(trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray) -> np.ndarray:
    norm = REDUCTIONS[f"ReduceL{node.attributes.get('p', 2)}"]
    length = norm(trunk, x, [node.attributes["axis"]])
    smallest = of_constant(float(np.finfo(np.float32).tiny))  # so that a vector of zeros stays one
    return apply(trunk, "Div", x, apply(trunk, "Max", length, smallest))


def softmax(trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray) -> np.ndarray:
    axes = [node.attributes["axis"]]
    below_highest = apply(trunk, "Sub", x, highest(trunk, x, axes))
    odds = apply(trunk, "Exp", below_highest)
    sums = total(trunk, odds, axes)
    if node.op == "LogSoftmax":
        return apply(trunk, "Sub", below_highest, apply(trunk, "Log", sums))
    return apply(trunk, "Div", odds, sums)


def _standardised(trunk: Trunk, node: Node, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    centred = apply(trunk, "Sub", x, mean(trunk, x, axes))
    variance = mean(trunk, apply(trunk, "Mul", centred, centred), axes)
    variance = apply(trunk, "Add", variance, of_constant(node.attributes.get("epsilon", _EPSILON)))
    return apply(trunk, "Div", centred, apply(trunk, "Sqrt", variance))


def _by_channel(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return values.reshape(-1, *[1] * (x.ndim - 2))
