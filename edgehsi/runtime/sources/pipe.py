"""Raw lines on standard input or a FIFO."""

import contextlib
import os
import select
import stat
import sys
import threading
import time
from collections.abc import Generator, Iterator

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.runtime.profile import STANDARD_INPUT, SourceSettings
from edgehsi.runtime.sources.base import (
    POLL_SECONDS,
    Arrivals,
    Lines,
    RawSource,
    just_arrived,
)

_PIPE_BYTES = 2**20  # the most that Linux gives without privilege
_LULL_SECONDS = 0.5  # how long a stop waits for the pipe to be empty
_LINE_SECONDS = 2.0  # and then for the end of a line


class PipeSource(RawSource):
    """The source for standard input or a FIFO. Its writer waits for us, so nothing is lost."""

    def __init__(self, name: str, settings: SourceSettings) -> None:
        self._fifo = None if name == STANDARD_INPUT else name
        super().__init__(self._fifo or "standard input", settings.header, settings)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        # Opened without blocking, or a FIFO with no writer yet would be deaf to signals.
        flags = os.O_RDONLY | os.O_NONBLOCK
        descriptor = os.open(self._fifo, flags) if self._fifo else os.dup(sys.stdin.fileno())
        try:
            with contextlib.suppress(OSError, AttributeError, ImportError):  # only Linux can
                import fcntl

                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
            yield from self._lines(descriptor, most, stop)
        finally:
            os.close(descriptor)

    def _lines(self, descriptor: int, most: int, stop: threading.Event) -> Iterator[Lines]:
        line_bytes = self.layout.line_bytes
        buffer = np.empty(most * line_bytes, np.uint8)
        to_skip = self.offset
        filled = 0
        drain = None
        while True:
            room = to_skip or len(buffer)
            if stop.is_set():
                drain = drain or _Drain(descriptor)
                if drain.is_over(between_lines=not filled):
                    self._report_stop(filled, _unread(descriptor))
                    return
                room = min(room, line_bytes)  # so as to end where a line does
            if not select.select([descriptor], [], [], POLL_SECONDS)[0]:
                self.silence()
                continue
            received = os.readv(descriptor, [buffer[filled:room].data])
            if not received:
                self.report_torn(filled)
                return
            if drain:
                drain.took(received)
            if to_skip:
                to_skip -= received
            else:
                filled += received
            if filled >= line_bytes:
                self.waiting = _unread(descriptor) // line_bytes
                filled = yield from self._give_whole_lines(buffer, filled)
            self.heard()

    def _give_whole_lines(self, buffer: np.ndarray, filled: int) -> Generator[Lines, None, int]:
        """Then move the bytes that are left to the buffer's start, and return how many they are."""
        left = filled % self.layout.line_bytes
        whole = filled - left
        lines = just_arrived(self.layout.view(buffer[:whole]))
        self.announce(lines, borrowed=True)
        yield lines
        buffer[:left] = buffer[whole:filled]
        return left

    def _report_stop(self, torn: int, unread: int) -> None:
        self.torn_bytes = torn
        self.unread_bytes = unread
        if torn:
            AlarmKind.LINES_LEFT_OUT.report(
                f"{self.name}: stopped {torn} bytes into a line whose end never came. Restart the "
                "writer too, or the next flight will begin in the middle of that line."
            )
        elif unread:
            AlarmKind.LINES_LEFT_OUT.report(
                f"{self.name}: stopped while its writer went on. "
                f"{unread / self.layout.line_bytes:.1f} lines ({unread} bytes) that came since are "
                "left in the pipe, and are not in the map."
            )


class _Drain:
    """Decides when a stopped pipe is done: all that it had accepted is read, to a line's end."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._bytes_left = _unread(descriptor)
        self._emptied_at = time.monotonic()

    def took(self, size: int) -> None:
        if self._bytes_left > 0:
            self._bytes_left -= size
            self._emptied_at = time.monotonic()

    def is_over(self, between_lines: bool) -> bool:
        waited = 0 if self._bytes_left > 0 else time.monotonic() - self._emptied_at
        if between_lines:
            return not _unread(self._descriptor) or waited > _LULL_SECONDS
        return waited > _LULL_SECONDS + _LINE_SECONDS


def _unread(descriptor: int) -> int:
    """The bytes that wait in a pipe or a socket. A file loses none by not being read."""
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        return 0
    try:
        import fcntl
        import termios

        return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
    except (OSError, ImportError):
        return 0
