"""A mosaic as a PNG, with a legend and a scale bar."""

import math
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.formats.outputs.map_picture import draw_text, legend_canvas, save_png
from edgehsi.geo.grid import Grid, MosaicTile
from edgehsi.geo.line_maps import UNKNOWN
from edgehsi.geo.outputs.rasters import thinned

_MAX_SIDE_PIXELS = 1600  # a larger mosaic is thinned, to fit a screen
_ZOOM_TO_PIXELS = 800  # a smaller one is enlarged towards this
_MIN_WIDTH_PIXELS = 420  # room for the caption
_MARGIN = 12  # pixels around the map
_FOOT = 64  # pixels for the scale bar and two lines of text
_SQUARE = 0.02  # a cell whose sides differ by a smaller share is drawn as a square


class MosaicPreview:
    """Gathers a thinned copy of a mosaic, a tile at a time, and draws it."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        side = max(grid.width, grid.height)
        self._step = math.ceil(side / _MAX_SIDE_PIXELS)
        self._zoom = max(1, _ZOOM_TO_PIXELS // side)
        shape = [math.ceil(cells / self._step) for cells in (grid.height, grid.width)]
        self._ids = np.zeros(shape, np.uint32)

    def add(self, filled: MosaicTile) -> None:
        left, top, part = thinned(filled.tile, filled.ids, self._step)
        self._ids[top : top + len(part), left : left + part.shape[1]] = part

    def write(self, path: Path, classes: Sequence[ClassInfo], note: str) -> None:
        """Ground that was not mapped is white."""
        colours = np.full((UNKNOWN + 1, 3), 255, np.uint8)
        colours[class_ids(classes)] = [c.colour[::-1] for c in classes]
        colours[UNKNOWN] = 0
        ground = colours[self._ids].repeat(self._zoom, 0).repeat(self._zoom, 1)
        a_pixel = math.sqrt(self._grid.cell_area) * self._step / self._zoom
        caption = "Grid north is up."
        if (steps := _steps_if_askew(self._grid)) is not None:
            ground, a_pixel = _turned_north(ground, steps * self._step / self._zoom)
            caption = "North is up."
        height, width = ground.shape[:2]
        room = max(width, _MIN_WIDTH_PIXELS)
        picture = legend_canvas(height + _MARGIN + _FOOT, room + _MARGIN, classes)
        picture[_MARGIN : _MARGIN + height, _MARGIN : _MARGIN + width] = ground
        foot = height + 2 * _MARGIN
        metres = _round_length(a_pixel * room / 3)
        bar = round(metres / a_pixel)
        picture[foot + 3 : foot + 9, _MARGIN : _MARGIN + bar] = 0
        length = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        draw_text(picture, length, bar + 2 * _MARGIN, foot + 11)
        draw_text(picture, f"{caption} {self._grid.crs.name}", _MARGIN, foot + 29)
        draw_text(picture, note, _MARGIN, foot + 46)
        save_png(path, picture)


def _steps_if_askew(grid: Grid) -> np.ndarray | None:
    """A cell's sides on the ground, unless it is square and north-up, and can be drawn as it is."""
    steps = grid.steps(np.array([grid.width, grid.height]) // 2)
    a, b, _, d, e, _ = grid.transform
    across, down = np.hypot(*steps.T)
    is_upright = a > 0 > e and b == d == 0
    return None if is_upright and math.isclose(across, down, rel_tol=_SQUARE) else steps


def _turned_north(picture: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, float]:
    """A picture whose columns and rows go those ways, with north up; and its metres a pixel."""
    height, width = picture.shape[:2]
    east_and_south = steps * (1, -1)
    corners = np.array([[0, 0], [width, 0], [0, height], [width, height]]) @ east_and_south
    metres = np.ptp(corners, axis=0)
    a_pixel = metres.max() / max(width, height)
    turn = np.column_stack([east_and_south.T, -corners.min(axis=0)]) / a_pixel
    columns, rows = np.ceil(metres / a_pixel).astype(int).tolist()
    white = 255, 255, 255
    turned = cv2.warpAffine(
        picture, turn, (columns, rows), None, cv2.INTER_NEAREST, borderValue=white
    )
    return turned, a_pixel


def _round_length(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(digit for digit in (1, 2, 5) if digit * power <= most * (1 + 1e-9))
