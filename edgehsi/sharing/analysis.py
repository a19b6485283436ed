"""Following the addresses through a patch's graph, and cutting it into a trunk and a head."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.graph import ELEMENTWISE, PATCHES, Node, PatchGraph, UnsupportedError
from edgehsi.sharing.rules import elementwise, movement, normalisation, pooling, products
from edgehsi.sharing.trunk import Read, Trunk

# A rule takes the trunk, the node, the graph and each input's addresses, and gives the output's.
_GATHERING_RULES: dict[str, Callable[..., np.ndarray]] = {
    "Conv": products.convolution,
    "MatMul": products.matrix_product,
    "AveragePool": pooling.average_pool,
    "MaxPool": pooling.max_pool,
    **dict.fromkeys(("GlobalAveragePool", "GlobalMaxPool"), pooling.global_pool),
    **dict.fromkeys(pooling.REDUCTIONS, pooling.reduction),
}
_RULES: dict[str, Callable[..., np.ndarray]] = {
    **_GATHERING_RULES,
    **dict.fromkeys(ELEMENTWISE, elementwise.elementwise),
    "BatchNormalization": normalisation.batch_norm,
    "InstanceNormalization": normalisation.instance_norm,
    "LayerNormalization": normalisation.layer_norm,
    "LpNormalization": normalisation.unit_length,
    **dict.fromkeys(("Softmax", "LogSoftmax"), normalisation.softmax),
}


@dataclass(frozen=True)
class Window:
    """A tensor that the head takes from the trunk: some channels, at some cells of the patch.

    Attributes:
        cells: (cells,) offsets from the addresses of `read`.
        channels_first: The tensor has each channel's cells together, and not each cell's channels.
    """

    read: Read
    cells: np.ndarray
    channels_first: bool


@dataclass(frozen=True)
class Cut:
    """One way to divide a graph: the head's nodes, and the windows that they begin from."""

    head: list[Node]
    windows: dict[str, Window]


class Analysis:
    """All that can be shared of a patch's graph.

    Attributes:
        obstacles: For each node whose inputs are shared and whose output cannot be, the reason.
    """

    def __init__(self, graph: PatchGraph) -> None:
        self.graph = graph
        _, features, patch, _ = graph.shapes[PATCHES]
        self.trunk = Trunk(features)
        self.obstacles: dict[str, str] = {}
        self._addresses = {PATCHES: addresses.of_patch(features, patch)}
        self._saving: set[str] = set()  # the outputs that neighbouring pixels have in common
        layers = graph.layers()
        for node in graph.nodes:
            if not all(name in self._addresses for name in graph.varying(node.inputs)):
                continue
            output = node.outputs[0]
            saved = self.trunk.saved
            self.trunk.layer = layers[output]
            try:
                self._addresses[output] = self._follow(node)
            except UnsupportedError as error:
                self.obstacles[output] = str(error)
            if self.trunk.saved > saved:
                self._saving.add(output)

    def _follow(self, node: Node) -> np.ndarray:
        graph = self.graph
        moved = movement.moved_inputs(node, graph)
        if any(node.outputs[1:]) or not (moved or node.op in _RULES):
            raise UnsupportedError("there is no rule for sharing that operator")
        inputs = [node.inputs[n] for n in moved] or [name for name in node.inputs if name]
        if any(
            graph.dtypes[name] != np.float32 for name in (*graph.varying(inputs), *node.outputs[:1])
        ):
            raise UnsupportedError("its values are not float32")
        if not math.prod(graph.shapes[node.outputs[0]]):
            raise UnsupportedError("it gives no values")
        found = [self._addresses_of(name) for name in inputs]
        if moved:
            return movement.move(node, graph, dict(zip(moved, found, strict=True)))
        return _RULES[node.op](self.trunk, node, graph, *found)

    def _addresses_of(self, name: str) -> np.ndarray:
        if name in self._addresses:
            return self._addresses[name]
        constant = self.graph.constants[name]
        if constant.dtype.kind not in "fi":
            raise UnsupportedError("its values are not float32")
        return addresses.of_constant(constant)

    def cuts(self) -> list[Cut]:
        """The ways that are worth timing, from the most shared. The last shares nothing.

        A layer that every pixel needs its own result of, such as the last linear one, saves no
        arithmetic in the trunk. It does spare gathering its inputs, so it is tried on both sides.
        """
        gathering = {node.outputs[0] for node in self.graph.nodes if node.op in _GATHERING_RULES}
        cuts: dict[tuple[str, ...], Cut] = {}
        for shared in (self._saving | gathering, self._saving, set[str]()):
            cut = self._cut(shared)
            cuts[tuple(cut.windows)] = cut
        return list(cuts.values())

    def _cut(self, shared: Collection[str]) -> Cut:
        """The head reaches back from the outputs until it meets these tensors, however moved."""
        graph = self.graph
        ends = {PATCHES, *shared}
        for node in graph.nodes:
            if movement.moved_inputs(node, graph) and ends.issuperset(graph.varying(node.inputs)):
                ends.add(node.outputs[0])
        needed = set(graph.outputs)
        head = []
        windows = {}
        for node in reversed(graph.nodes):
            if not needed.intersection(node.outputs):
                continue
            output = node.outputs[0]
            is_end = output in ends and output in self._addresses
            if is_end and (window := _as_window(self._addresses[output])):
                windows[output] = window
            else:
                head.append(node)
                needed.update(node.inputs)
        if PATCHES in needed and (window := _as_window(self._addresses[PATCHES])):
            windows[PATCHES] = window
        return Cut(head[::-1], windows)


def _as_window(found: np.ndarray) -> Window | None:
    """The addresses as channels by cells, in either order, if they are that regular."""
    if (found < 0).any():
        return None
    for split in range(found.ndim + 1):
        table = found.reshape(math.prod(found.shape[:split]), -1)
        for channels_first, by_channel in ((False, table.T), (True, table)):
            corners = addresses.corner(by_channel)
            firsts = addresses.address(addresses.channel_of(by_channel[:, 0]), corners)
            cells = addresses.offset_of(by_channel[0]) - corners[0]
            is_repeated = len(np.unique(addresses.channel_of(firsts))) < len(firsts)
            if not is_repeated and (by_channel == firsts[:, None] + cells).all():
                span = int(addresses.line_of(cells).max()), int(addresses.sample_of(cells).max())
                return Window(Read(firsts, span), cells, channels_first)
    return None
