"""A PNG of the map so far, in bounded memory."""

import math
import time
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np

from edgehsi.formats.atomic import write_whole
from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.runtime.rows import Classified

_MOST_ROWS, _MOST_COLUMNS = 2048, 1024
_EVERY_SECONDS = 5


class Quicklook:
    """Whenever the picture fills, every other row is let go: it always spans the whole flight."""

    def __init__(self, path: Path, samples: int, classes: Sequence[ClassInfo]) -> None:
        self._path = path
        self._colours = np.ascontiguousarray(palette(classes)[:, ::-1])  # OpenCV takes BGR
        self._across = math.ceil(samples / _MOST_COLUMNS)
        self._rows = np.zeros(
            (_MOST_ROWS, math.ceil(samples / self._across)), class_ids(classes).dtype
        )
        self._along, self._kept = self._across, 0
        self._saved_at = -math.inf

    def write(self, rows: Classified) -> None:
        while (rows.first_line + len(rows)) > _MOST_ROWS * self._along:
            self._kept = (self._kept + 1) // 2
            self._rows[: self._kept] = self._rows[: 2 * self._kept : 2]
            self._along *= 2
        new = rows.labels[-rows.first_line % self._along :: self._along, :: self._across]
        self._rows[self._kept : self._kept + len(new)] = new
        self._kept += len(new)

    def sync(self) -> None:
        if time.monotonic() - self._saved_at > _EVERY_SECONDS:
            self.close()

    def close(self) -> None:
        if self._kept:
            picture = np.empty((self._kept, self._rows.shape[1], 3), np.uint8)
            for start in range(0, self._kept, 64):  # `take` makes a copy eight times the size
                rows = slice(start, min(start + 64, self._kept))
                picture[rows] = self._colours.take(self._rows[rows], axis=0)
            write_whole(self._path, cv2.imencode(".png", picture)[1].tobytes())
            self._saved_at = time.monotonic()
