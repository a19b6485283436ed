"""A finished recording: as fast as it is taken, or replayed at a camera's rate."""

import ctypes
import itertools
import mmap
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from io import FileIO
from pathlib import Path

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.formats.cubes.cube import ByteRange, CaptureSettings, Cube, ReadOptions
from edgehsi.formats.cubes.envi import open_envi, read_layout
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.opening import is_described, open_parts, open_raster
from edgehsi.formats.cubes.wavelength_file import give_wavelengths
from edgehsi.formats.outputs.flight_record import (
    FlightRecord,
    RecordedFile,
    read_flight_record,
    recorded_cube,
)
from edgehsi.formats.outputs.growing_raster import is_blank
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import (
    Arrivals,
    Lines,
    Source,
    just_arrived,
    lines_to_gather,
)


def _open(path: Path, profile: SourceSettings) -> Cube:
    """A file with a header of its own is read by it. `--header` describes one without."""
    if profile.continued_in:
        return open_parts(path, [path, *profile.continued_in], profile.reading)
    if profile.header is None:
        return open_raster(path, profile.reading)
    if path.is_file() and not is_described(path):
        cube = open_envi(path, ReadOptions(whole_lines=True), profile.header)
        if cube.dark_lines:
            AlarmKind.ODD_FILE.report(
                f"{profile.header}: its 'autodarkstartline' leaves out the last "
                f"{cube.dark_lines.lines} lines."
            )
        cube.metadata = replace(cube.metadata, capture=CaptureSettings())  # the header is borrowed
        return give_wavelengths(cube, profile.reading.wavelengths)
    cube = open_raster(path, profile.reading)
    if read_layout(read_header(profile.header)) != cube.layout:
        long = f"{path}: says itself how it is laid out, so {profile.header} is not used."
        AlarmKind.ODD_FILE.report(long)
    return cube


class ReplayClock:
    """The time by which a replay is paced. A test can give one of its own."""

    def now(self) -> float:
        return time.monotonic()

    def sleep_until(self, moment: float, stop: threading.Event) -> bool:
        """False if it was stopped first."""
        return not stop.wait(moment - self.now())


