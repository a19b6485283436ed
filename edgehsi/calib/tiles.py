"""Pieces of a flight for calibration and for the gate, and streaming them with their real state."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import onnx

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import LINES, VALID
from edgehsi.runtime.backends.onnx_runtime import default_threads, open_session

_TILE_LINES, _NARROWEST, _WIDEST = 4, 8, 256
_CALIBRATION_TILES = 8
# What a pass over the gate's tiles may cost. A calibration tile is a fortieth of it.
_GATE_MACS, _FEWEST_PIXELS, _MOST_PIXELS = 4e11, 256, 40_000


@dataclass(frozen=True)
class Tile:
    """Some lines of the scene, and some of their samples."""

    rows: slice
    columns: slice


def choose_tiles(
    scene: Scene, labels: np.ndarray | None, manifest: Manifest
) -> tuple[list[Tile], list[Tile]]:
    """Tiles for calibration, and tiles on other lines for the gate. Both span the flight.

    With labels, calibration meets every class that it can, and the gate keeps to labelled tiles.
    """
    lines, samples = scene.cube.lines, scene.cube.samples
    if lines < 2:
        raise InputError(f"{scene.cube.path}: one line cannot both calibrate and check. Give more.")
    budget = int(np.clip(_GATE_MACS / manifest.macs_per_pixel, _FEWEST_PIXELS, _MOST_PIXELS))
    height = int(np.clip(lines // (4 * _CALIBRATION_TILES), 1, _TILE_LINES))
    width = min(samples, int(np.clip(budget // (40 * height), _NARROWEST, _WIDEST)))
    lefts = np.linspace(0, samples - width, math.ceil(samples / width)).astype(int).tolist()
    strips = [
        [Tile(slice(top, min(top + height, lines)), slice(left, left + width)) for left in lefts]
        for top in range(0, lines, height)
    ]
    rng, most = np.random.default_rng(0), len(strips) // 2
    taken = {
        n: strips[n][rng.integers(len(lefts))]
        for n in _spread(len(strips), min(most, _CALIBRATION_TILES))
    }
    if labels is not None:
        for class_id in np.unique(labels[labels > 0]):
            if len(taken) < most and not any(
                class_id in labels[t.rows, t.columns] for t in taken.values()
            ):
                line, sample = rng.choice(np.argwhere(labels == class_id))
                holders = (
                    t for t in strips[line // height] if t.columns.start <= sample < t.columns.stop
                )
                taken.setdefault(line // height, next(holders))
    others = [tile for n, strip in enumerate(strips) if n not in taken for tile in strip]
    if labels is not None:
        others = [tile for tile in others if labels[tile.rows, tile.columns].any()] or others
    return list(taken.values()), [
        others[n] for n in _spread(len(others), budget // (height * width))
    ]


def _spread(among: int, count: int) -> list[int]:
    count = min(among, count)
    return [int((n + 0.5) * among / count) for n in range(count)]


@dataclass(frozen=True)
class Excerpt:
    """A tile's values with the look-ahead's worth of lines on each side, as a graph takes them."""

    values: np.ndarray
    valid: np.ndarray
    good: np.ndarray


def read_excerpt(scene: Scene, tile: Tile, reach: int) -> Excerpt:
    """Lines beyond the ends of the flight are marked as outside the scene."""
    values, valid, inner = scene.read_around(tile.rows.start, tile.rows.stop, reach)
    outside = (reach - inner.start, reach - (len(values) - inner.stop))
    return Excerpt(
        np.pad(values[..., tile.columns], (outside, (0, 0), (0, 0))),
        np.pad(valid[:, tile.columns], (outside, (0, 0))).astype(np.float32),
        valid[inner, tile.columns],
    )


class TileRunner:
    """Streams excerpts through a graph. The lines before a tile go through the trunk alone."""

    def __init__(
        self, graph: onnx.ModelProto, manifest: Manifest, taps: Sequence[str] = ()
    ) -> None:
        """`taps` are inner tensors to give as well."""
        self._manifest, self._taps = manifest, list(taps)
        self._inputs = [LINES, VALID, *(state.name for state in manifest.states)]
        self._next = [state.output for state in manifest.states]
        threads = default_threads(manifest)
        if self._next:
            trunk = onnx.utils.Extractor(graph).extract_model(self._inputs, self._next)
            self._trunk = open_session(trunk.SerializeToString(), threads)
        tapped = onnx.ModelProto()
        tapped.CopyFrom(graph)
        tapped.graph.output.extend(onnx.ValueInfoProto(name=name) for name in taps)
        self._whole = open_session(tapped.SerializeToString(), threads)

    def steps(self, excerpt: Excerpt) -> Iterator[list[np.ndarray]]:
        """For each line of the tile: its (1, classes, samples) probabilities, and then the taps."""
        context = 2 * self._manifest.lookahead_lines
        state = [spec.initial(excerpt.valid.shape[1]) for spec in self._manifest.states]

        def feeds(rows: slice) -> dict[str, np.ndarray]:
            return dict(
                zip(self._inputs, (excerpt.values[rows], excerpt.valid[rows], *state), strict=True)
            )

        if context:
            state = self._trunk.run(self._next, feeds(slice(context)))
        for line in range(context, len(excerpt.values)):
            outputs = self._whole.run(
                [*self._next, "probabilities", *self._taps], feeds(slice(line, line + 1))
            )
            state = outputs[: len(state)]
            yield outputs[len(state) :]

    def probabilities(self, excerpts: Sequence[Excerpt]) -> np.ndarray:
        """(good pixels, classes), in the order of the excerpts."""
        tiles = (np.concatenate([step[0] for step in self.steps(excerpt)]) for excerpt in excerpts)
        pairs = zip(tiles, excerpts, strict=True)
        return np.concatenate([tile.transpose(0, 2, 1)[excerpt.good] for tile, excerpt in pairs])
