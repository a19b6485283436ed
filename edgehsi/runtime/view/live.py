"""`--view`: what the page is told of a flight."""

import base64
import json
import logging
import math
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import cv2
import numpy as np

from edgehsi.alarms.board import Alarm, current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.runtime.classifier.rows import Classified, Gap
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.sources.base import POLL_SECONDS, Lines, Source
from edgehsi.runtime.status import Status
from edgehsi.runtime.threads import start_worker
from edgehsi.runtime.view.finds import finds_state
from edgehsi.runtime.view.server import Server, parse_view

log = logging.getLogger(__name__)

_FRESH_SECONDS = 0.25  # a drawing is shared by all who ask within this time
_COLUMNS = 320  # with the rows, about half a phone's width
_ROWS = 400
_RING_ROWS = 1024  # room for the lines that have arrived and are not yet classified
_FALSE_COLOUR_NM = (550, 650, 850)  # shown as blue, green and red, so that plants are red
_STRETCH = (2, 98)  # percentiles, so that glints and shadows do not set the contrast
_THUMBNAIL_SIDE = 96  # pixels on the page
_THUMBNAIL_MARGIN = 8  # cells of the waterfall around a find, to show what it lies on
_OUTLINE_COLOUR = (0, 255, 255)  # yellow, as blue, green and red


class LiveView:
    """Serves the live page inside its `with` block. It draws only when a viewer asks."""

    def __init__(
        self,
        where: str,
        source: Source,
        classes: Sequence[ClassInfo],
        waterfall: "Waterfall",
        finder: Finder | None,
    ) -> None:
        self._address = parse_view(where)
        self.url = "http://{}:{}/".format(*self._address)
        self._source = source
        self._classes = classes
        self._waterfall = waterfall
        self._finder = finder
        self._board = current_board()
        self._status = Status()
        self._drawing, self._drawn_at, self._drawn = threading.Lock(), -math.inf, b""
        self._stack = ExitStack()

    def __enter__(self) -> "LiveView":
        try:
            server = self._stack.enter_context(Server(self._address, self._state))
        except OSError as error:  # the map comes first
            host, port = self._address
            cause = f"{host}:{port} cannot be listened on ({error.strerror})."
            long = f"there is no live view: {cause} Choose another 'view'."
            self._board.set(AlarmKind.DISPLAY_FAILED, long, about="view", what="live view")
            return self
        start_worker("view", server.serve_forever, POLL_SECONDS)
        self._stack.callback(server.shutdown)
        log.info("The live view is at %s", self.url)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def show(self, status: Status) -> None:
        self._status = status

    def _state(self) -> bytes:
        with self._drawing:
            if (now := time.monotonic()) - self._drawn_at > _FRESH_SECONDS:
                status, cover = self._status, dict(self._status.cover)
                level = self._source.saturation.level(self._source.layout.dtype)
                state = {
                    **vars(status),
                    **self._waterfall.pictures(),
                    "cover": [
                        {"name": c.name, "colour": c.colour, "share": cover.get(c.id, 0)}
                        for c in self._classes
                    ],
                    "spectrum": self._waterfall.spectrum(),
                    "saturation": level if math.isfinite(level) else None,
                    "alarms": [_alarm_state(alarm) for alarm in self._board.alarms()],
                    "finds": finds_state(self._finder) if self._finder else None,
                }
                self._drawn, self._drawn_at = json.dumps(state).encode(), now
            return self._drawn


def _alarm_state(alarm: Alarm) -> dict[str, Any]:
    return {
        "name": alarm.name,
        "severity": alarm.severity.name.lower(),
        "short": alarm.short,
        "long": alarm.long,
        "age": round(alarm.age, 1),
    }


