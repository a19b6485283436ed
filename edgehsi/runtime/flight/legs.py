"""Cutting a flight into legs, while the camera and the classifier run on."""

import itertools
import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.runtime.classifier.rows import LOST, Classified, Flag, Gap
from edgehsi.runtime.flight.leg import Leg, LegSummary
from edgehsi.runtime.flight.parts import Parts
from edgehsi.runtime.flight.tally import Counts, Tally
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sources.base import POLL_SECONDS, Lines
from edgehsi.runtime.telemetry.capture import NO_LEG
from edgehsi.runtime.threads import Worker, start_worker

_MOST_HELD_BYTES = 2**28  # of raw lines that a start may yet claim: two seconds of a fast camera


@dataclass
class _Waiting:
    """Consecutive lines whose leg is not yet known: their times, and what is to be recorded."""

    times: list[float]
    item: Lines | Gap | None

    @property
    def bytes(self) -> int:
        return self.item.raw.nbytes if isinstance(self.item, Lines) else 0

    def part(self, start: int, stop: int) -> "_Waiting":
        item = self.item
        if stop - start == len(self.times):
            return self
        if isinstance(item, Gap):
            item = replace(item, lines=stop - start)
        elif item:
            item = Lines(item.raw[start:stop], item.arrived[start:stop])
        return _Waiting(self.times[start:stop], item)


