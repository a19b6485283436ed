"""Filling a tile of the mosaic. Each cell takes the pixel that its centre lies in.

Neighbouring lines share an edge, so no cell can fall between them, and the ground of a lost line
belongs to no other.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.geo.grid import Grid, Tile
from edgehsi.geo.maps import UNKNOWN
from edgehsi.geo.swath import Piece, Swath

# A pixel's rank is one number: its confidence, then its nearness to the line's middle, then its id.
_CONFIDENCE_SHIFT, _NEARNESS_SHIFT = 22, 17
_CONFIDENCE_STEPS, _NEARNESS_STEPS, _ID_MASK = 1000, 30, 2**17 - 1


@dataclass(frozen=True, eq=False)
class Painted:
    """A finished tile.

    Attributes:
        ids: (height, width) class ids or UNKNOWN, and 0 for nothing.
        confidence: To a thousandth, and 0 where there is none.
        compared, agreed: How many cells another leg had classified already, and how many alike.
    """

    tile: Tile
    ids: np.ndarray
    confidence: np.ndarray
    compared: int
    agreed: int


def paint(grid: Grid, tile: Tile, pieces: Sequence[Piece]) -> Painted:
    """Two views of a cell are of two legs if the aircraft flew half a swath's width between."""
    ranks = np.zeros(tile.height * tile.width, np.uint32)
    seen_at, compared, agreed = np.zeros(len(ranks), np.float32), 0, 0
    swath: Swath | None = None
    for piece in pieces:
        if piece.swath is not swath:
            swath, seen_at[:] = piece.swath, -np.inf
        edges = grid.cells(piece.edges(grid.projection)) - (tile.left, tile.top)
        cells, lines, samples = _scan(edges, swath.knots, tile)
        if not len(cells):
            continue
        start = piece.lines.start
        ids, confidence = swath.map.read(start, start + len(edges) - 1)
        pixels = lines * swath.map.samples + samples
        new = _ranks(ids.take(pixels), confidence.take(pixels), samples / swath.map.samples)
        old, flown = ranks[cells], swath.flown[start + lines]
        again = (old > UNKNOWN) & (new > UNKNOWN) & (flown - seen_at[cells] > swath.width / 2)
        compared += int(np.count_nonzero(again))
        agreed += int(np.count_nonzero((old[again] ^ new[again]) & _ID_MASK == 0))
        np.maximum.at(ranks, cells, new)
        seen_at[cells] = flown
    best = ranks.reshape(tile.height, tile.width)
    confidence = (best >> _CONFIDENCE_SHIFT).astype(np.float32) / _CONFIDENCE_STEPS
    return Painted(tile, best & _ID_MASK, confidence, compared, agreed)


def _ranks(ids: np.ndarray, confidence: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Any class outranks unknown ground, which outranks nothing."""
    sure = (np.fmin(np.fmax(confidence, 0), 1) * _CONFIDENCE_STEPS + 0.5).astype(np.uint32)
    near = (1 + _NEARNESS_STEPS * (1 - abs(2 * across - 1))).astype(np.uint32)
    return ids | (sure << _CONFIDENCE_SHIFT | near << _NEARNESS_SHIFT) * (ids % UNKNOWN > 0)


def _scan(
    edges: np.ndarray, knots: np.ndarray, tile: Tile
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The index of each cell whose centre lies between two edges, with its line and its sample.

    `u` is whichever axis of the grid runs most nearly across the track, and `v` the other. At each
    whole `u`, a line has the cells between the `v` of its two edges.
    """
    across, samples = edges[0, -1] - edges[0, 0], knots[-1]
    axis = int(abs(across).argmax())
    sizes, strides = (tile.width, tile.height), (1, tile.width)
    if across[axis] < 0:
        edges, knots = edges[:, ::-1], knots[::-1]
    u = np.maximum.accumulate(edges[..., axis], axis=1)
    first, last = max(0, int(u.min())), min(sizes[axis], int(u.max()) + 1)
    v, place = _along_edges(u, edges[..., 1 - axis], knots, np.arange(first, last) + 0.5)
    rows = np.ceil(v - 0.5).clip(0, sizes[1 - axis]).astype(np.intp)
    count = last - first
    crossed = np.flatnonzero(rows[count:] != rows[: len(rows) - count]) if count > 0 else rows
    low, high = rows[crossed], rows[crossed + count]
    spans = abs(high - low)
    at = np.repeat(crossed, spans)
    row = np.arange(len(at)) + np.repeat(np.minimum(low, high) - np.cumsum(spans) + spans, spans)
    share = (row + 0.5 - v[at]) / (v[at + count] - v[at])
    sample = place[at] + share * (place[at + count] - place[at])
    inside = (sample >= 0) & (sample < samples)
    line, column = np.divmod(at[inside], max(count, 1))
    cells = (first + column) * strides[axis] + row[inside] * strides[1 - axis]
    return cells, line, sample[inside].astype(np.intp)


def _along_edges(
    u: np.ndarray, v: np.ndarray, knots: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`v`, and the place across the line, of each edge at each wanted `u`: flat, edge by edge.

    Every edge is carried on straight past its ends. Then they are laid end to end, so that one
    interpolation serves them all, with the two results as the parts of a complex number.
    """
    ends, values = np.array([u.min() - 1, u.max() + 1]), v + 1j * knots
    slope = (values[:, -1:] - values[:, :1]) / np.maximum(u[:, -1:] - u[:, :1], 1e-9)
    outer = values[:, [0, -1]] + slope * (ends - u[:, [0, -1]])
    values = np.hstack([outer[:, :1], values, outer[:, 1:]])
    shift = np.arange(len(u))[:, None] * (np.ptp(ends) + 1)
    u = np.hstack([ends[0] + shift, u + shift, ends[1] + shift])
    found = np.interp((wanted + shift).ravel(), u.ravel(), values.ravel())
    return found.real, found.imag
