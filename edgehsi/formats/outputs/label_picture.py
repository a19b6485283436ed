"""Labels drawn over their cube's colour, so that labels in the wrong place are seen."""

import math
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from edgehsi.formats.classes import ClassInfo, palette
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.outputs.colour_picture import ColourView
from edgehsi.formats.outputs.map_picture import draw_text, legend_canvas, save_png

_MOST_PIXELS = 4_000_000  # a larger flight is thinned
_ZOOM_TO_PIXELS = 1200  # a smaller one is enlarged towards this
_COLUMN_PIXELS = 1600  # a longer one is cut into columns, side by side
_NARROWEST_PIXELS = 100  # room for a column's caption
_CAPTION_PIXELS = 20
_GAP_PIXELS = 8
_RIM_PIXELS = 2
_TINT = 0.2  # of a class's colour inside its outline: the ground must show through


def outline_labels(
    ground: np.ndarray, ids: np.ndarray, colours: np.ndarray, tint: float, reach: int
) -> None:
    """Draw (rows, columns) ids on a picture: solid within `reach` of an edge, and else tinted."""
    rim = cv2.morphologyEx(ids, cv2.MORPH_GRADIENT, np.ones((2 * reach + 1,) * 2, np.uint8)) > 0
    labelled = ids > 0
    opacity = np.where(rim[labelled], 1, tint)[:, None]
    ground[labelled] = ground[labelled] * (1 - opacity) + colours[ids[labelled]] * opacity


def _thinned_row(labels: Cube, line: int, step: int) -> np.ndarray:
    """The highest id around every `step`th pixel, since a single pixel must still show."""
    first = line - step // 2
    highest = labels.read(max(first, 0), first + step).max(axis=0).T
    return cv2.dilate(highest, np.ones((1, step), np.uint8))[0, ::step]


def write_label_picture(path: Path, cube: Cube, labels: Cube, classes: Sequence[ClassInfo]) -> None:
    """Each label is outlined and lightly tinted. A long flight is thinned as it is read."""
    step = math.ceil(math.sqrt(cube.lines * cube.samples / _MOST_PIXELS))
    zoom = max(1, _ZOOM_TO_PIXELS // max(cube.lines, cube.samples))
    view = ColourView([cube], None)
    lines = range(0, cube.lines, step)
    ground = np.empty((len(lines), math.ceil(cube.samples / step), 3), np.uint8)
    ids = np.empty(ground.shape[:2], labels.dtype)
    for row, line in enumerate(lines):
        ground[row] = view.read(cube, line, line + 1)[0, ::step]
        ids[row] = _thinned_row(labels, line, step)
    ground, ids = (each.repeat(zoom, 0).repeat(zoom, 1) for each in (ground, ids))
    outline_labels(ground, ids, palette(classes), _TINT, _RIM_PIXELS)

    columns = math.ceil(len(ground) / _COLUMN_PIXELS)
    height = math.ceil(len(ground) / columns)
    pitch = max(ground.shape[1], _NARROWEST_PIXELS) + _GAP_PIXELS
    picture = legend_canvas(height + _CAPTION_PIXELS, columns * pitch, classes, "No data")
    for column in range(columns):
        part = ground[column * height : (column + 1) * height, :, ::-1]
        left = column * pitch
        picture[_CAPTION_PIXELS : _CAPTION_PIXELS + len(part), left : left + part.shape[1]] = part
        draw_text(picture, f"Line {column * height * step // zoom:,}", left + 2, 14)
    save_png(path, picture)
