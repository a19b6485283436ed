"""A file that a recorder is still writing."""

import logging
import math
import os
import sys
import threading
import time
from collections import deque
from pathlib import Path

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.formats.cubes import envi
from edgehsi.formats.cubes.cube import Layout
from edgehsi.formats.outputs.flight_record import RecordedFile, absolute
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import POLL_SECONDS, Arrivals, Lines, RawSource

log = logging.getLogger(__name__)

_LOOK_SECONDS = 0.005  # about a line of a fast camera
_END_BYTES = 8  # a line whose last few values are all zero is not finished
# A line of zeros may be what the camera gave, so now and then it searches past one.
_SEARCH_SECONDS = 0.5
_SEARCH_LINES = 1024  # a few seconds of lines
_SEARCH_BYTES = 4096  # one page of each
# Lines that turn up together are spread over the time since the last ones, up to this.
_LONGEST_BURST_SECONDS = 2.0


class FollowedFileSource(RawSource):
    """The source that reads a file while a recorder is still writing it."""

    def __init__(self, name: str, profile: SourceSettings) -> None:
        self._path = Path(name)
        if self._path.suffix.lower() == ".hdr":
            self._path = envi.find_data(self._path)
        elif not (profile.header or self._path.exists()):
            raise InputError(f"{name}: no such file. To wait for it to appear, add --header.")
        super().__init__(name, profile.header or envi.find_header(Path(name)), profile)
        self.files += (self._path,)
        self._ground_lines = None if profile.header else envi.ground_lines(self.header)
        self._searched_at = -math.inf

    def recorded_file(self) -> RecordedFile:
        return RecordedFile(absolute(self._path))

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        began = time.monotonic()
        was_there = self._path.exists()
        while not self._path.exists():
            self.silence()
            if stop.wait(POLL_SECONDS):
                return
            if self.given_up(time.monotonic() - began):
                raise InputError(f"{self._path}: never appeared. Check the recorder's output path.")
        self.heard()
        with self._path.open("rb", buffering=0) as opened:
            file = _GrowingFile(opened.fileno(), self.offset, self.layout, self._ground_lines)
            if was_there:
                self._count_earlier_lines(file)
            yield from self._lines(file, most, stop)

    def _count_earlier_lines(self, file: "_GrowingFile") -> None:
        file.count_lines(_SEARCH_LINES)
        if file.written:
            AlarmKind.LINES_UNTIMED.report(
                f"{self.name}: has {file.written} lines already. When they were taken is not "
                "known, so the log gives them no time and no pose."
            )

    def _lines(self, file: "_GrowingFile", most: int, stop: threading.Event) -> Arrivals:
        taken = 0
        arrivals = deque([math.nan] * file.written)  # of the lines that are written and not taken
        grew_at = time.monotonic()
        is_over = False
        while not stop.is_set():
            now = time.monotonic()
            before = file.written
            self._look_for_lines(file, now)
            if file.written == taken and not is_over and self.given_up(self.silence()):
                is_over = file.count_last_lines()
            if file.written > before:
                arrivals.extend(_spread_times(file.written - before, grew_at, now))
                grew_at = now
                self.heard()
            count = min(len(arrivals), most)
            self.waiting = len(arrivals) - count
            if count:
                times = np.array([arrivals.popleft() for _ in range(count)])
                lines = Lines(file.read_lines(taken, count), times)
                self.announce(lines)
                yield lines
                taken += count
                self.heard()
            elif is_over:
                self._report_end(file)
                return
            else:
                stop.wait(_LOOK_SECONDS)
        self._report_stop(file, taken)

    def _look_for_lines(self, file: "_GrowingFile", now: float) -> None:
        has_shrunk = file.lines_by_size() < file.written
        if has_shrunk or (not self.waiting and file.is_replaced(self._path)):
            raise EdgeHSIError(f"{self._path}: the recorder began it anew. Stream it again.")
        if now - self._searched_at > _SEARCH_SECONDS:
            self._searched_at = now
            file.count_lines(_SEARCH_LINES)
        else:
            file.count_lines(1)

    def _report_stop(self, file: "_GrowingFile", taken: int) -> None:
        file.count_lines(1)
        if left := file.written - taken:
            long = f"{self.name}: stopped with {left} of its lines not yet in the map."
            AlarmKind.LINES_LEFT_OUT.report(long)
            self.lines_expected = file.written

    def _report_end(self, file: "_GrowingFile") -> None:
        log.info("%s: has stopped growing, so the recording is over.", self.name)
        if file.written == self._ground_lines:
            return
        if blank := file.lines_by_size() - file.written:
            long = f"{self.name}: its last {blank} lines were never written, or only in part."
            AlarmKind.LINES_LEFT_OUT.report(long)
            self.report_torn(file.bytes_before_zeros(file.written))
        else:
            self.report_torn(len(file.read_bytes(file.written, 0, self.layout.line_bytes)))


