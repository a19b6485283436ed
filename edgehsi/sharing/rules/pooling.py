"""Pooling and reductions: the mean, the sum or the highest of some values."""

import math
from collections.abc import Sequence

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.builder import GraphBuilder
from edgehsi.sharing.graph import Node, PatchGraph, UnsupportedError
from edgehsi.sharing.rules.elementwise import apply
from edgehsi.sharing.rules.planes import find_planes
from edgehsi.sharing.rules.products import weighted_sums
from edgehsi.sharing.rules.windows import sliding_windows
from edgehsi.sharing.trunk import Computation, Group, Trunk

_LOWEST = float(np.finfo(np.float32).min)


def max_pool(trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray) -> np.ndarray:
    places = graph.shapes[node.outputs[0]][2:]
    windows = sliding_windows(x, node, node.attributes["kernel_shape"], places, _LOWEST)
    return trunk.share(windows, x.ndim, _as_max_pools)[..., 0]


def average_pool(trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray) -> np.ndarray:
    kernel = node.attributes["kernel_shape"]
    places = graph.shapes[node.outputs[0]][2:]
    windows = sliding_windows(x, node, kernel, places, padding=0)
    cells = np.full(places, math.prod(kernel))
    own = sliding_windows(np.zeros_like(x[:1, :1]), node, kernel, places, padding=0)[0, 0] >= 0
    if not node.attributes.get("count_include_pad") or not any(node.attributes.get("pads", ())):
        cells = own.reshape(*places, -1).sum(axis=-1)
    elif node.attributes.get("ceil_mode"):
        raise UnsupportedError("it pads inside the patch")
    counts, sets = np.unique(cells, return_inverse=True)
    weights = np.ones((1, 1, math.prod(kernel)), np.float32) / counts[:, None, None].astype("f4")
    return weighted_sums(trunk, windows, x.ndim, weights, None, sets.reshape(places))[..., 0]


def global_pool(trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray) -> np.ndarray:
    return (highest if node.op == "GlobalMaxPool" else mean)(trunk, x, range(2, x.ndim))


def reduction(trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray) -> np.ndarray:
    result = REDUCTIONS[node.op](trunk, x, node.attributes["axes"])
    return result.reshape(graph.shapes[node.outputs[0]])


def total(trunk: Trunk, x: np.ndarray, axes: Sequence[int], averaged: bool = False) -> np.ndarray:
    """The sum, with the axes kept. One axis at a time, so that a box is two short kernels."""
    for axis in axes:
        if (size := x.shape[axis]) > 1:
            weights = np.full((1, 1, size), 1 / size if averaged else 1, np.float32)
            sums = weighted_sums(trunk, np.moveaxis(x, axis, -1), x.ndim - 1, weights)
            x = np.moveaxis(sums, -1, axis)
    return x


def mean(trunk: Trunk, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return total(trunk, x, axes, averaged=True)


def highest(trunk: Trunk, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    for axis in axes:
        if x.shape[axis] > 1:
            x = np.moveaxis(
                trunk.share(np.moveaxis(x, axis, -1), x.ndim - 1, _as_max_pools), -1, axis
            )
    return x


def _lowest(trunk: Trunk, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return apply(trunk, "Neg", highest(trunk, apply(trunk, "Neg", x), axes))


def _absolute_sum(trunk: Trunk, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return total(trunk, apply(trunk, "Abs", x), axes)


def _squared_sum(trunk: Trunk, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return total(trunk, apply(trunk, "Mul", x, x), axes)


def _length(trunk: Trunk, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return apply(trunk, "Sqrt", _squared_sum(trunk, x, axes))


REDUCTIONS = {
    "ReduceL1": _absolute_sum,
    "ReduceL2": _length,
    "ReduceMax": highest,
    "ReduceMean": mean,
    "ReduceMin": _lowest,
    "ReduceSum": total,
    "ReduceSumSquare": _squared_sum,
}


def _as_max_pools(group: Group) -> Computation:
    patterns = len(group.inputs)
    every_planes = find_planes(group)
    for planes in every_planes:
        if np.unique(planes.places, axis=1).shape[1] < planes.count * math.prod(planes.kernel):
            raise UnsupportedError("it takes the highest of scattered cells")
    constants = addresses.constant_at(group.inputs[:, (group.inputs < 0).all(axis=0)])
    floor = constants.max(axis=1, initial=_LOWEST).reshape(-1, 1, 1)

    def write(builder: GraphBuilder, tensors: Sequence[str]) -> str:
        parts = []
        for planes, x in zip(every_planes, tensors, strict=True):
            if planes.kernel != (1, 1):
                x = builder.add(
                    "MaxPool", x, kernel_shape=planes.kernel, dilations=planes.dilations
                )
            if planes.count > 1:
                x = builder.add("Reshape", x, [patterns, planes.count, 0, 0])
                x = builder.add("Reshape", builder.add("ReduceMax", x, axes=[1]), [1, -1, 0, 0])
            parts.append(x)
        if (floor > _LOWEST).any():
            parts.append(builder.constant(floor))
        return parts[0] if len(parts) == 1 else builder.add("Max", *parts)

    return Computation([planes.read for planes in every_planes], write)
