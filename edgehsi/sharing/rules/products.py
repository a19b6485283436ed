"""Convolutions, and products with a constant. Over a line, each is a 2-D convolution.

So a flatten and a linear layer become one kernel, and a 3-D convolution has its bands as a batch.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.builder import GraphBuilder
from edgehsi.sharing.graph import Node, PatchGraph, UnsupportedError
from edgehsi.sharing.rules.planes import Planes, find_planes
from edgehsi.sharing.rules.windows import sliding_windows
from edgehsi.sharing.trunk import Computation, Group, Trunk


def convolution(
    trunk: Trunk, node: Node, graph: PatchGraph, x: np.ndarray, *_: object
) -> np.ndarray:
    weights = graph.constant(node.inputs[1])
    groups = node.attributes.get("group", 1)
    bias = graph.constant(node.inputs[2]).reshape(groups, -1) if any(node.inputs[2:]) else None
    shape = graph.shapes[node.outputs[0]]
    axes = x.ndim - 2
    windows = sliding_windows(x, node, weights.shape[2:], shape[2:], padding=0)
    # (batch, groups, *places, channels of a group, *kernel)
    sites = np.moveaxis(windows.reshape(len(x), groups, -1, *windows.shape[2:]), 2, 2 + axes)
    matrices = weights.reshape(groups, len(weights) // groups, -1)
    sets = np.arange(groups).reshape(-1, *[1] * axes)
    results = weighted_sums(trunk, sites, 2 + axes, matrices, bias, sets)
    return np.moveaxis(results, -1, 2).reshape(shape)


def matrix_product(
    trunk: Trunk, node: Node, graph: PatchGraph, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    if len(graph.varying(node.inputs)) == 2:
        raise UnsupportedError("both of its factors depend on the patch")
    if node.inputs[0] in graph.constants:
        return _rows_times(trunk, right.swapaxes(-1, -2), graph.constants[node.inputs[0]]).swapaxes(
            -1, -2
        )
    return _rows_times(trunk, left, graph.constants[node.inputs[1]].swapaxes(-1, -2))


def _rows_times(trunk: Trunk, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(..., rows, inputs) addresses, each row through (..., outputs, inputs) weights."""
    stack = np.broadcast_shapes(rows.shape[:-2], weights.shape[:-2])
    sites = np.broadcast_to(rows, (*stack, *rows.shape[-2:]))
    sets = np.arange(math.prod(weights.shape[:-2])).reshape(*weights.shape[:-2], 1)
    matrices = weights.reshape(-1, *weights.shape[-2:])
    return weighted_sums(trunk, sites, sites.ndim - 1, matrices, None, sets)


def weighted_sums(
    trunk: Trunk,
    sites: np.ndarray,
    site_axes: int,
    weights: np.ndarray,
    bias: np.ndarray | None = None,
    weight_sets: np.ndarray | int = 0,
) -> np.ndarray:
    """Share (sets, outputs, inputs) weights and a (sets, outputs) bias, as `Trunk.share` does."""
    bias = np.zeros(weights.shape[:2], np.float32) if bias is None else bias
    compute = partial(_as_convolutions, weights, bias)
    return trunk.share(sites, site_axes, compute, weights.shape[1], weight_sets)


def _as_convolutions(weights: np.ndarray, bias: np.ndarray, group: Group) -> Computation:
    patterns = len(group.inputs)
    outputs = weights.shape[1]
    fixed = (group.inputs < 0).all(axis=0)
    constants = addresses.constant_at(group.inputs[:, fixed])
    biases = bias[group.weight_sets] + np.einsum(
        "poi,pi->po", weights[..., fixed][group.weight_sets], constants
    )
    # Patterns with the same weights are a batch. Others are a convolution's groups, and so are
    # those with one output, which a depthwise kernel runs best.
    is_batch = outputs > 1 and not np.ptp(group.weight_sets) and (biases == biases[0]).all()
    sets = group.weight_sets[:1] if is_batch else group.weight_sets
    every_planes = find_planes(group)

    def write(builder: GraphBuilder, tensors: Sequence[str]) -> str:
        total = None
        for planes, x in zip(every_planes, tensors, strict=True):
            if is_batch and patterns > 1:
                x = builder.add("Reshape", x, [patterns, planes.count, 0, 0])
            offsets = [] if total else [biases[: len(sets)].ravel()]
            kernel = _kernel(weights[sets], planes)
            shape: dict[str, Any] = {"kernel_shape": planes.kernel, "dilations": planes.dilations}
            x = builder.convolve(x, kernel, *offsets, group=len(sets), **shape)
            total = builder.add("Add", total, x) if total else x
        assert total
        if is_batch and patterns > 1:
            return builder.add("Reshape", total, [1, patterns * outputs, 0, 0])
        return total

    taps = sum(planes.count * math.prod(planes.kernel) for planes in every_planes)
    return Computation([planes.read for planes in every_planes], write, patterns * outputs * taps)


def _kernel(weights: np.ndarray, planes: Planes) -> np.ndarray:
    """(sets × outputs, planes, rows, columns). Weights on the same cell add up."""
    by_input = weights.reshape(-1, weights.shape[-1]).T[planes.inputs]
    kernel = np.zeros((planes.count, *planes.kernel, by_input.shape[1]), np.float32)
    np.add.at(kernel, tuple(planes.places), by_input)
    return np.ascontiguousarray(np.moveaxis(kernel, -1, 0))
