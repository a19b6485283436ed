"""The running totals of a flight, and the thread that makes its status from them."""

import copy
import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from edgehsi.formats.classes import ClassInfo
from edgehsi.runtime.classifier.alarms import BlankMapAlarms
from edgehsi.runtime.classifier.rows import LOST, Classified
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.sinks.disk import DiskUse, OutputEvent
from edgehsi.runtime.sinks.raw_recorder import RawRecorder
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.status import Status

_EVERY_SECONDS = 0.5  # as often as a person can read a status
_BEHIND_SECONDS = 3.0  # an SD card's ordinary pauses are shorter
_FEW_MINUTES = 5  # time enough to finish a leg and land


@dataclass(frozen=True)
class Cover:
    """How much of a map one class takes."""

    id: int
    name: str
    pixels: int
    share: float


@dataclass(frozen=True)
class Totals:
    """A whole flight's counts. `seconds` run from the first line's arrival to the last row."""

    lines_in: int
    lines_classified: int
    lines_dropped: int
    lines_per_second: float
    seconds: float
    worst_latency_ms: float
    bad_pixels: int
    unknown_pixels: int
    cover: list[Cover]


@dataclass
class _Counts:
    """The lines and pixels so far. `pixels` is by class id, and lost lines are unclassified."""

    pixels: np.ndarray
    lines: int = 0
    classified: int = 0
    bad: int = 0
    unknown: int = 0


class Tally:
    """Counts a flight's lines and pixels. One thread may add while another asks."""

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

    def totals(self) -> Totals:
        counts, seconds = self._now, self._last_written - self._first_arrival
        shares = counts.pixels / max(1, counts.pixels.sum())
        names = [(0, "Unclassified"), *((c.id, c.name) for c in self._classes)]
        return Totals(
            lines_in=counts.lines,
            lines_classified=counts.classified,
            lines_dropped=counts.lines - counts.classified,
            lines_per_second=counts.classified / seconds if seconds else 0.0,
            seconds=seconds,
            worst_latency_ms=1000 * self._worst_latency,
            bad_pixels=counts.bad,
            unknown_pixels=counts.unknown,
            cover=[Cover(i, name, int(counts.pixels[i]), float(shares[i])) for i, name in names],
        )


class Files(Protocol):
    """What is watched of a flight's map and recording, or of its legs'."""

    @property
    def safe_lines(self) -> int: ...

    @property
    def recorder(self) -> RawRecorder | None: ...


@dataclass
class Monitor:
    """Reports a flight's status twice a second, on its own thread, so that a stuck writer shows."""

    source: Source
    pipeline: Pipeline
    files: Files
    disk: DiskUse
    tally: Tally
    alarms: BlankMapAlarms
    lookahead: int
    report: Callable[[Status], None]

    def __enter__(self) -> None:
        self._over, self._unsafe = threading.Event(), deque[tuple[int, float]]()
        self._counted = 0, time.monotonic()
        self._warned: set[OutputEvent] = set()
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
                long = f"the status cannot be shown ({error})."
                self._warn_once(OutputEvent.DISPLAY_FAILED, long, what="status")

    def _status(self) -> Status:
        status, now = self.tally.status(), time.monotonic()
        ready, safe = self.pipeline.lines_stepped - self.lookahead, self.files.safe_lines
        if not self._unsafe or ready > self._unsafe[-1][0]:
            self._unsafe.append((ready, now))
        while self._unsafe and self._unsafe[0][0] <= safe:
            self._unsafe.popleft()
        behind = now - self._unsafe[0][1] if self._unsafe else 0
        minutes, short = self._disk_minutes(now)
        if self.pipeline.failure:
            behind = 0
        if behind > _BEHIND_SECONDS:
            long = f"the disk is {behind:.0f} s behind, and a power cut would lose that."
            self._warn_once(OutputEvent.DISK_BEHIND, f"{long} Use a faster one.", seconds=behind)
        if status.lines_dropped:
            long = f"{status.lines_dropped:,} lines were lost. Check the link, or lower the rate."
            self._warn_once(OutputEvent.LINES_DROPPED, long)
        recorder = self.files.recorder
        output_stopped = bool(self.pipeline.failure or (recorder and recorder.stopped))
        return dataclasses.replace(
            status,
            lines_expected=self.source.lines_expected,
            queue=self.source.waiting
            + max(0, self.pipeline.lines_taken - self.lookahead - status.lines_in),
            unsaved_lines=max(0, ready - safe),
            disk_minutes=minutes,
            alarmed=self.alarms.alarmed or behind > _BEHIND_SECONDS or short or output_stopped,
        )

    def _disk_minutes(self, now: float) -> tuple[float | None, bool]:
        """The minutes until the map or the recording runs out of disk, and whether that is soon."""
        (lines_then, then), lines = self._counted, self.pipeline.lines_taken
        self._counted = lines, now
        if not (rate := (lines - lines_then) / (now - then)):  # dropped lines take room too
            return None, False
        kind, what, disk = OutputEvent.DISK_NEARLY_FULL, "map", self.disk
        recorder = self.files.recorder
        if recorder and not recorder.stopped:
            sooner = recorder.disk.lines_left() < disk.lines_left()
            if sooner or self.pipeline.failure:
                kind, what, disk = OutputEvent.RECORDING_NEARLY_FULL, "recording", recorder.disk
        minutes = disk.minutes_left(rate)
        lines_to_come = (self.source.lines_expected or math.inf) - lines
        if soon := minutes < _FEW_MINUTES and disk.lines_left() < lines_to_come:
            left = f"{minutes:.0f} min" if minutes > 1.5 else f"{60 * minutes:.0f} s"
            long = f"the {what}'s disk will be full in {left}. Land, and free some space."
            self._warn_once(kind, long, time=left)
        return minutes, soon

    def _warn_once(self, kind: OutputEvent, long: str, **values: object) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            kind.report(long, **values)
