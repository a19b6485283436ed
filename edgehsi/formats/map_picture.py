"""A class map as a PNG, with its legend on the right. The aircraft has no matplotlib."""

import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from edgehsi.formats.atomic import write_whole
from edgehsi.formats.classes import ClassInfo, palette
from edgehsi.formats.text import one_line

_ROW, _MARGIN, _SWATCH, _SCALE = 20, 12, 14, 0.45
_MOST_ENTRIES, _ENTRIES_A_COLUMN, _LONGEST_NAME = 120, 40, 32


def write_map_picture(path: Path, labels: np.ndarray, classes: Sequence[ClassInfo]) -> None:
    """The (lines, samples) ids fill the top left corner, a pixel each."""
    entries = [(f"{c.id} {_ascii(c.name)}", c.colour) for c in classes[:_MOST_ENTRIES]]
    entries.append(("Unclassified", (0, 0, 0)))
    font, (lines, samples) = cv2.FONT_HERSHEY_SIMPLEX, labels.shape
    pitch = (
        max(cv2.getTextSize(t, font, _SCALE, 1)[0][0] for t, _ in entries) + _SWATCH + 2 * _MARGIN
    )
    height = max(lines, _ROW * min(len(entries), _ENTRIES_A_COLUMN) + _MARGIN)
    width = samples + _MARGIN + pitch * math.ceil(len(entries) / _ENTRIES_A_COLUMN)
    picture, colours = np.full((height, width, 3), 255, np.uint8), palette(classes)[:, ::-1]
    for start in range(0, lines, 64):  # `take` makes a copy eight times the size
        rows = slice(start, min(start + 64, lines))
        picture[rows, :samples] = colours.take(labels[rows], axis=0)
    for n, (text, colour) in enumerate(entries):
        column, row = divmod(n, _ENTRIES_A_COLUMN)
        x, y = samples + _MARGIN + column * pitch, _MARGIN // 2 + row * _ROW + 3
        picture[y : y + _SWATCH, x : x + _SWATCH] = colour[::-1]
        cv2.putText(picture, text, (x + _ROW, y + 12), font, _SCALE, (0, 0, 0), 1, cv2.LINE_AA)
    write_whole(path, cv2.imencode(".png", picture)[1].tobytes())


def _ascii(name: str) -> str:
    """OpenCV's font has no other letters."""
    letters = unicodedata.normalize("NFKD", one_line(name)[:_LONGEST_NAME])
    return (
        "".join(c for c in letters if not unicodedata.combining(c))
        .encode("ascii", "replace")
        .decode()
    )
