"""The recordings' own colour on the mosaic's grid.

Where legs overlap they are averaged, so a wrong boresight or clock shows as a double image.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from edgehsi.errors import InputError
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.formats.cubes.joined import parts_in
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.outputs.colour_picture import ColourView
from edgehsi.geo.grid import Grid, cells_of
from edgehsi.geo.line_maps import LineMap, named_by
from edgehsi.geo.swath import SwathSegment

log = logging.getLogger(__name__)


class ColourLayer:
    """Resamples the raw lines that some maps were made from, a tile at a time."""

    def __init__(self, paths: Sequence[Path], maps: Sequence[LineMap], colours: str | None) -> None:
        cubes = _open_recordings(paths, len(maps))
        self._cubes = dict(zip(maps, _paired(cubes, maps), strict=True))
        for line_map, cube in self._cubes.items():
            _check_size(cube, line_map)
        self.files = [file for cube in cubes for file in cube.files]
        self._view = ColourView(cubes, colours)

    def tile(self, grid: Grid, tile: Window, segments: Sequence[SwathSegment]) -> np.ndarray:
        """(height, width, 3) RGB bytes, and 0 where there is no pixel."""
        sums = np.zeros((4, tile.height * tile.width), np.float32)  # red, green, blue and count
        for segment in segments:
            cube, start = self._cubes[segment.swath.map], segment.lines.start
            cells, lines, samples = cells_of(grid, tile, segment)
            if len(cells):
                rgb = self._view.read(cube, start, start + lines.max() + 1)[lines, samples]
                for total, values in zip(sums, (*rgb.T, rgb[:, 0] > 0), strict=True):
                    np.add.at(total, cells, values.astype(np.float32))
        means = np.rint(sums[:3] / np.maximum(sums[3], 1)).astype(np.uint8)
        return means.T.reshape(tile.height, tile.width, 3)


def _open_recordings(paths: Sequence[Path], maps: int) -> list[Cube]:
    """For one map, a folder or a pattern is one flight. For several, each file is a leg."""
    if maps > 1:
        paths = [each for p in paths for each in (parts_in(p) if p.is_dir() else named_by(p))]
    cubes = [open_raster(path, ReadOptions()) for path in paths]
    if len(cubes) != maps:
        raise InputError(
            f"there are {maps} maps and {len(cubes)} recordings. Give one --recording for each "
            "map, in the same order."
        )
    return cubes


def _paired(cubes: list[Cube], maps: Sequence[LineMap]) -> list[Cube]:
    """By their names if those are the maps', as a mission's legs are; or else in order."""
    by_name = {cube.path.stem: cube for cube in cubes}
    if sorted(by_name) == sorted(each.path.stem for each in maps):
        return [by_name[each.path.stem] for each in maps]
    return cubes


def _check_size(cube: Cube, line_map: LineMap) -> None:
    sizes = (
        f"{cube.path}: is {cube.lines:,} lines by {cube.samples} samples, and {line_map.path} is "
        f"{line_map.lines:,} by {line_map.samples}."
    )
    recorded = cube.metadata.breaks is not None and line_map.log  # either may have stopped early
    if cube.samples != line_map.samples or (cube.lines != line_map.lines and not recorded):
        raise InputError(f"{sizes} Give the cube that the map was made from.")
    if cube.lines != line_map.lines:
        log.warning(f"{sizes} Unless one was cut short, they are of different flights.")
