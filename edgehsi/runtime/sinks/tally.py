"""The running totals of a flight, for the status line, the telemetry and the summary."""

import copy
import threading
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
        lines_expected: The length of a recording.
        queue: Lines that have arrived, and wait to be classified or written.
        unsaved_lines: Lines that are classified, and that a power cut would lose.
        alarmed: Something is wrong, and has been warned of.
        cover: The share of recent pixels in each class, by id.
    """

    lines_in: int = 0
    lines_dropped: int = 0
    lines_per_second: float = 0.0
    queue: int = 0
    latency_ms: float = 0.0
    cover: tuple[tuple[int, float], ...] = ()
    lines_expected: int | None = None
    unsaved_lines: int = 0
    bad_share: float = 0.0
    unknown_share: float = 0.0
    disk_minutes: float | None = None
    alarmed: bool = False


@dataclass
class _Counts:
    """`pixels` is by class id, with the rows of lost lines as unclassified."""

    pixels: np.ndarray
    lines: int = 0
    classified: int = 0
    bad: int = 0
    unknown: int = 0


class Tally:
    """Counts what passes, in constant memory. One thread may add while another asks."""

    def __init__(self, classes: Sequence[ClassInfo], samples: int) -> None:
        self._classes, self._samples, self._lock = classes, samples, threading.Lock()
        self._now = _Counts(np.zeros(max(c.id for c in classes) + 1, np.int64))
        self._then, self._asked_at = copy.deepcopy(self._now), time.monotonic()
        self._first_arrival = self._last_written = self._latency = self._worst_latency = 0.0

    def add(self, rows: Classified) -> None:
        now, counts = time.monotonic(), self._now
        arrivals = rows.timestamps[rows.flags & int(LOST) == 0]
        pixels = np.bincount(rows.labels.ravel(), minlength=len(counts.pixels))
        with self._lock:
            if not counts.lines:
                self._first_arrival = float(np.nan_to_num(rows.timestamps[0], nan=self._asked_at))
            self._last_written = now
            counts.pixels += pixels
            counts.lines += len(rows)
            counts.classified += len(arrivals)
            counts.bad += int(rows.bad_pixels.sum())
            counts.unknown += int(rows.unknown_pixels.sum())
            if len(arrivals) and not np.isnan(arrivals[0]):
                self._latency = now - float(arrivals[0])
                self._worst_latency = max(self._worst_latency, self._latency)

    def status(self) -> Status:
        """How things have gone since the last call."""
        with self._lock:
            then, now = self._then, copy.deepcopy(self._now)
        seconds = time.monotonic() - self._asked_at
        self._then = now
        self._asked_at = time.monotonic()
        recent = (now.pixels - then.pixels) / max(1, (now.pixels - then.pixels).sum())
        pixels = max(1, (now.classified - then.classified) * self._samples)
        return Status(
            now.lines,
            now.lines - now.classified,
            (now.classified - then.classified) / max(seconds, 1e-9),
            latency_ms=1000 * self._latency,
            cover=tuple((c.id, float(recent[c.id])) for c in self._classes if recent[c.id]),
            bad_share=(now.bad - then.bad) / pixels,
            unknown_share=(now.unknown - then.unknown) / pixels,
        )

    def summary(self) -> dict[str, Any]:
        """The totals. The rate runs from the first line's arrival to the last row's writing."""
        counts, seconds = self._now, self._last_written - self._first_arrival
        shares = counts.pixels / max(1, counts.pixels.sum())
        names = [(0, "Unclassified"), *((c.id, c.name) for c in self._classes)]
        return {
            "lines_in": counts.lines,
            "lines_classified": counts.classified,
            "lines_dropped": counts.lines - counts.classified,
            "lines_per_second": counts.classified / seconds if seconds else 0.0,
            "seconds": seconds,
            "worst_latency_ms": 1000 * self._worst_latency,
            "bad_pixels": counts.bad,
            "unknown_pixels": counts.unknown,
            "cover": [
                {"id": i, "name": name, "pixels": int(counts.pixels[i]), "share": float(shares[i])}
                for i, name in names
            ],
        }
