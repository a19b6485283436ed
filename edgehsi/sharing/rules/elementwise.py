"""Operators that compute each value from one value of each input: activations, sums, products."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.builder import GraphBuilder, Operand
from edgehsi.sharing.graph import Node, PatchGraph
from edgehsi.sharing.trunk import Computation, Group, Read, Trunk


def elementwise(trunk: Trunk, node: Node, graph: PatchGraph, *inputs: np.ndarray) -> np.ndarray:
    if node.op == "Clip":  # its limits are optional, and must stay single numbers
        limits = [name and graph.constant(name) for name in node.inputs[1:]]
        return apply(trunk, "Clip", inputs[0], settings=limits)
    return apply(trunk, node.op, *inputs, **node.attributes)


def apply(
    trunk: Trunk, op: str, *inputs: np.ndarray, settings: Sequence[Operand] = (), **attributes: Any
) -> np.ndarray:
    """Share an elementwise operator on addresses that broadcast together."""

    def compute(group: Group) -> Computation:
        # An input that is the same for every channel is left to broadcast, where that is allowed.
        columns = list(group.inputs.T)
        brief = [column[:1] if (column == column[0]).all() else column for column in columns]
        if op != "PRelu" or len(brief[0]) == len(columns[0]):
            columns = brief

        def write(builder: GraphBuilder, tensors: Sequence[str]) -> str:
            read = iter(tensors)
            operands = [next(read) if (c >= 0).any() else _by_channel(c) for c in columns]
            return builder.add(op, *operands, *settings, **attributes)

        return Computation([Read(column) for column in columns if (column >= 0).any()], write)

    sites = np.stack(np.broadcast_arrays(*inputs), axis=-1)
    return trunk.share(sites, sites.ndim - 1, compute)[..., 0]


def _by_channel(constants: np.ndarray) -> np.ndarray:
    values = addresses.constant_at(constants)
    return values.reshape(-1, 1, 1) if len(values) > 1 else values.reshape(())
