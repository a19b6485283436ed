"""Operators that only move values. They are run on the addresses, so no layout needs a rule."""

from collections.abc import Mapping

import numpy as np
from onnx import helper
from onnx.reference import ReferenceEvaluator

from edgehsi.models.tracing import OPSET
from edgehsi.sharing.graph import Node, PatchGraph

# Which inputs of each are values that it moves. Any others say where to, and must be constant.
_MOVED_INPUTS = {
    **dict.fromkeys(("Reshape", "Expand", "Slice", "Transpose", "Tile"), slice(1)),
    **dict.fromkeys(("Gather", "GatherElements", "GatherND"), slice(1)),
    **dict.fromkeys(("DepthToSpace", "SpaceToDepth"), slice(1)),
    **dict.fromkeys(("Pad", "ScatterElements", "ScatterND"), slice(0, 3, 2)),
    "Concat": slice(None),
    "Where": slice(1, 3),
}


def moved_inputs(node: Node, graph: PatchGraph) -> list[int]:
    """The positions of the inputs that a node moves. There are none if it computes anything."""
    if node.op not in _MOVED_INPUTS or node.attributes.get("reduction", b"none") != b"none":
        return []
    moved = list(range(len(node.inputs))[_MOVED_INPUTS[node.op]])
    others = (name for position, name in enumerate(node.inputs) if position not in moved)
    return [] if graph.varying(others) else moved


def move(node: Node, graph: PatchGraph, values: Mapping[int, np.ndarray]) -> np.ndarray:
    """The node's output, with these integers in place of the inputs at `moved_inputs`."""
    shape = graph.shapes[node.outputs[0]]
    if node.op == "Reshape":
        return values[0].reshape(shape)
    if node.op == "Expand":
        return np.broadcast_to(values[0], shape)
    if node.op == "Slice":
        result = values[0]
        for axis, kept in node.attributes["ranges"].items():
            result = result.take(np.array(kept, int), axis)
        return result
    feeds = {
        str(position): values[position] if position in values else graph.constants[name]
        for position, name in enumerate(node.inputs)
    }
    proto = helper.make_node(node.op, list(feeds), ["moved"], **node.attributes)
    (moved,) = ReferenceEvaluator(proto, opsets={"": OPSET}).run(None, feeds)
    return np.asarray(moved)