def _spread_times(lines: int, grew_at: float, now: float) -> list[float]:
    """Even times of arrival, for lines that have turned up together since the file last grew."""
    since = max(grew_at, now - _LONGEST_BURST_SECONDS)
    return np.linspace(since, now, lines + 1)[1:].tolist()


class _GrowingFile:
    """An open file, and how many of its lines the recorder has written.

    It counts lines from the file's size, since recorders write the header's count last.
    Some set the size first, and fill the file in. So a line counts once its end, or anything after
    it, is not zero.
    """

    def __init__(
        self, descriptor: int, offset: int, layout: Layout, ground_lines: int | None
    ) -> None:
        self._descriptor = descriptor
        self._offset = offset
        self._layout = layout
        self._line_bytes = layout.line_bytes
        self._ground_lines = ground_lines
        self.written = 0

    def read_bytes(self, line: int, start: int, size: int) -> np.ndarray:
        """Up to `size` bytes, from `start` bytes into that line."""
        position = self._offset + line * self._line_bytes + start
        return np.frombuffer(os.pread(self._descriptor, size, position), np.uint8)

    def read_lines(self, first: int, count: int) -> np.ndarray:
        """(lines, samples, bands) stored values."""
        return self._layout.view(self.read_bytes(first, 0, count * self._line_bytes))

    def lines_by_size(self) -> int:
        """How many whole lines of ground it has room for, written or not."""
        size = max(0, os.fstat(self._descriptor).st_size - self._offset)
        lines = size // self._line_bytes
        return min(lines, self._ground_lines or lines)

    def count_lines(self, ahead: int) -> None:
        """Bring `written` up to date. Past a line that ends in zeros, it looks `ahead` lines on."""
        whole = self.lines_by_size()
        if self.written < whole and self._is_ended(whole - 1):
            self.written = whole
        while self.written < whole:
            if self._is_ended(self.written):
                self.written += 1
                continue
            later = range(self.written + 1, min(whole, self.written + ahead) + 1)
            begun = next(filter(self._is_begun, later), None)
            if begun is None:
                break
            self.written = begun  # every line before it is finished

    def count_last_lines(self) -> bool:
        """Search all that is left, once the recorder is silent. Says whether this is the end."""
        before = self.written
        self.count_lines(sys.maxsize)
        if self.written > before:
            return False
        if self._is_whole_despite_zeros(self.written):
            self.written += 1
        return True

    def _is_ended(self, line: int) -> bool:
        size = min(_END_BYTES, self._line_bytes)
        return bool(self.read_bytes(line, self._line_bytes - size, size).any())

    def _is_begun(self, line: int) -> bool:
        size = min(_SEARCH_BYTES, self._line_bytes)
        return bool(self.read_bytes(line, (self._line_bytes - size) // 2, size).any())

    def _is_whole_despite_zeros(self, line: int) -> bool:
        """Whether the last line to be begun is whole, and only ends in zeros as the one before."""
        if line >= self.lines_by_size():
            return False
        used = self.bytes_before_zeros(line)
        used_before = self.bytes_before_zeros(max(0, line - 1))
        band_bytes = self._line_bytes // self._layout.bands
        return used > 0 and used >= used_before - band_bytes

    def bytes_before_zeros(self, line: int) -> int:
        """A line's length without the zeros that it ends in."""
        return len(self.read_bytes(line, 0, self._line_bytes).tobytes().rstrip(b"\0"))

    def is_replaced(self, path: Path) -> bool:
        """Whether the path now names another file."""
        try:
            return not os.path.samestat(os.fstat(self._descriptor), path.stat())
        except FileNotFoundError:  # moved away: the recorder may still be writing to it
            return False
