"""The thread that makes a flight's status, and watches its losses and its disks."""

import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.runtime.flight.legs import Legs
from edgehsi.runtime.flight.parts import Parts
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.status import Status
from edgehsi.runtime.threads import Worker

_EVERY_SECONDS = 0.5  # as often as a person can read a status
_BEHIND_SECONDS = 3.0  # an SD card's ordinary pauses are shorter
_FEW_MINUTES = 5  # time enough to finish a leg and land

Display = Callable[[Status], None]


class Monitor:
    """Shows a flight's status twice a second, on its own thread, so that a stuck writer shows."""

    def __init__(
        self, parts: Parts, pipeline: Pipeline, legs: Legs, displays: Sequence[Display]
    ) -> None:
        self._parts = parts
        self._pipeline = pipeline
        self._legs = legs
        self._displays = displays
        self._board = current_board()
        self._unsafe: deque[tuple[int, float]] = deque()  # so many lines were ready by then
        self._lines_counted = self._lines_dropped = 0
        self._counted_at = time.monotonic()
        self._over = threading.Event()
        self._thread = Worker("status", self._watch)

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()
        self._check_losses(self._legs.tally.totals().lines_dropped)

    def _watch(self) -> None:
        while not self._over.wait(_EVERY_SECONDS):
            try:
                status = self._status()
                for show in self._displays:
                    show(status)
            except Exception as error:  # the map comes first
                long = f"the status cannot be shown ({error})."
                self._board.set(AlarmKind.DISPLAY_FAILED, long, about="status", what="status")
            else:
                self._board.clear(AlarmKind.DISPLAY_FAILED, about="status")

    def _status(self) -> Status:
        status = self._legs.tally.status()
        now = time.monotonic()
        source = self._parts.source
        lookahead = self._parts.manifest.lookahead_lines
        self._check_losses(status.lines_dropped)
        unsaved = self._unsaved_lines(self._pipeline.lines_stepped - lookahead, now)
        minutes = self._disk_minutes(now)
        paths = self._legs.open_paths
        return dataclasses.replace(
            status,
            lines_expected=source.lines_expected,
            queue=source.waiting + max(0, self._pipeline.lines_taken - lookahead - status.lines_in),
            unsaved_lines=unsaved,
            disk_minutes=minutes,
            alarms=tuple(self._board.alarms()),
            is_capturing=paths is not None,
            leg=paths.number if paths else None,
            lines_saved=self._legs.lines_saved,
        )

    def _check_losses(self, dropped: int) -> None:
        if dropped > self._lines_dropped:
            self._lines_dropped = dropped
            long = f"lines are being lost, {dropped:,} so far. Check the link, or lower the rate."
            self._board.set(AlarmKind.LINES_DROPPED, long)

    def _unsaved_lines(self, ready: int, now: float) -> int:
        safe = self._legs.safe_lines
        if not self._unsafe or ready > self._unsafe[-1][0]:
            self._unsafe.append((ready, now))
        while self._unsafe and self._unsafe[0][0] <= safe:
            self._unsafe.popleft()
        if self._pipeline.failure:  # nothing more will be saved, and that has been said
            self._unsafe.clear()
        if self._unsafe and (behind := now - self._unsafe[0][1]) > _BEHIND_SECONDS:
            long = f"the disk is {behind:.0f} s behind, and a power cut would lose that."
            self._board.set(AlarmKind.DISK_BEHIND, f"{long} Use a faster one.", seconds=behind)
        return max(0, ready - safe)

    def _disk_minutes(self, now: float) -> float | None:
        """The minutes until the map or the recording runs out of disk."""
        lines = self._pipeline.lines_taken  # dropped lines take room too
        rate = (lines - self._lines_counted) / (now - self._counted_at)
        self._lines_counted = lines
        self._counted_at = now
        if not rate:
            return None
        kind = AlarmKind.DISK_NEARLY_FULL
        what = "map"
        disk = self._parts.map_disk
        raw_disk = self._parts.raw_disk
        if raw_disk and self._legs.is_recording():
            sooner = raw_disk.lines_left() < disk.lines_left()
            if sooner or self._pipeline.failure:
                kind = AlarmKind.RECORDING_NEARLY_FULL
                what = "recording"
                disk = raw_disk
        minutes = disk.minutes_left(rate)
        lines_to_come = (self._parts.source.lines_expected or math.inf) - lines
        if minutes < _FEW_MINUTES and disk.lines_left() < lines_to_come:
            left = f"{minutes:.0f} min" if minutes > 1.5 else f"{60 * minutes:.0f} s"
            long = f"the {what}'s disk will be full in {left}. Land, and free some space."
            self._board.set(kind, long, time=left)
        return minutes
