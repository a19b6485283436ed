"""The status of a flight, made on a thread of its own so that it shows a writer that is stuck."""

import dataclasses
import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from edgehsi.runtime.health import GroundWatch
from edgehsi.runtime.pipeline import Pipeline
from edgehsi.runtime.sinks.recorder import Recorder
from edgehsi.runtime.sinks.tally import Status, Tally
from edgehsi.runtime.sources.base import Source

log = logging.getLogger(__name__)

_EVERY_SECONDS = 0.5
_BEHIND_SECONDS = 3.0
_FEW_MINUTES = 5


@dataclass
class Monitor:
    """Calls `report` twice a second, inside its `with` block."""

    source: Source
    pipeline: Pipeline
    recorder: Recorder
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
