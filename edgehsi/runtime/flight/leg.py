"""One leg's map and recording."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from edgehsi.files.safe_writing import locked
from edgehsi.formats.outputs.flight_record import FlightRecord
from edgehsi.results import MERGED, OMITTED_IF_NONE
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.finds.register import WatchedMap
from edgehsi.runtime.flight.parts import Parts
from edgehsi.runtime.flight.record import record_leg
from edgehsi.runtime.flight.tally import Counts, Tally, Totals
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sinks.raw_recorder import RawRecorder, RecordingSummary


@dataclass(frozen=True)
class Written:
    """The files that a leg left. `recorded` is None if no recording was asked for."""

    map: Path | None
    quicklook: Path | None
    recorded: RecordingSummary | None = field(metadata=MERGED)
    finds_file: Path | None = field(default=None, metadata=OMITTED_IF_NONE)


@dataclass(frozen=True)
class LegSummary:
    """What one leg came to. `first_line` counts from the start of the flight."""

    written: Written = field(metadata=MERGED)
    first_line: int
    totals: Totals = field(metadata=MERGED)


class Leg:
    """Writes one map and its recording. Making one touches no disk, so a source's thread may.

    Attributes:
        start, end: Its lines, by the flight's count. `end` grows until it is `over`.
    """

    def __init__(self, parts: Parts, paths: MapPaths, start: int, flight: FlightRecord) -> None:
        self.paths = paths
        self.start = self.end = start
        self.over = False
        source = parts.source
        claimed = parts.schedule.is_one_leg  # then the flight holds its names, and checked them
        may_replace = parts.force and claimed
        poses = parts.telemetry.poses if parts.telemetry else None
        record = record_leg(flight, paths)
        self._map = MapWriter(paths, source, parts.manifest, poses, may_replace, record)
        self.recorder: RawRecorder | None = None
        if paths.raw and parts.raw_disk:
            self.recorder = RawRecorder(paths.raw, source, parts.raw_disk, may_replace, record)
        self._finder = parts.finder
        self._watched = WatchedMap(paths, start)
        self._tally = Tally(parts.manifest.classes, source.layout.samples)
        self._to_lock = [] if claimed else paths.stems()
        self._locks = ExitStack()

    def write(self, rows: Classified, counts: Counts) -> None:
        """Take rows that are numbered as the flight's lines are, and their counts."""
        while self._to_lock:
            with suppress(OSError):  # the map will meet the same fault, and explain it
                self._locks.enter_context(locked(self._to_lock.pop()))
        if self.start:
            rows = replace(rows, first_line=rows.first_line - self.start)
        self._map.write(rows)
        self._tally.add(counts)
        if self._finder:
            self._finder.write(self._watched, rows)

    @property
    def safe_end(self) -> int:
        """The line of the flight up to which a power cut would leave its map."""
        return self.start + self._map.safe_lines

    @property
    def is_recording(self) -> bool:
        return bool(self.recorder and not self.recorder.stopped)

    def close(self) -> None:
        with self._locks:
            try:
                if self._finder:
                    self._finder.end(self._watched)
                self._map.close()  # first, since it must not wait for the recording
            finally:
                if self.recorder:
                    self.recorder.close()

    def summary(self) -> LegSummary:
        """Once it is closed. Its file of finds may be still to come."""
        totals = self._tally.totals()
        recorded = self.recorder.summary() if self.recorder else None
        written = Written(None, None, recorded)
        if totals.lines_in and self.paths.header.exists():
            written = Written(self.paths.header, self.paths.quicklook, recorded)
        return LegSummary(written, self.start, totals)