class Waterfall:
    """The last few hundred lines, as pictures in false colour and in classes.

    Two threads of the flight fill it, at the cost of a small copy, and the server's draw it.
    Nothing is locked: the worst that a race can do is to spoil one row of one picture.
    """

    def __init__(self, source: Source, classes: Sequence[ClassInfo]) -> None:
        layout, self._wavelengths = source.layout, source.metadata.wavelengths_nm
        self._step, self._palette = math.ceil(layout.samples / _COLUMNS), palette(classes)[:, ::-1]
        self._bands = _shown_bands(self._wavelengths, layout.bands)
        shape = (_RING_ROWS, math.ceil(layout.samples / self._step))
        self._counts = np.full((*shape, 3), np.nan, np.float32)
        self._labels = np.zeros(shape, class_ids(classes).dtype)
        self._arrived = self._classified = 0
        self._latest: np.ndarray | None = None

    def _kept(self, first: int, lines: int) -> tuple[slice, np.ndarray]:
        """Which of some consecutive lines are shown, and their places in the rings."""
        start = max(0, lines - _RING_ROWS * self._step)
        start += -(first + start) % self._step
        places = np.arange(first + start, first + lines, self._step) // self._step
        return slice(start, None, self._step), places % _RING_ROWS

    def see(self, item: Lines | Gap) -> None:
        lines = item.lines if isinstance(item, Gap) else len(item.raw)
        kept, places = self._kept(self._arrived, lines)
        self._arrived += lines
        if isinstance(item, Gap):
            self._counts[places] = np.nan
        elif len(places):
            self._counts[places] = item.raw[kept, :: self._step, self._bands]
            self._latest = item.raw[-1]

    def write(self, rows: Classified) -> None:
        kept, places = self._kept(rows.first_line, len(rows))
        self._labels[places] = rows.labels[kept, :: self._step]
        self._classified = rows.first_line + len(rows)

    def pictures(self) -> dict[str, str]:
        """As data URLs, row for row, with the newest line at the top."""
        rows = math.ceil(self._classified / self._step) - 1 - np.arange(_ROWS)
        counts = self._counts_of(rows)
        return {
            "colour": _url("jpeg", _stretched(counts, counts[::4, ::4])),
            "classes": _url("png", self._palette[self._labels[rows % _RING_ROWS]]),
        }

    def thumbnail(self, lines: tuple[int, int], samples: tuple[int, int]) -> str:
        """A data URL of the ground around those lines and samples, with a box around them."""
        (first, last), (left, right) = np.array([lines, samples]) // self._step
        side = max(last - first, right - left) + 1 + 2 * _THUMBNAIL_MARGIN
        cells = (np.arange(_THUMBNAIL_SIDE) + 0.5) * side / _THUMBNAIL_SIDE - side / 2
        rows = np.floor((first + last + 1) / 2 - cells).astype(int)
        columns = np.floor((left + right + 1) / 2 + cells).astype(int)
        counts = self._counts_of(rows).take(columns, axis=1, mode="clip")
        counts[:, (columns < 0) | (columns >= self._counts.shape[1])] = np.nan
        picture = _stretched(counts, self._counts_of(rows[::8])[:, ::4])
        ys = np.flatnonzero((first - 2 <= rows) & (rows <= last + 2)).tolist()
        xs = np.flatnonzero((left - 2 <= columns) & (columns <= right + 2)).tolist()
        if xs and ys:
            cv2.rectangle(picture, (xs[0], ys[0]), (xs[-1], ys[-1]), _OUTLINE_COLOUR, 2)
        return _url("jpeg", picture)

    def _counts_of(self, rows: np.ndarray) -> np.ndarray:
        """(rows, columns, 3), with NaN for a row that is yet to come or is no longer kept."""
        counts, arrived = self._counts[rows % _RING_ROWS], math.ceil(self._arrived / self._step)
        counts[(rows < max(0, arrived - _RING_ROWS)) | (rows >= arrived)] = np.nan
        return counts

    def spectrum(self) -> dict[str, Any] | None:
        """The mean and the highest count of each band, across the latest line."""
        if (line := self._latest) is None:
            return None
        with np.errstate(all="ignore"):
            mean, peak = np.nan_to_num([line.mean(axis=0), line.max(axis=0)], posinf=0, neginf=0)
        ends = self._wavelengths and [self._wavelengths[0], self._wavelengths[-1]]
        return {"mean": mean.round(3).tolist(), "peak": peak.round(3).tolist(), "nm": ends}


def _stretched(counts: np.ndarray, some: np.ndarray) -> np.ndarray:
    """Counts as bytes, with each colour's contrast set by `some` counts. NaN is black."""
    some = some[np.isfinite(some).all(axis=-1)]
    low, high = np.percentile(some, _STRETCH, axis=0).astype("f4") if len(some) else (0, 1)
    with np.errstate(all="ignore"):
        colours = (counts - low) * (255 / np.maximum(high - low, 1e-9))
        return np.fmin(np.fmax(colours, 0), 255).astype(np.uint8)


def _shown_bands(wavelengths: Sequence[float] | None, bands: int) -> list[int]:
    nearest = [int(np.abs(np.subtract(wavelengths or [0], nm)).argmin()) for nm in _FALSE_COLOUR_NM]
    return nearest if len(set(nearest)) == 3 else [bands * n // 4 for n in (1, 2, 3)]


def _url(kind: str, picture: np.ndarray) -> str:
    data = cv2.imencode(f".{kind}", picture)[1].tobytes()
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
