"""A class map as a PNG, with its legend on the right. The aircraft has no matplotlib."""

import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from edgehsi.files.safe_writing import write_atomically
from edgehsi.files.text import one_line
from edgehsi.formats.classes import ClassInfo, palette
from edgehsi.formats.outputs.png_strips import write_png

BLACK_MEANS = "Unclassified or unknown"
_ZOOM_TO_PIXELS = 800  # a smaller map is enlarged towards this, or its legend would dwarf it
_NARROWEST_PIXELS = 300  # likewise for a long and narrow one
_TALLEST_PIXELS = 2048  # but not beyond this
_STRIP_ROWS = 32  # drawn at a time, since the whole picture would be a flight's largest array
_FONT = cv2.FONT_HERSHEY_SIMPLEX
_FONT_SCALE = 0.45  # letters about as high as a swatch
_SWATCH = 14  # pixels on a side of a legend's colour square
_ROW = 20  # pixels from one legend entry to the next
_MARGIN = 12  # pixels around the legend
_ENTRIES_A_COLUMN = 40  # a column fits a screen's height
_MAX_ENTRIES = 120  # three columns: more would dwarf the map
_LONGEST_NAME = 32  # characters, so that one name cannot widen every column


def write_map_picture(path: Path, labels: np.ndarray, classes: Sequence[ClassInfo]) -> None:
    """The (lines, samples) ids fill the top left corner. A small map is enlarged."""
    zoom = max(
        1, _ZOOM_TO_PIXELS // max(labels.shape), math.ceil(_NARROWEST_PIXELS / labels.shape[1])
    )
    zoom = min(zoom, max(1, _TALLEST_PIXELS // len(labels)))
    if zoom > 1:
        labels = labels.repeat(zoom, axis=0).repeat(zoom, axis=1)
    legend = legend_canvas(0, 0, classes)[..., ::-1]
    colours = palette(classes)
    height = max(len(labels), len(legend))
    samples = labels.shape[1]

    def strip(start: int) -> np.ndarray:
        rows = slice(start, min(start + _STRIP_ROWS, height))
        pixels = np.full((rows.stop - start, samples + legend.shape[1], 3), 255, np.uint8)
        pixels[: len(labels[rows]), :samples] = colours.take(labels[rows], axis=0)
        pixels[: len(legend[rows]), samples:] = legend[rows]
        return pixels

    strips = map(strip, range(0, height, _STRIP_ROWS))
    write_png(path, height, samples + legend.shape[1], strips)


def legend_canvas(
    lines: int, samples: int, classes: Sequence[ClassInfo], black: str = BLACK_MEANS
) -> np.ndarray:
    """A white BGR picture with room for a map, and then the legend."""
    entries = [(f"{c.id} {_ascii(c.name)}", c.colour) for c in classes[:_MAX_ENTRIES]]
    entries.append((black, (0, 0, 0)))
    pitch = max(cv2.getTextSize(t, _FONT, _FONT_SCALE, 1)[0][0] for t, _ in entries)
    pitch += _SWATCH + 2 * _MARGIN
    height = max(lines, _ROW * min(len(entries), _ENTRIES_A_COLUMN) + _MARGIN)
    width = samples + _MARGIN + pitch * math.ceil(len(entries) / _ENTRIES_A_COLUMN)
    picture = np.full((height, width, 3), 255, np.uint8)
    for n, (text, colour) in enumerate(entries):
        column, row = divmod(n, _ENTRIES_A_COLUMN)
        x, y = samples + _MARGIN + column * pitch, _MARGIN // 2 + row * _ROW + 3
        picture[y : y + _SWATCH, x : x + _SWATCH] = colour[::-1]
        draw_text(picture, text, x + _ROW, y + 12)
    return picture


def draw_text(picture: np.ndarray, text: str, left: int, baseline: int) -> None:
    cv2.putText(
        picture, _ascii(text, None), (left, baseline), _FONT, _FONT_SCALE, (0, 0, 0), 1, cv2.LINE_AA
    )


def save_png(path: Path, picture: np.ndarray) -> None:
    write_atomically(path, cv2.imencode(".png", picture)[1].tobytes())


def _ascii(name: str, longest: int | None = _LONGEST_NAME) -> str:
    """OpenCV's font has no other letters."""
    letters = unicodedata.normalize("NFKD", one_line(name)[:longest])
    unaccented = "".join(c for c in letters if not unicodedata.combining(c))
    return unaccented.encode("ascii", "replace").decode()
