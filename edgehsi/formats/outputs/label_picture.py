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
_TINT = 0.2  # of a class's colour inside its outline: the ground must show through


def write_label_picture(
    path: Path, cube: Cube, ids: np.ndarray, classes: Sequence[ClassInfo]
) -> None:
    """`ids` is (lines, samples). Each label is outlined and lightly tinted."""
    step = math.ceil(math.sqrt(ids.size / _MOST_PIXELS))
    zoom = max(1, _ZOOM_TO_PIXELS // max(ids.shape))
    view = ColourView([cube], None)
    ground = np.array([view.read(cube, n, n + 1)[0, ::step] for n in range(0, cube.lines, step)])
    if step > 1:  # a single pixel must still show
        ids = cv2.dilate(ids, np.ones((step, step), np.uint8))[::step, ::step]
    ground, ids = (each.repeat(zoom, 0).repeat(zoom, 1) for each in (ground, ids))
    rim = cv2.morphologyEx(ids, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8)) > 0
    labelled = ids > 0
    opacity = np.where(rim[labelled], 1, _TINT)[:, None]
    ground[labelled] = ground[labelled] * (1 - opacity) + palette(classes)[ids[labelled]] * opacity

    columns = math.ceil(len(ground) / _COLUMN_PIXELS)
    height = math.ceil(len(ground) / columns)
    pitch = max(ground.shape[1], _NARROWEST_PIXELS) + _GAP_PIXELS
    picture = legend_canvas(height + _CAPTION_PIXELS, columns * pitch, classes, "No data")
    for column in range(columns):
        part, left = ground[column * height : (column + 1) * height, :, ::-1], column * pitch
        picture[_CAPTION_PIXELS : _CAPTION_PIXELS + len(part), left : left + part.shape[1]] = part
        draw_text(picture, f"Line {column * height * step // zoom:,}", left + 2, 14)
    save_png(path, picture)
