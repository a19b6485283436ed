"""The windows that a convolution or a pooling slides over its input."""

from collections.abc import Sequence

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.graph import Node


def padding_before(
    node: Node, sizes: Sequence[int], spans: Sequence[int], strides: Sequence[int]
) -> list[int]:
    """How many cells the node puts before each axis that it slides along."""
    mode = node.attributes.get("auto_pad", b"NOTSET")
    if not mode.startswith(b"SAME"):
        return node.attributes.get("pads", [0] * len(sizes))[: len(sizes)]
    totals = (
        max(0, (size - 1) // stride * stride + span - size)
        for size, span, stride in zip(sizes, spans, strides, strict=True)
    )
    return [(total + (mode == b"SAME_LOWER")) // 2 for total in totals]


def sliding_windows(
    x: np.ndarray, node: Node, kernel: Sequence[int], places: Sequence[int], padding: float
) -> np.ndarray:
    """A (batch, channels, *places, *kernel) view of (batch, channels, ...) addresses."""
    ones = [1] * len(kernel)
    strides, dilations = (node.attributes.get(name, ones) for name in ("strides", "dilations"))
    spans = [(size - 1) * step + 1 for size, step in zip(kernel, dilations, strict=True)]
    pads = [(0, 0), (0, 0)]
    for axis, before in enumerate(padding_before(node, x.shape[2:], spans, strides)):
        reached = (places[axis] - 1) * strides[axis] + spans[axis]
        pads.append((before, max(0, reached - before - x.shape[2 + axis])))
    padded = np.pad(x, pads, constant_values=addresses.of_constant(padding))
    windows = np.lib.stride_tricks.sliding_window_view(padded, spans, tuple(range(2, x.ndim)))
    along = (slice(0, count * step, step) for count, step in zip(places, strides, strict=True))
    within = (slice(None, None, step) for step in dilations)
    index: tuple[slice, ...] = (slice(None), slice(None), *along, *within)
    return windows[index]
