"""The running totals of a flight, for the status line, the telemetry and the summary."""

import copy
import dataclasses
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgehsi.formats.classes import ClassInfo
from edgehsi.runtime.classifier.alarms import GroundWatch
from edgehsi.runtime.classifier.rows import LOST, Classified
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.status import Status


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


log = logging.getLogger(__name__)

_EVERY_SECONDS = 0.5
_BEHIND_SECONDS = 3.0
_FEW_MINUTES = 5


@dataclass
class Monitor:
    """Calls `report` twice a second, inside its `with` block."""

    source: Source
    pipeline: Pipeline
    recorder: MapWriter
    tally: Tally
    ground: GroundWatch
    lookahead: int
    report: Callable[[Status], None]

    def __enter__(self) -> None:
        self._over, self._unsafe = threading.Event(), deque[tuple[int, float]]()
        self._warned: set[str] = set()
        self._thread = threading.Thread(target=self._watch, name="status", daemon=True)
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def _watch(self) -> None:
        while not self._over.wait(_EVERY_SECONDS):
            try:
                self.report(self._status())
            except Exception as error:  # the map comes first
                self._warn("status", True, "the status cannot be shown (%s).", error)

    def _status(self) -> Status:
        status, now = self.tally.status(), time.monotonic()
        ready, safe = self.pipeline.lines_stepped - self.lookahead, self.recorder.safe_lines
        if not self._unsafe or ready > self._unsafe[-1][0]:
            self._unsafe.append((ready, now))
        while self._unsafe and self._unsafe[0][0] <= safe:
            self._unsafe.popleft()
        behind = now - self._unsafe[0][1] if self._unsafe else 0
        minutes = self.recorder.minutes_left(status.lines_per_second)
        short = (
            minutes is not None and minutes < _FEW_MINUTES and self.source.lines_expected is None
        )
        self._warn(
            "behind",
            behind > _BEHIND_SECONDS,
            "the disk is %.0f s behind, and a power cut would lose that. Use a faster one.",
            behind,
        )
        self._warn("full", short, "the disk will be full in %.0f minutes.", minutes)
        return dataclasses.replace(
            status,
            lines_expected=self.source.lines_expected,
            queue=self.source.waiting
            + max(0, self.pipeline.lines_taken - self.lookahead - status.lines_in),
            unsaved_lines=max(0, ready - safe),
            disk_minutes=minutes,
            alarmed=self.ground.alarmed or behind > _BEHIND_SECONDS or short,
        )

    def _warn(self, kind: str, happening: bool, *message: object) -> None:
        if happening and kind not in self._warned:
            self._warned.add(kind)
            log.warning(*message)
