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
    """The source that reads a file while a recorder is still writing it.

    It counts lines from the file's size, since recorders write the header's count last.
    Some set the size first, and fill the file in. So a line counts once its end, or anything after
    it, is not zero.
    """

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
        began, was_there = time.monotonic(), self._path.exists()
        while not self._path.exists():
            self.silence()
            if stop.wait(POLL_SECONDS):
                return
            if self.given_up(time.monotonic() - began):
                raise InputError(f"{self._path}: never appeared. Check the recorder's output path.")
        self.heard()
        with self._path.open("rb", buffering=0) as file:
            yield from self._lines(file.fileno(), was_there, most, stop)

    def _lines(
        self, descriptor: int, was_there: bool, most: int, stop: threading.Event
    ) -> Arrivals:
        taken, written = 0, self._written(descriptor, 0, _SEARCH_LINES) if was_there else 0
        arrivals, grew_at, over = deque([math.nan] * written), time.monotonic(), False
        if written:
            AlarmKind.LINES_UNTIMED.report(
                f"{self.name}: has {written} lines already. When they were taken is not known, so "
                "the log gives them no time and no pose."
            )
        while not stop.is_set():
            before, now = written, time.monotonic()
            if self._whole_lines(descriptor) < written or self._replaced(descriptor):
                raise EdgeHSIError(f"{self._path}: the recorder began it anew. Stream it again.")
            if search := now - self._searched_at > _SEARCH_SECONDS:
                self._searched_at = now
            written = self._written(descriptor, written, _SEARCH_LINES if search else 1)
            if written == taken and not over and self.given_up(self.silence()):
                over = (written := self._written(descriptor, written, sys.maxsize)) == before
                written += over and self._ends_with_a_line(descriptor, written)
            if written > before:
                since = max(grew_at, now - _LONGEST_BURST_SECONDS)
                arrivals.extend(np.linspace(since, now, written - before + 1)[1:].tolist())
                grew_at = now
                self.heard()
            count = min(written - taken, most)
            self.waiting = written - taken - count
            if count:
                data = self._bytes(descriptor, taken, 0, count * self.layout.line_bytes)
                times = np.array([arrivals.popleft() for _ in range(count)])
                self.announce(lines := Lines(self.layout.view(data), times))
                yield lines
                taken += count
                self.heard()
            elif over:
                self._report_end(descriptor, written)
                return
            else:
                stop.wait(_LOOK_SECONDS)
        if left := self._written(descriptor, written, 1) - taken:
            long = f"{self.name}: stopped with {left} of its lines not yet in the map."
            AlarmKind.LINES_LEFT_OUT.report(long)
            self.lines_expected = taken + left

    def _bytes(self, descriptor: int, line: int, start: int, size: int) -> np.ndarray:
        position = self.offset + line * self.layout.line_bytes + start
        return np.frombuffer(os.pread(descriptor, size, position), np.uint8)

    def _whole_lines(self, descriptor: int) -> int:
        lines = max(0, os.fstat(descriptor).st_size - self.offset) // self.layout.line_bytes
        return min(lines, self._ground_lines or lines)

    def _written(self, descriptor: int, known: int, ahead: int) -> int:
        """How many lines are written, given that `known` are. It looks `ahead` past zeros."""
        whole, size = self._whole_lines(descriptor), self.layout.line_bytes
        end, middle = min(_END_BYTES, size), max(0, size - _SEARCH_BYTES) // 2

        def is_ended(line: int) -> bool:
            return bool(self._bytes(descriptor, line, size - end, end).any())

        if known < whole and is_ended(whole - 1):
            return whole
        while known < whole:
            later = range(known + 1, min(whole, known + ahead) + 1)
            begun = (
                n
                for n in later
                if self._bytes(descriptor, n, middle, min(size, _SEARCH_BYTES)).any()
            )
            if not (proved := known + 1 if is_ended(known) else next(begun, 0)):
                break
            known = proved
        return known

    def _ends_with_a_line(self, descriptor: int, line: int) -> bool:
        """Whether the last line to be begun is whole, and only ends in zeros as the one before."""
        if line >= self._whole_lines(descriptor):
            return False
        size = self.layout.line_bytes
        this, last = (self._used(descriptor, n) for n in (line, max(0, line - 1)))
        return this > 0 and this >= last - size // self.layout.bands

    def _used(self, descriptor: int, line: int) -> int:
        return len(self._bytes(descriptor, line, 0, self.layout.line_bytes).tobytes().rstrip(b"\0"))

    def _report_end(self, descriptor: int, written: int) -> None:
        log.info("%s: has stopped growing, so the recording is over.", self.name)
        if written == self._ground_lines:
            return
        if blank := self._whole_lines(descriptor) - written:
            long = f"{self.name}: its last {blank} lines were never written, or only in part."
            AlarmKind.LINES_LEFT_OUT.report(long)
        tail = self._bytes(descriptor, written, 0, self.layout.line_bytes)
        self.report_torn(self._used(descriptor, written) if blank else len(tail))

    def _replaced(self, descriptor: int) -> bool:
        """Whether, with nothing left to read, the path now names another file."""
        try:
            return not self.waiting and not os.path.samestat(
                os.fstat(descriptor), self._path.stat()
            )
        except FileNotFoundError:  # moved away: the recorder may still be writing to it
            return False
