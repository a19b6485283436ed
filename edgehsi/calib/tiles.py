"""Choosing tiles of a cube, running a graph on them, and measuring its activations' ranges.

The lines before each tile are run first, so that the graph's state is that of a real stream.
"""

import contextlib
import copy
import io
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import onnx
from onnxruntime.quantization.calibrate import HistogramCollector

from edgehsi.calib.profile import BoardProfile
from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import LINES, VALID
from edgehsi.runtime.backends.onnx_runtime import default_threads, open_session

Range = tuple[float, float]

_TILE_LINES = 4  # short, so that the tiles can be spread along the whole flight
_MIN_TILE_SAMPLES = 8  # a narrower tile would be nearly all edge
_MAX_TILE_SAMPLES = 256  # bounds the memory of a step whose activations are all kept
_CALIBRATION_TILES = 8  # spread along the flight; more are added for classes that they miss
_GATE_MACS = 4e11  # multiply-adds in one pass of the gate, which bounds its time
_MIN_GATE_PIXELS = 256  # so that even the slowest model is checked
_MAX_GATE_PIXELS = 40_000  # a loss of 0.5 points is then 200 pixels
_GATE_TILES = 40  # the gate's pixels are divided into about this many places
_VALUES_PER_STEP = 8192  # a random sample of each activation, which bounds the memory
_HISTOGRAM_BINS = {"percentile": 2048, "entropy": 1024}  # entropy's search is slower with more
_LEAST_SPREAD = 1e-2  # of the largest magnitude; float32 cannot cut much less into so many bins
_INT8_LEVELS = 255  # from -127 to 127


class TileWindow(NamedTuple):
    """Where a calibration tile lies in the cube. It can index a (lines, samples) array."""

    rows: slice
    columns: slice


@dataclass(frozen=True)
class CalibrationTile:
    """A small piece of a cube, with its surrounding lines, ready to run through a graph."""

    values: np.ndarray  # (lines, bands, samples), with the look-ahead's lines before and after
    valid: np.ndarray  # (lines, samples) float32, for the same lines
    good: np.ndarray  # (lines, samples) bool, for the tile's own lines


class TileOutput(NamedTuple):
    """What a model gives at the good pixels of some tiles, in the tiles' order."""

    probabilities: np.ndarray  # (pixels, classes)
    novelty: np.ndarray  # (pixels,), and 0 for a model that has none


