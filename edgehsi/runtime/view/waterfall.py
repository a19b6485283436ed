"""The last few hundred lines, as false colour and as classes."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.runtime.rows import Classified, Gap
from edgehsi.runtime.sources.base import Lines, Source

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
