"""The running totals of a flight, for the status line, the telemetry and the summary."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.formats.classes import ClassInfo
from edgehsi.runtime.rows import LOST, Classified


@dataclass(frozen=True)
class Status:
    """The flight over the last half second or so.

    Attributes:
        cover: The share of recent pixels in each class, by id.
    """

    lines_in: int = 0
    lines_dropped: int = 0
    lines_per_second: float = 0.0
    queue: int = 0
    latency_ms: float = 0.0
    cover: tuple[tuple[int, float], ...] = ()


class Tally:
    """Counts what passes, in constant memory."""

    def __init__(self, classes: Sequence[ClassInfo]) -> None:
        self._classes = classes
        self._pixels = np.zeros(max(c.id for c in classes) + 1, np.int64)
        self._lines = self._dropped = self._bad_pixels = 0
        self._first_arrival = self._last_written = self._latency = self._worst_latency = 0.0
        self._previous = (time.monotonic(), 0, self._pixels.copy())

    @property
    def lines(self) -> int:
        return self._lines

    def add(self, rows: Classified) -> None:
        self._last_written = time.monotonic()
        if not self._lines:
            self._first_arrival = float(rows.timestamps[0])
        arrivals = rows.timestamps[rows.flags & int(LOST) == 0]
        self._lines += len(rows)
        self._dropped += len(rows) - len(arrivals)
        self._bad_pixels += int(rows.bad_pixels.sum())
        self._pixels += np.bincount(rows.labels.ravel(), minlength=len(self._pixels))
        if len(arrivals):
            self._latency = self._last_written - float(arrivals[0])
            self._worst_latency = max(self._worst_latency, self._latency)

    def status(self, queue: int) -> Status:
        """How things have gone since the last call."""
        then, classified_then, pixels_then = self._previous
        self._previous = now, classified, pixels = (
            time.monotonic(),
            self._lines - self._dropped,
            self._pixels.copy(),
        )
        recent = (pixels - pixels_then) / max(1, (pixels - pixels_then).sum())
        cover = tuple((c.id, float(recent[c.id])) for c in self._classes if recent[c.id])
        rate = (classified - classified_then) / max(now - then, 1e-9)
        return Status(self._lines, self._dropped, rate, queue, 1000 * self._latency, cover)

    def summary(self) -> dict[str, Any]:
        """The totals. The rate runs from the first line's arrival to the last row's writing."""
        classified, seconds = self._lines - self._dropped, self._last_written - self._first_arrival
        shares = self._pixels / max(1, self._pixels.sum())
        names = [(0, "Unclassified"), *((c.id, c.name) for c in self._classes)]
        return {
            "lines_in": self._lines,
            "lines_classified": classified,
            "lines_dropped": self._dropped,
            "lines_per_second": classified / seconds if seconds else 0.0,
            "seconds": seconds,
            "worst_latency_ms": 1000 * self._worst_latency,
            "bad_pixels": self._bad_pixels,
            "cover": [
                {"id": i, "name": name, "pixels": int(self._pixels[i]), "share": float(shares[i])}
                for i, name in names
            ],
        }
