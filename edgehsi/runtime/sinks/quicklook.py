"""A PNG of the map so far, with its legend, in bounded memory."""

import math
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.runtime.classifier.rows import Classified

_MOST_ROWS = 2048  # with the columns, a picture that any viewer opens at once
_MOST_COLUMNS = 1024
_EVERY_SECONDS = 5  # encoding it takes some tens of milliseconds


class Quicklook:
    """A PNG of the whole map so far. Whenever it fills, every other row is let go."""

    def __init__(self, path: Path, samples: int, classes: Sequence[ClassInfo]) -> None:
        self._path = path
        self._classes = classes
        self._lock = threading.Lock()
        self._across = math.ceil(samples / _MOST_COLUMNS)
        self._rows = np.zeros(
            (_MOST_ROWS, math.ceil(samples / self._across)), class_ids(classes).dtype
        )
        self._along = self._across
        self._kept = 0
        self._saved_at = time.monotonic() - _EVERY_SECONDS + 2
        self._board = current_board()

    def write(self, rows: Classified) -> None:
        with self._lock:
            while (rows.first_line + len(rows)) > _MOST_ROWS * self._along:
                self._kept = (self._kept + 1) // 2
                self._rows[: self._kept] = self._rows[: 2 * self._kept : 2]
                self._along *= 2
            new = rows.labels[-rows.first_line % self._along :: self._along, :: self._across]
            self._rows[self._kept : self._kept + len(new)] = new
            self._kept += len(new)

    def sync(self) -> None:
        if time.monotonic() - self._saved_at > _EVERY_SECONDS:
            self._save()

    def close(self) -> None:
        self._save()

    def _save(self) -> None:
        from edgehsi.formats.outputs.map_picture import write_map_picture  # OpenCV takes 16 MB

        with self._lock:
            labels = self._rows[: self._kept].copy()
        try:
            if len(labels):
                write_map_picture(self._path, labels, self._classes)
        except OSError as error:  # the map comes first
            long = f"{self._path}: cannot be written ({error.strerror})."
            self._board.set(AlarmKind.DISPLAY_FAILED, long, about="quicklook", what="quicklook")
        else:
            self._board.clear(AlarmKind.DISPLAY_FAILED, about="quicklook")
        self._saved_at = time.monotonic()