class Legs:
    """Gives each leg its own map and recording, and lets the lines between legs go.

    Each line's leg is settled once, so that row N is line N. A line waits for as long as a start
    may yet claim it. With a recording, the source's thread settles the lines, by calling `put`.
    The writer's thread calls `write`, which cuts the rows at the same lines. With no recording it
    settles them too, so no raw line is held.

    A leg that is over is closed by a thread of its own, and only its summary is kept.

    Attributes:
        tally: Of every line of the flight, captured or not.
        finished: The names and the summary of each leg that is closed, by its first line.
    """

    def __init__(self, parts: Parts, names: Iterator[MapPaths]) -> None:
        self.tally = Tally(parts.manifest.classes, parts.source.layout.samples)
        self.finished: dict[int, tuple[MapPaths, LegSummary]] = {}
        self._parts = parts
        self._record_of_flight = parts.record  # now, since making a leg must touch no disk
        self._schedule = parts.schedule
        self._names = names
        self._board = current_board()
        self._is_recorded = bool(parts.raw_disk)

        # Of the thread that settles lines.
        self._waiting: deque[_Waiting] = deque()
        self._held_bytes = 0
        self._latest = -math.inf
        self._lines_settled = 0
        self._open: Leg | None = None
        self._open_number = NO_LEG
        # Of the thread that writes.
        self._rows: deque[Classified] = deque()
        self._rows_seen = 0
        self._first_time = math.nan
        self._closers: deque[Worker[None]] = deque()
        # Of both: the legs that wait for rows, and all that are not yet closed.
        self._unwritten: deque[Leg] = deque()
        self._unclosed: list[Leg] = []

        if self._schedule.is_one_leg:
            self._begin(1)
        if self._is_recorded:
            parts.source.listeners.append(self.put)

    def put(self, item: Lines | Gap) -> None:
        if isinstance(item, Gap):  # its lines were lost somewhere since the last one that came
            now = time.monotonic()
            times = np.linspace(now if self._latest < 0 else self._latest, now, item.lines + 1)[1:]
        else:
            times = item.arrived
        self._add(times, item)
        if self._held_bytes > _MOST_HELD_BYTES:
            self._let_oldest_go()

    def _add(self, times: np.ndarray, item: Lines | Gap | None) -> None:
        now = time.monotonic()
        steady = []
        for moment in times.tolist():  # a stamp may jitter backwards, and a leg must not
            self._latest = max(self._latest, now if math.isnan(moment) else moment)
            steady.append(self._latest)
        self._waiting.append(waiting := _Waiting(steady, item))
        self._held_bytes += waiting.bytes
        self._settle(now)

    def _let_oldest_go(self) -> None:
        """They keep their places, as lines that the recording has lost. The map still has them."""
        for waiting in self._waiting:
            if self._held_bytes <= _MOST_HELD_BYTES * 7 / 8:  # so that this search is rare
                return
            if waiting.bytes:
                self._held_bytes -= waiting.bytes
                waiting.item = Gap(len(waiting.times), Flag.DROPPED, waiting.times[0])

    def _settle(self, now: float) -> None:
        while self._waiting:
            waiting = self._waiting[0]
            done = 0
            for number, lines in self._runs(waiting.times, now):
                if number is None:
                    self._waiting[0] = waiting.part(done, len(waiting.times))
                    return
                self._take(number, waiting.part(done, done + lines))
                done += lines
            self._waiting.popleft()

    def _runs(self, times: list[float], now: float) -> Iterator[tuple[int | None, int]]:
        """Each leg among those lines, and how many it has. A break belongs to the open leg."""
        if not times or self._schedule.is_one_leg:
            yield self._open_number, len(times)
            return
        numbers = (self._schedule.leg_at(moment, now) for moment in times)
        for number, run in itertools.groupby(numbers):
            yield number, 0 if number is None else len(list(run))

    def _take(self, number: int, lines: _Waiting) -> None:
        if number != self._open_number:
            self._end()
            if number != NO_LEG:
                self._begin(number)
        if leg := self._open:
            if leg.recorder and lines.item:
                self._record(leg, lines.item)
            leg.end += len(lines.times)
        self._held_bytes -= lines.bytes
        self._lines_settled += len(lines.times)

    def _record(self, leg: Leg, item: Lines | Gap) -> None:
        assert leg.recorder
        leg.recorder.put(item)
        if isinstance(item, Gap) and item.flag == Flag.DROPPED:  # no source announces such a gap
            self._board.set(
                AlarmKind.RECORDING_LATE,
                f"{leg.paths.raw}: its first lines are blank, since no more than "
                f"{_MOST_HELD_BYTES >> 20} MiB can wait for a start. The map has them. Start "
                "each leg a second or two earlier.",
            )

    def _begin(self, number: int) -> None:
        leg = self._open = Leg(
            self._parts, next(self._names), self._lines_settled, self._record_of_flight
        )
        self._open_number = number
        if leg.recorder:  # the lines that have waited come at once, which is no sign of a slow disk
            leg.recorder.spare_bytes = self._held_bytes
        self._unclosed.append(leg)
        self._unwritten.append(leg)
        self._announce(AlarmKind.LEG_STARTED, leg, "a leg has started.")

    def _end(self) -> None:
        if leg := self._open:
            self._open = None
            self._open_number = NO_LEG
            leg.over = True
            if leg.recorder:
                leg.recorder.end()
            lines = leg.end - leg.start
            self._announce(AlarmKind.LEG_ENDED, leg, f"the leg has ended, with {lines:,} lines.")

    def _announce(self, kind: AlarmKind, leg: Leg, text: str) -> None:
        """The pilot knows a leg by the number in its files' names."""
        if self._schedule.is_one_leg:
            return
        self._board.clear(AlarmKind.LEG_STARTED)
        self._board.clear(AlarmKind.LEG_ENDED)
        long = f"{leg.paths.header}: {text}"
        self._board.set(kind, long, leg=leg.paths.number, lines=leg.end - leg.start)

    def write(self, rows: Classified) -> None:
        if not self._is_recorded:
            self._add(self._times_of(rows), None)
        counts = self.tally.count(rows)
        self._rows.append(rows)
        self._rows_seen += len(rows)
        try:
            self._write_settled(rows, counts)
        except Exception:
            self._rows.clear()  # the map has stopped
            raise
        self.tally.add(counts)
        while self._closers and not self._closers[0].is_alive():
            self._closers.popleft().result()

    def _times_of(self, rows: Classified) -> np.ndarray:
        """A lost row bears the time at which it was missed. Put it where the line rate would."""
        if not self._rows_seen:
            self._first_time = float(rows.timestamps[0])
        if self._schedule.is_one_leg or self._rows_seen < 2:
            return rows.timestamps
        interval = (self._latest - self._first_time) / (self._rows_seen - 1)
        paced = self._latest + interval * np.arange(1, len(rows) + 1)
        return np.where(rows.flags & int(LOST), np.fmin(rows.timestamps, paced), rows.timestamps)

    def _write_settled(self, newest: Classified | None, its_counts: Counts | None) -> None:
        """The `newest` rows have been counted already, and are usually all that there is."""
        settled = self._lines_settled
        while self._rows and (first := self._rows[0].first_line) < settled:
            rows = self._rows.popleft()
            if first + len(rows) > settled:
                self._rows.appendleft(_rows_between(rows, settled, first + len(rows)))
            end = min(first + len(rows), settled)
            for leg in self._unwritten.copy():
                start, stop = max(first, leg.start), min(end, leg.end)
                if start < stop:
                    part = _rows_between(rows, start, stop)
                    known = its_counts if part is newest else None
                    leg.write(part, known or self.tally.count(part))
                if leg.over and end >= leg.end:
                    self._start_closing()

    def _start_closing(self) -> None:
        self._closers.append(start_worker("leg's closing", self._close, self._unwritten.popleft()))

    def _close(self, leg: Leg) -> None:
        try:
            leg.close()
        finally:
            self.finished[leg.start] = leg.paths, leg.summary()
            self._unclosed.remove(leg)

    def is_recording(self) -> bool:
        """Whether a recording goes on, or will with the next leg."""
        leg = self._open
        return leg.is_recording if leg else self._is_recorded

    @property
    def safe_lines(self) -> int:
        """How many lines of the flight a power cut would leave, or were not wanted."""
        unsafe = (leg.safe_end for leg in self._unclosed.copy() if leg.safe_end < leg.end)
        return min(unsafe, default=self._rows_seen)

    @property
    def open_paths(self) -> MapPaths | None:
        """The names of the leg that takes the lines now, if one does."""
        leg = self._open
        return leg.paths if leg else None

    @property
    def lines_saved(self) -> int:
        """The rows of all the maps that a power cut would leave."""
        saved = {leg.start: leg.safe_end - leg.start for leg in self._unclosed.copy()}
        saved |= {start: leg.totals.lines_in for start, (_, leg) in self.finished.copy().items()}
        return sum(saved.values())

    def close(self) -> None:
        while self._waiting:  # the autopilot's next messages settle them, or its silence does
            time.sleep(POLL_SECONDS)
            self._settle(time.monotonic())
        self._end()
        try:
            self._write_settled(None, None)
        finally:
            while self._unwritten:
                self._start_closing()
            for closer in self._closers:
                closer.join()
        for closer in self._closers:
            closer.result()


def _rows_between(rows: Classified, start: int, stop: int) -> Classified:
    if stop - start == len(rows):
        return rows
    wanted = slice(start - rows.first_line, stop - rows.first_line)
    return Classified(start, *(getattr(rows, each.name)[wanted] for each in fields(rows)[1:]))
