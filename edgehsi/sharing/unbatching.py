"""From a graph that was traced on a batch of patches to the graph of one."""

from collections.abc import Callable, Mapping

import numpy as np

from edgehsi.sharing.graph import ELEMENTWISE, RECURRENT, Node, PatchGraph, UnsupportedError
from edgehsi.sharing.lowering import einsum_terms

_INITIAL_STATES = (5, 6)  # which inputs of a recurrent layer are (directions, batch, width)


def batch_axes(
    run: Callable[[np.ndarray], Mapping[str, np.ndarray]], patches: np.ndarray, other: np.ndarray
) -> dict[str, int]:
    """Each tensor's axis along which a change to the first patch and one to the second lie apart.

    That finds the batch wherever a network has moved it, even when it is merged with its heads.
    """
    before = run(patches)
    changes = []
    for position in (0, 1):
        changed = patches.copy()
        changed[position] = other
        after = run(changed)
        changes.append({name: _changed_places(before[name], after[name]) for name in before})
    axes = {}
    for name in before:
        for axis, (first, second) in enumerate(
            zip(changes[0][name], changes[1][name], strict=True)
        ):
            if first.any() and not (first & second).any():
                axes[name] = axis
    return axes


def _changed_places(before: np.ndarray, after: np.ndarray) -> list[np.ndarray]:
    """For each axis, the indices along it at which anything differs."""
    differs = np.asarray(before != after)
    every_axis = set(range(differs.ndim))
    return [np.ravel(differs.any(axis=tuple(every_axis - {n}))) for n in range(differs.ndim)]


def unbatch(graph: PatchGraph, batch: int, found_axes: Mapping[str, int]) -> None:
    """Divide every batch axis by `batch`, in place: a tensor's, and a repeated constant's."""
    axes = {}
    for name in graph.varying(graph.shapes):
        # A tensor that the change did not reach, such as a label, has the batch where it fits.
        fitting = [axis for axis, size in enumerate(graph.shapes[name]) if size == batch]
        if name not in found_axes and not fitting:
            raise UnsupportedError(f"{name}: it mixes the patches of a batch")
        axes[name] = found_axes.get(name, fitting[0] if fitting else 0)
    for node in graph.nodes:
        output = next(filter(None, node.outputs))
        for position, name in enumerate(node.inputs):
            if name not in graph.constants:
                continue
            axis = _constant_axis(graph, node, position, axes[output])
            value = graph.constants[name]
            if axis >= 0 and value.shape[axis] > 1:
                first_patch = value.take(range(value.shape[axis] // batch), axis)
                node.inputs[position] = graph.add_constant(first_patch)
    for name, axis in axes.items():
        shape = list(graph.shapes[name])
        shape[axis] //= batch
        graph.shapes[name] = tuple(shape)


def _constant_axis(graph: PatchGraph, node: Node, position: int, output_axis: int) -> int:
    """The axis of a constant input that lies along the output's batch, or a negative number."""
    if node.op in RECURRENT:
        return 1 if position in _INITIAL_STATES else -1
    if node.op == "Einsum":
        terms, result = einsum_terms(node, graph)
        return terms[position].find(result[output_axis])
    rank = len(graph.shapes[node.outputs[0]])
    is_broadcast = (
        node.op in (*ELEMENTWISE, "Concat")
        or (node.op == "MatMul" and output_axis < rank - 2)
        or (node.op == "Gemm" and position == 2)
    )
    return output_axis - rank + len(graph.shapes[node.inputs[position]]) if is_broadcast else -1