def choose_tiles(
    scene: Scene, labels: np.ndarray | None, manifest: Manifest
) -> tuple[list[TileWindow], list[TileWindow]]:
    """Tiles for calibration, and tiles on other lines for the gate. Both span the flight.

    With labels, calibration covers every class that it can, and the gate keeps to labelled tiles.
    """
    lines, samples = scene.cube.lines, scene.cube.samples
    if lines < 2:
        raise InputError(f"{scene.cube.path}: one line cannot both calibrate and check. Give more.")
    pixels = int(np.clip(_GATE_MACS / manifest.macs_per_pixel, _MIN_GATE_PIXELS, _MAX_GATE_PIXELS))
    height = int(np.clip(lines // (4 * _CALIBRATION_TILES), 1, _TILE_LINES))
    width = int(np.clip(pixels // (_GATE_TILES * height), _MIN_TILE_SAMPLES, _MAX_TILE_SAMPLES))
    width = min(samples, width)
    strips = _strips(lines, samples, height, width)
    taken = _calibration_tiles(strips, height, labels)
    others = [tile for n, strip in enumerate(strips) if n not in taken for tile in strip]
    if labels is not None:
        others = [tile for tile in others if labels[tile].any()] or others
    held_out = [others[n] for n in _spread(len(others), pixels // (height * width))]
    return list(taken.values()), held_out


def _strips(lines: int, samples: int, height: int, width: int) -> list[list[TileWindow]]:
    """Every tile, in strips across the cube. Those of a strip may overlap, to be equally wide."""
    lefts = np.linspace(0, samples - width, math.ceil(samples / width)).astype(int).tolist()
    strips = []
    for top in range(0, lines, height):
        rows = slice(top, min(top + height, lines))
        strips.append([TileWindow(rows, slice(left, left + width)) for left in lefts])
    return strips


def _calibration_tiles(
    strips: list[list[TileWindow]], height: int, labels: np.ndarray | None
) -> dict[int, TileWindow]:
    """One tile from each of some strips, by its strip's number. Half are left for the gate."""
    rng = np.random.default_rng(0)
    most = len(strips) // 2
    taken = {}
    for number in _spread(len(strips), min(most, _CALIBRATION_TILES)):
        taken[number] = strips[number][rng.integers(len(strips[number]))]
    if labels is None:
        return taken
    for class_id in np.unique(labels[labels > 0]):
        if len(taken) >= most or any(class_id in labels[tile] for tile in taken.values()):
            continue
        line, sample = rng.choice(np.argwhere(labels == class_id))
        number = line // height
        taken.setdefault(number, next(t for t in strips[number] if sample < t.columns.stop))
    return taken


def _spread(among: int, count: int) -> list[int]:
    count = min(among, count)
    return [int((n + 0.5) * among / count) for n in range(count)]


def read_tile(scene: Scene, tile: TileWindow, reach: int) -> CalibrationTile:
    """Read a tile and `reach` lines on each side. Lines beyond the ends are marked invalid."""
    values, valid, inner = scene.read_around(tile.rows.start, tile.rows.stop, reach)
    outside = (reach - inner.start, reach - (len(values) - inner.stop))
    return CalibrationTile(
        np.pad(values[..., tile.columns], (outside, (0, 0), (0, 0))),
        np.pad(valid[:, tile.columns], (outside, (0, 0))).astype(np.float32),
        valid[inner, tile.columns],
    )


class TileRunner:
    """Runs an ONNX graph on calibration tiles, for its outputs and inner activations."""

    def __init__(
        self, graph: onnx.ModelProto, manifest: Manifest, taps: Sequence[str] = ()
    ) -> None:
        """`taps` names the inner tensors that `steps` also returns."""
        self._manifest = manifest
        self._inputs = [LINES, VALID, *(state.name for state in manifest.states)]
        self._next = [state.output for state in manifest.states]
        novelty = ["novelty"] if manifest.novelty else []
        self._outputs = [*self._next, "probabilities", *novelty, *taps]
        threads = default_threads(manifest)
        if self._next:
            trunk = onnx.utils.Extractor(graph).extract_model(self._inputs, self._next)
            self._trunk = open_session(trunk.SerializeToString(), threads)
        tapped = copy.deepcopy(graph)
        tapped.graph.output.extend(onnx.ValueInfoProto(name=name) for name in taps)
        self._whole = open_session(tapped.SerializeToString(), threads)

    def steps(self, tile: CalibrationTile) -> Iterator[dict[str, np.ndarray]]:
        """For each line of the tile, by name: its probabilities, its novelty and the taps."""
        context = 2 * self._manifest.lookahead_lines
        state = [spec.initial(tile.valid.shape[1]) for spec in self._manifest.states]

        def feeds(rows: slice) -> dict[str, np.ndarray]:
            arrays = tile.values[rows], tile.valid[rows], *state
            return dict(zip(self._inputs, arrays, strict=True))

        if context:
            state = self._trunk.run(self._next, feeds(slice(context)))
        for line in range(context, len(tile.values)):
            outputs = self._whole.run(self._outputs, feeds(slice(line, line + 1)))
            state = outputs[: len(state)]
            yield dict(zip(self._outputs, outputs, strict=True))

    def output(self, tiles: Sequence[CalibrationTile]) -> TileOutput:
        probabilities = []
        novelty = []
        for tile in tiles:
            for found, good in zip(self.steps(tile), tile.good, strict=True):
                probabilities.append(found["probabilities"][0].T[good])
                novelty.append(found.get("novelty", np.zeros((1, len(good))))[0, good])
        return TileOutput(np.concatenate(probabilities), np.concatenate(novelty))


def measure_ranges(
    graph: onnx.ModelProto,
    manifest: Manifest,
    groups: Mapping[str, Sequence[str]],
    tiles: Sequence[CalibrationTile],
    profile: BoardProfile,
) -> dict[str, Range]:
    """The INT8 range (low, high) of each group of activations. It always includes 0."""
    tapped = list(dict.fromkeys(tensor for tensors in groups.values() for tensor in tensors))
    runner = TileRunner(graph, manifest, tapped)
    rng = np.random.default_rng(0)
    seen: dict[str, list[np.ndarray]] = defaultdict(list)
    extremes: dict[str, list[float]] = defaultdict(list)
    steps = (step for tile in tiles for step in runner.steps(tile))
    for step in steps:
        for group, names in groups.items():
            for name in names:
                values = step[name].ravel()
                picks = rng.integers(values.size, size=_VALUES_PER_STEP // len(names))
                seen[group].append(values[picks])
                extremes[group] += [values.min(), values.max()]
    ranges = {}
    for group, peaks in extremes.items():
        limit = _threshold(np.concatenate(seen[group]), profile)
        ranges[group] = (max(min(*peaks, 0), -limit), min(max(*peaks, 0), limit))
    return ranges


def _threshold(values: np.ndarray, profile: BoardProfile) -> float:
    """The magnitude beyond which values are clipped."""
    values = values[values != 0]  # a ReLU's zeros are exact at any scale, and would swamp the rest
    if profile.method == "minmax" or not values.size:
        return np.inf
    magnitudes = np.abs(values)
    if np.ptp(magnitudes) < _LEAST_SPREAD * magnitudes.max():  # there is no tail to clip
        return np.inf
    collector = HistogramCollector(
        profile.method,
        True,
        _HISTOGRAM_BINS[profile.method],
        _INT8_LEVELS,
        profile.percentile,
        "same",
    )
    with contextlib.redirect_stdout(io.StringIO()):  # it prints its progress
        collector.collect({"": [values]})
        low, high = collector.compute_collection_result()[""][:2]
    return max(-float(low), float(high))