class RecordingSource(Source):
    """The source for a finished cube. With a rate it is replayed as a camera, and does not wait."""

    def __init__(
        self, name: str, profile: SourceSettings, clock: ReplayClock | None = None
    ) -> None:
        self._clock = clock or ReplayClock()
        self._cube = cube = _open(Path(name), profile)
        super().__init__(name, cube.layout, cube.metadata, cube.files)
        self._profile = profile
        self.lines_expected = cube.lines
        self._reader = MappedReader(cube)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        with self._reader:
            if self._profile.rate:
                yield from self._replay(self._profile.rate, most, stop)
                return
            for start in range(0, self._cube.lines, most):
                if stop.is_set():
                    return
                end = min(start + most, self._cube.lines)
                for first, last in self._runs(start, end):
                    yield from self._announced(first, just_arrived(self._reader.read(first, last)))

    def _runs(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Those lines, in runs of one exposure. The correction is set for each as it is given."""
        for first, last in self.metadata.runs_of_one_capture(start, end):
            if self._corrector:
                self._corrector.seek(first)
            yield first, last

    def confirm(self) -> None:
        self._reader.confirm()

    def recorded_file(self) -> RecordedFile:
        return recorded_cube(self.name, self._cube)

    def earlier_flights(self) -> list[FlightRecord]:
        path = Path(self.name)
        is_borrowed = self._profile.header and path.is_file() and not is_described(path)
        if is_borrowed or self.metadata.breaks is None:
            return []
        headers = [file for file in self.files if file.suffix.lower() == ".hdr"]
        try:
            return list(filter(None, map(read_flight_record, headers)))
        except InputError as error:  # the lines are still good
            AlarmKind.ODD_FILE.report(str(error))
            return []

    def _announced(self, start: int, lines: Lines) -> list[Lines | Gap]:
        items = list(self._with_gaps(start, lines))
        for item in items:
            self.announce(item, borrowed=True)
        return items

    def _replay(self, rate: float, most: int, stop: threading.Event) -> Iterator[Lines | Gap]:
        limit = self._profile.queue_lines or min(self.queue_limit(self._profile), max(int(rate), 8))
        gathered = int(self._profile.gather_ms / 1000 * rate)
        more = min(lines_to_gather(most, limit, self._profile) - 1, gathered)
        clock = self._clock
        began = clock.now()
        taken = 0
        total = self._cube.lines

        def come(start: int, end: int) -> list[Lines | Gap]:
            arrived = began + np.arange(start, end) / rate
            return self._announced(start, Lines(self._reader.read(start, end), arrived))

        while taken < total and clock.sleep_until(began + (taken + more) / rate, stop):
            due = min(total, max(taken, int((clock.now() - began) * rate)) + 1)
            self.waiting = due - taken
            if self.waiting > limit:
                if self.listeners:  # they hear of the dropped lines too
                    for start in range(taken, due - 1, most):
                        come(start, min(start + most, due - 1))
                yield Gap(self.waiting - 1, Flag.DROPPED, clock.now())
                taken = due - 1
            end = min(due, taken + most)
            self.waiting = due - end
            for run in self._runs(taken, end):
                yield from come(*run)
            taken = end

    def _with_gaps(self, start: int, lines: Lines) -> Iterator[Lines | Gap]:
        """What `--record` wrote has its flight's gaps again, and so gives its map again."""
        breaks = self.metadata.breaks
        if breaks is None:
            yield lines
            return
        blank = [is_blank(line, self.metadata.no_data) for line in lines.raw]
        cuts = [n for n in range(1, len(blank)) if blank[n] != blank[n - 1] or start + n in breaks]
        for first, end in itertools.pairwise([0, *cuts, len(blank)]):
            arrived = float(lines.arrived[first])
            if blank[first]:
                yield Gap(end - first, Flag.MISSING, arrived)
                continue
            if start + first in breaks:  # nobody knows how many lines were lost
                yield Gap(0, Flag.MISSING, arrived)
            yield Lines(lines.raw[first:end], lines.arrived[first:end])


_GUARD_IN_USE = threading.Lock()  # a process has one


class MappedReader:
    """Reads a cube's lines where they lie in the system's cache, or copies them if it cannot.

    Copying takes a third as long as classifying. It maps only inside its `with` block.
    """

    def __init__(self, cube: Cube) -> None:
        self._cube = cube
        self._stack = ExitStack()
        self._guard: ctypes.CDLL | None = None
        self._file: FileIO | None = None
        self._window: tuple[mmap.mmap, ByteRange] | None = None

    def __enter__(self) -> None:
        with suppress(EdgeHSIError):
            if library.builds() and _GUARD_IN_USE.acquire(blocking=False):
                self._stack.callback(_GUARD_IN_USE.release)
                guard = library.load("baseline")
                if guard.begin_guarding() == 0:
                    self._stack.callback(guard.end_guarding)
                    self._guard = guard

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._close_file()
        self._guard = self._window = None

    def read(self, start: int, stop: int) -> np.ndarray:
        """As `Cube.read`, but good only until the next call, and only if `confirm` then agrees."""
        if self._guard and (extent := self._cube.extent(start, stop)):
            with suppress(OSError, ValueError):  # the copy will say what is wrong, if anything is
                return self._map(extent, self._guard)
        return self._cube.read(start, stop)

    def _map(self, extent: ByteRange, guard: ctypes.CDLL) -> np.ndarray:
        lead = extent.offset % mmap.ALLOCATIONGRANULARITY
        size = lead + extent.size
        start = extent.offset - lead
        mapping = mmap.mmap(self._opened(extent.path), size, access=mmap.ACCESS_READ, offset=start)
        data = np.frombuffer(mapping, np.uint8)
        guard.guard(*library.span(data))
        self._window = mapping, extent  # kept, so that nothing else is given a guarded address
        return extent.layout.view(data[lead:])

    def _opened(self, path: Path) -> int:
        """The system learns to read ahead, in large pages, only on a file that stays open."""
        if not self._file or self._file.name != str(path):
            self._close_file()
            self._file = FileIO(str(path))
        return self._file.fileno()

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def confirm(self) -> None:
        if self._guard and self._window:
            mapping, extent = self._window
            if mapping.size() < extent.offset + extent.size or self._guard.is_spoiled():
                raise InputError(
                    f"{extent.path}: shrank while it was read, or its disk failed. Copy it again."
                )
