"""The head of a step graph: what is left for each pixel, run on its windows of the trunk."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import onnx
from onnx import numpy_helper

from edgehsi.runtime.backends.base import VALID
from edgehsi.sharing import addresses
from edgehsi.sharing.analysis import Cut, Window
from edgehsi.sharing.batching import BatchWriter
from edgehsi.sharing.builder import GraphBuilder, renamed
from edgehsi.sharing.graph import PATCHES, PatchGraph
from edgehsi.sharing.trunk import Read


@dataclass(frozen=True)
class Head:
    """The part of a classifier that runs for each pixel.

    Attributes:
        write: Adds its nodes for a chunk of pixels, given each window's tensor. It gives the
            (pixels, classes) probabilities, and then any (pixels,) labels.
        macs: For each pixel, or None if it has operators whose cost is not known.
        values: How many values its largest tensor holds for each pixel, if that is known.
        weights: How many values its constants hold.
        batch: A chunk's pixels must be a multiple of this.
    """

    windows: Mapping[str, Window]
    write: Callable[[GraphBuilder, Mapping[str, str]], list[str]]
    macs: int | None
    values: int | None
    weights: int
    batch: int = 1


def head_of(graph: PatchGraph, cut: Cut) -> Head:
    def write(builder: GraphBuilder, inputs: Mapping[str, str]) -> list[str]:
        return BatchWriter(builder, graph).write(cut.head, inputs)

    tensors = [*cut.windows, *(name for node in cut.head for name in node.outputs if name)]
    constants = {name for node in cut.head for name in node.inputs if name in graph.constants}
    has_trees = any(node.op.startswith("TreeEnsemble") for node in cut.head)
    return Head(
        cut.windows,
        write,
        macs=None if has_trees else sum(map(graph.macs, cut.head)),
        values=max(math.prod(graph.shapes[name]) for name in tensors),
        weights=sum(graph.constants[name].size for name in constants),
    )


def head_as_written(
    classifier: onnx.ModelProto, features: int, patch: int, batch: int | None
) -> Head:
    """The user's whole graph, node for node, for one that the compiler cannot take apart."""
    source = classifier.graph

    def write(builder: GraphBuilder, inputs: Mapping[str, str]) -> list[str]:
        group = [-1, batch] if batch else [-1]
        patches = builder.add("Reshape", inputs[PATCHES], [*group, features, patch, patch])
        prefix = f"{patches}/"
        kept = {t.name: builder.constant(numpy_helper.to_array(t)) for t in source.initializer}
        copy = renamed(source, prefix, kept | ({} if batch else {PATCHES: patches}))
        del copy.initializer[:]
        for number, node in enumerate(copy.node):  # in no scope, so `calibrate` leaves them alone
            node.name = f"{node.name}.{len(builder.nodes) + number}".replace("/", ".")
        results = [value.name for value in copy.output]
        if not batch:
            builder.nodes += copy.node
            return results
        scan = {"body": copy, "num_scan_inputs": 1}
        probabilities, *labels = builder.add_node("Scan", [patches], [None] * len(results), scan)
        flat_labels = [builder.add("Reshape", each, [-1]) for each in labels]
        return [builder.add("Flatten", probabilities, axis=2), *flat_labels]

    patch_addresses = addresses.of_patch(features, patch)[0].reshape(features, -1)
    window = Window(Read(patch_addresses[:, 0], (patch - 1, patch - 1)), patch_addresses[0], True)
    weights = sum(math.prod(tensor.dims) for tensor in source.initializer)
    return Head({PATCHES: window}, write, None, None, weights, batch or 1)


def write_head(builder: GraphBuilder, head: Head, reads: Sequence[str], chunks: int) -> list[str]:
    """Run a head on every pixel of a step, given the tensor of each window's read.

    The pixels go in a fixed number of chunks, which bounds memory without a Loop node. The last
    pixel is repeated to fill them evenly.
    """
    add = builder.add
    tables = [
        add("Transpose", add("Reshape", read, [len(window.read.addresses), -1]), perm=[1, 0])
        for read, window in zip(reads, head.windows.values(), strict=True)
    ]
    parts = chunks * head.batch
    if parts == 1 and all(len(window.cells) == 1 for window in head.windows.values()):
        return head.write(builder, dict(zip(head.windows, tables, strict=True)))

    lines, samples = (add("Gather", add("Shape", VALID), axis) for axis in (0, 1))
    count = add("Mul", lines, samples)
    filled = add("Mul", add("Div", add("Add", count, parts - 1), parts), parts)
    pixels = add("Min", add("Range", 0, filled, 1), add("Sub", count, 1))
    rows = [_rows(builder, window, pixels, samples, chunks) for window in head.windows.values()]
    results = []
    for chunk in range(chunks):
        inputs = {}
        for (name, window), table, of_chunks in zip(
            head.windows.items(), tables, rows, strict=True
        ):
            inputs[name] = add("Gather", table, add("Gather", of_chunks, chunk))
            if window.channels_first:
                inputs[name] = add("Transpose", inputs[name], perm=[0, 2, 1])
        results.append(head.write(builder, inputs))
    end = add("Reshape", count, [1])
    return [
        add("Slice", builder.join(each, 0), [0], end, [0]) for each in zip(*results, strict=True)
    ]


def _rows(builder: GraphBuilder, window: Window, pixels: str, samples: str, chunks: int) -> str:
    """(chunks, pixels, cells): the row of the window's table that has each cell of each pixel."""
    add = builder.add
    margin = window.read.span[1]
    corners = add("Add", pixels, add("Mul", add("Div", pixels, samples), margin))
    down = add("Mul", addresses.line_of(window.cells), add("Add", samples, margin))
    cells = add("Add", down, addresses.sample_of(window.cells))
    rows = add("Add", add("Unsqueeze", corners, [1]), cells)
    return add("Reshape", rows, [chunks, -1, len(window.cells)])
