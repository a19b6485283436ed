"""The live page's pictures of the last lines, and its thumbnails of finds."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from edgehsi.formats.classes import ClassInfo, class_ids, palette
from edgehsi.formats.outputs.false_colour import shown_bands, stretch_limits
from edgehsi.runtime.classifier.rows import Classified, Gap
from edgehsi.runtime.sources.base import Lines, Source

_COLUMNS = 320  # about half a phone's width
_ROWS_A_COLUMN = 1.25  # the shape of the frames in page.css, in which a cell is then square
_JPEG_QUALITIES = (85, 50)  # a picture is halved if the last is still too large
_THUMBNAIL_QUALITY = 60
_RING_ROWS = 1024  # room for the lines that have arrived and are not yet classified
_THUMBNAIL_SIDE = 96  # pixels on the page
_THUMBNAIL_MARGIN = 8  # cells of the waterfall around a find, to show what it lies on
_OUTLINE_COLOUR = (0, 255, 255)  # yellow, as blue, green and red


class Waterfall:
    """The last few hundred lines, as pictures in false colour and in classes.

    Two threads of the flight fill it, at the cost of a small copy, and the server's draw it.
    Nothing is locked: the worst that a race can do is to spoil one row of one picture.

    Attributes:
        latest: (samples, bands) stored values of the last line that came.
        classified: How many lines have their classes.
    """

    def __init__(self, source: Source, classes: Sequence[ClassInfo]) -> None:
        layout = source.layout
        self.classes = classes
        self._step = math.ceil(layout.samples / _COLUMNS)
        self._palette = palette(classes)[:, ::-1]
        # OpenCV has blue first.
        self._bands = shown_bands(source.metadata.wavelengths_nm, np.arange(layout.bands))[::-1]
        shape = (_RING_ROWS, math.ceil(layout.samples / self._step))
        self._counts = np.full((*shape, 3), np.nan, np.float32)
        self._labels = np.zeros(shape, class_ids(classes).dtype)
        self._arrived = self.classified = 0
        self.latest: np.ndarray | None = None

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
            self.latest = item.raw[-1]

    def write(self, rows: Classified) -> None:
        kept, places = self._kept(rows.first_line, len(rows))
        self._labels[places] = rows.labels[kept, :: self._step]
        self.classified = rows.first_line + len(rows)

    def pictures(self, most_bytes: int) -> dict[str, Any] | None:
        """Two data URLs, with the newest line at the top, and each class's share of them.

        They are row for row, unless they must be coarser to fit in about `most_bytes`.
        """
        newest = math.ceil(self.classified / self._step) - 1
        height = math.ceil(self._counts.shape[1] * _ROWS_A_COLUMN)
        rows = np.arange(newest, max(newest - height, -1), -1)
        if not len(rows):
            return None
        counts = self._counts_of(rows)
        labels = self._labels[rows % _RING_ROWS]
        shares = np.bincount(labels.ravel(), minlength=len(self._palette)) / labels.size
        classes = _png_within(self._palette[labels], most_bytes // 2)
        colour = _jpeg_within(_stretched(counts, counts[::4, ::4]), most_bytes - len(classes))
        return {
            "colour": _url("jpeg", colour),
            "classes": _url("png", classes),
            "lines": len(rows) * self._step,
            "height": len(rows) / height,
            "shares": shares[[*class_ids(self.classes), 0]].round(6).tolist(),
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
        return _url("jpeg", _jpeg(picture, _THUMBNAIL_QUALITY))

    def _counts_of(self, rows: np.ndarray) -> np.ndarray:
        """(rows, columns, 3), with NaN for a row that is yet to come or is no longer kept."""
        counts = self._counts[rows % _RING_ROWS]
        arrived = math.ceil(self._arrived / self._step)
        counts[(rows < max(0, arrived - _RING_ROWS)) | (rows >= arrived)] = np.nan
        return counts


def _stretched(counts: np.ndarray, some: np.ndarray) -> np.ndarray:
    """Counts as bytes, with each colour's contrast set by `some` counts. NaN is black."""
    some = some[np.isfinite(some).all(axis=-1)]
    low, high = stretch_limits(some).astype("f4") if len(some) else (0, 1)
    with np.errstate(all="ignore"):
        colours = (counts - low) * (255 / np.maximum(high - low, 1e-9))
        return np.fmin(np.fmax(colours, 0), 255).astype(np.uint8)


def _jpeg(picture: np.ndarray, quality: int) -> bytes:
    settings = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_OPTIMIZE, 1]
    return cv2.imencode(".jpeg", picture, settings)[1].tobytes()


def _jpeg_within(picture: np.ndarray, most_bytes: int) -> bytes:
    for quality in _JPEG_QUALITIES:
        if len(data := _jpeg(picture, quality)) <= most_bytes or min(picture.shape[:2]) < 2:
            return data
    half = cv2.resize(picture, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return _jpeg_within(half, most_bytes)


def _png_within(picture: np.ndarray, most_bytes: int) -> bytes:
    """It is halved by leaving cells out, since a mean of two classes' colours is no class."""
    data = cv2.imencode(".png", picture, [cv2.IMWRITE_PNG_COMPRESSION, 4])[1].tobytes()
    return data if len(data) <= most_bytes else _png_within(picture[::2, ::2], most_bytes)


def _url(kind: str, data: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
