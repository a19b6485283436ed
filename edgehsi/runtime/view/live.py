"""`--view`: what the page is told of a flight."""

import base64
import json
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.classifier.rows import Classified, Gap
from edgehsi.runtime.sources.base import Lines, Source
from edgehsi.runtime.status import Status
from edgehsi.runtime.view.server import Server, parse_view

log = logging.getLogger(__name__)

_FRESH_SECONDS, _POLL_SECONDS = 0.25, 0.1
_WARNINGS_SHOWN = 5


class LiveView(logging.Handler):
    """Serves inside its `with` block. It draws only when a viewer asks, and once for all."""

    def __init__(
        self, where: str, source: Source, classes: Sequence[ClassInfo], correction: Correction
    ) -> None:
        super().__init__(logging.WARNING)
        self._address, self._classes, self._correction = parse_view(where), classes, correction
        self._source = source
        self.waterfall, self.status = Waterfall(source, classes), Status()
        self._warnings: deque[tuple[float, str]] = deque(maxlen=_WARNINGS_SHOWN)
        self._drawing, self._drawn_at, self._drawn = threading.Lock(), -math.inf, b""
        self._server: Server | None = None

    def __enter__(self) -> "LiveView":
        try:
            self._server = Server(self._address, self._state)
        except OSError as error:  # the map comes first
            log.warning(
                "there is no live view: %s:%d cannot be listened on (%s). Choose another.",
                *self._address,
                error.strerror,
            )
            return self
        logging.getLogger("edgehsi").addHandler(self)
        serve = self._server.serve_forever
        threading.Thread(target=serve, args=(_POLL_SECONDS,), name="view", daemon=True).start()
        log.info("The live view is at http://%s:%d/", *self._address)
        return self

    def __exit__(self, *_: object) -> None:
        if self._server:
            logging.getLogger("edgehsi").removeHandler(self)
            self._server.shutdown()
            self._server.server_close()

    def emit(self, record: logging.LogRecord) -> None:
        self._warnings.appendleft((time.monotonic(), record.getMessage()))

    def _state(self) -> bytes:
        with self._drawing:
            if (now := time.monotonic()) - self._drawn_at > _FRESH_SECONDS:
                status, cover = self.status, dict(self.status.cover)
                state = {
                    **vars(status),
                    **self.waterfall.pictures(),
                    "cover": [
                        {"name": c.name, "colour": c.colour, "share": cover.get(c.id, 0)}
                        for c in self._classes
                    ],
                    "spectrum": self.waterfall.spectrum(),
                    "saturation": self._source.saturation(self._correction),
                    "warnings": [(now - when, text) for when, text in self._warnings.copy()],
                }
                self._drawn, self._drawn_at = json.dumps(state).encode(), now
            return self._drawn


_COLUMNS, _ROWS, _RING = 320, 400, 1024
# Blue, green and red show green, red and near infrared, so that plants are red.
_FALSE_COLOUR_NM = (550, 650, 850)
_STRETCH = (2, 98)


class Waterfall:
    """Two threads of the flight fill it, at the cost of a small copy, and the server's draw it.

    Nothing is locked: the worst that a race can do is to spoil one row of one picture.
    """

    def __init__(self, source: Source, classes: Sequence[ClassInfo]) -> None:
        layout, self._wavelengths = source.layout, source.metadata.wavelengths_nm
        self._step, self._palette = math.ceil(layout.samples / _COLUMNS), palette(classes)[:, ::-1]
        self._bands = _shown_bands(self._wavelengths, layout.bands)
        shape = (_RING, math.ceil(layout.samples / self._step))
        self._counts = np.full((*shape, 3), np.nan, np.float32)
        self._labels = np.zeros(shape, class_ids(classes).dtype)
        self._arrived = self._classified = 0
        self._latest: np.ndarray | None = None

    def _kept(self, first: int, lines: int) -> tuple[slice, np.ndarray]:
        """Which of some consecutive lines are shown, and their places in the rings."""
        start = max(0, lines - _RING * self._step)
        start += -(first + start) % self._step
        places = np.arange(first + start, first + lines, self._step) // self._step
        return slice(start, None, self._step), places % _RING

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
        counts, labels = self._counts[rows % _RING], self._labels[rows % _RING]
        counts[(rows < 0) | (rows < self._arrived // self._step - _RING)] = np.nan
        some = counts[::4, ::4].reshape(-1, 3)
        some = some[np.isfinite(some).all(axis=1)]
        low, high = np.percentile(some, _STRETCH, axis=0).astype("f4") if len(some) else (0, 1)
        with np.errstate(all="ignore"):
            colours = np.fmin(
                np.fmax((counts - low) * (255 / np.maximum(high - low, 1e-9)), 0), 255
            )
        return {
            "colour": _url("jpeg", colours.astype(np.uint8)),
            "classes": _url("png", self._palette[labels]),
        }

    def spectrum(self) -> dict[str, Any] | None:
        """The mean and the highest count of each band, across the latest line."""
        if (line := self._latest) is None:
            return None
        with np.errstate(all="ignore"):
            mean, peak = np.nan_to_num([line.mean(axis=0), line.max(axis=0)], posinf=0, neginf=0)
        ends = self._wavelengths and [self._wavelengths[0], self._wavelengths[-1]]
        return {"mean": mean.round(3).tolist(), "peak": peak.round(3).tolist(), "nm": ends}


def _shown_bands(wavelengths: Sequence[float] | None, bands: int) -> list[int]:
    nearest = [int(np.abs(np.subtract(wavelengths or [0], nm)).argmin()) for nm in _FALSE_COLOUR_NM]
    return nearest if len(set(nearest)) == 3 else [bands * n // 4 for n in (1, 2, 3)]


def _url(kind: str, picture: np.ndarray) -> str:
    data = cv2.imencode(f".{kind}", picture)[1].tobytes()
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
