"""Cutting a flight into legs, while the camera and the classifier run on."""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, fields, replace

import numpy as np

from edgehsi.files.safe_writing import locked
from edgehsi.results import MERGED
from edgehsi.runtime.classifier.rows import Classified, Gap
from edgehsi.runtime.flight.leg import Leg, Written
from edgehsi.runtime.flight.monitor import Tally, Totals
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sinks.raw_recorder import RawRecorder
from edgehsi.runtime.sources.base import POLL_SECONDS, Lines
from edgehsi.runtime.telemetry.capture import NO_LEG, CaptureEvent, CaptureSchedule

_MOST_CLOSING = 8  # files at once, so that a slow recording does not hold up a map


@dataclass(frozen=True)
class LegSummary:
    """What one leg came to. `first_line` counts from the start of the flight."""

    written: Written = field(metadata=MERGED)
    first_line: int
    totals: Totals = field(metadata=MERGED)


@dataclass
class _Cut:
    """A leg, and its lines by the flight's count. `end` grows until it is `over`."""

    leg: Leg
    tally: Tally
    number: int
    start: int
    end: int
    over: bool = False
    locks: ExitStack = field(default_factory=ExitStack)
    map_closed: Future[None] | None = None


class Legs:
    """Gives each leg its own map and recording, and lets the lines between legs go.

    The source's thread calls `put`, which settles each line's leg once, so that row N is line N.
    A line waits there for as long as a start may yet claim it. The writer's thread calls `write`,
    which cuts the rows at the same lines.
    """

    def __init__(
        self,
        schedule: CaptureSchedule,
        paths: Iterator[MapPaths],
        open_leg: Callable[[MapPaths, int], Leg],
        new_tally: Callable[[], Tally],
    ) -> None:
        self._schedule, self._open_leg, self._new_tally = schedule, open_leg, new_tally
        self._paths, self._next_paths = paths, next(paths)
        self._cuts: list[_Cut] = []
        self._lines: deque[tuple[Lines | Gap, np.ndarray]] = deque()  # each with its lines' times
        self._rows: deque[Classified] = deque()
        self._latest = -math.inf
        self._lines_settled = self._rows_seen = self._maps_closed = 0
        self._closer = ThreadPoolExecutor(_MOST_CLOSING)

    def put(self, item: Lines | Gap) -> None:
        now = time.monotonic()
        if isinstance(item, Gap):  # its lines were lost somewhere since the last one that came
            times = np.linspace(now if self._latest < 0 else self._latest, now, item.lines + 1)[1:]
        else:
            times = np.nan_to_num(item.arrived, nan=now)
        # A stamp may jitter backwards, and a leg must not.
        times = np.maximum.accumulate(np.maximum(times, self._latest))
        self._latest = times[-1] if len(times) else self._latest
        self._lines.append((item, times))
        self._settle()

    def _settle(self) -> None:
        now = time.monotonic()
        while self._lines:
            item, times = self._lines[0]
            if len(times) and self._schedule.leg_at(times[0], now) is None:
                return
            self._lines.popleft()
            if not len(times) and isinstance(item, Gap) and self._open_cut:  # a break
                self._take(self._open_cut.number, item, 0)
            done, numbers = 0, (self._schedule.leg_at(moment, now) for moment in times.tolist())
            for number, run in itertools.groupby(numbers):
                if number is None:
                    self._lines.appendleft((_part(item, done, len(times)), times[done:]))
                    return
                lines = len(list(run))
                self._take(number, _part(item, done, done + lines), lines)
                done += lines

    @property
    def _open_cut(self) -> _Cut | None:
        return self._cuts[-1] if self._cuts and not self._cuts[-1].over else None

    def _take(self, number: int, item: Lines | Gap, lines: int) -> None:
        if self._open_cut and self._open_cut.number != number:
            self._end(self._open_cut)
        if number != NO_LEG:
            cut = self._open_cut or self._begin(number, item)
            if cut.leg.recorder:
                cut.leg.recorder.put(item)
            cut.end += lines
        self._lines_settled += lines

    def _begin(self, number: int, first: Lines | Gap) -> _Cut:
        paths, self._next_paths = self._next_paths, next(self._paths)
        start = self._lines_settled
        leg = self._open_leg(paths, start)
        if leg.recorder:  # the lines that have waited come at once, which is no sign of a slow disk
            waited = (first, *(item for item, _ in self._lines))
            leg.recorder.spare_bytes = sum(i.raw.nbytes for i in waited if isinstance(i, Lines))
        self._cuts.append(_Cut(leg, self._new_tally(), number, start, start))
        CaptureEvent.LEG_STARTED.report(f"{paths.header}: a leg has started.", leg=len(self._cuts))
        return self._cuts[-1]

    def _end(self, cut: _Cut) -> None:
        cut.over, lines = True, cut.end - cut.start
        if cut.leg.recorder:
            self._closer.submit(cut.leg.recorder.close)
        long = f"{cut.leg.paths.header}: the leg has ended, with {lines:,} lines."
        CaptureEvent.LEG_ENDED.report(long, leg=len(self._cuts), lines=lines)

    def write(self, rows: Classified) -> None:
        self._rows.append(rows)
        self._rows_seen += len(rows)
        self._write_settled()
        for cut in self._cuts[: self._maps_closed]:
            if cut.map_closed and cut.map_closed.done() and cut.map_closed.exception():
                failed, cut.map_closed = cut.map_closed, None
                failed.result()

    def _write_settled(self) -> None:
        settled = self._lines_settled
        while self._rows and (first := self._rows[0].first_line) < settled:
            rows = self._rows.popleft()
            if first + len(rows) > settled:
                self._rows.appendleft(_rows_between(rows, settled, first + len(rows)))
            end = min(first + len(rows), settled)
            for cut in self._cuts[self._maps_closed :]:
                start, stop = max(first, cut.start), min(end, cut.end)
                if start < stop:
                    part = _rows_between(rows, start, stop)
                    self._write_part(cut, replace(part, first_line=start - cut.start))
                if cut.over and end >= cut.end:
                    self._close_map(cut)

    def _write_part(self, cut: _Cut, rows: Classified) -> None:
        for stem in cut.leg.paths.stems() if rows.first_line == 0 else ():
            with suppress(OSError):  # the map will meet the same fault, and explain it
                cut.locks.enter_context(locked(stem))
        try:
            cut.leg.write(rows)
        except Exception:
            self._rows.clear()  # the map has stopped
            raise
        cut.tally.add(rows)

    def _close_map(self, cut: _Cut) -> None:
        cut.map_closed = self._closer.submit(cut.leg.close_map)
        self._maps_closed += 1

    @property
    def recorder(self) -> RawRecorder | None:
        """The latest leg's."""
        return self._cuts[-1].leg.recorder if self._cuts else None

    def is_recording(self) -> bool:
        """Whether a recording goes on, or will with the next leg."""
        cut = self._open_cut
        return cut.leg.is_recording() if cut else bool(self._next_paths.raw)

    @property
    def safe_lines(self) -> int:
        """How many lines of the flight a power cut would leave, or were not wanted."""
        safe = ((cut.start + cut.leg.safe_lines, cut.end) for cut in self._cuts)
        return min((lines for lines, end in safe if lines < end), default=self._rows_seen)

    def close(self) -> None:
        while self._lines:  # the autopilot's next messages settle them, or its silence does
            time.sleep(POLL_SECONDS)
            self._settle()
        if self._open_cut:
            self._end(self._open_cut)
        with ExitStack() as stack:
            for cut in self._cuts:
                stack.enter_context(cut.locks)
            with self._closer:
                try:
                    self._write_settled()
                finally:
                    for cut in self._cuts[self._maps_closed :]:
                        self._close_map(cut)
        for cut in self._cuts:
            if cut.map_closed:
                cut.map_closed.result()

    def summaries(self, whole: bool) -> list[LegSummary]:
        """Once it is closed. See `Leg.written`."""
        return [LegSummary(c.leg.written(whole), c.start, c.tally.totals()) for c in self._cuts]


def _rows_between(rows: Classified, start: int, stop: int) -> Classified:
    wanted = slice(start - rows.first_line, stop - rows.first_line)
    return Classified(start, *(getattr(rows, each.name)[wanted] for each in fields(rows)[1:]))


def _part(item: Lines | Gap, start: int, stop: int) -> Lines | Gap:
    if isinstance(item, Gap):
        return replace(item, lines=stop - start)
    return Lines(item.raw[start:stop], item.arrived[start:stop])
