"""Raw lines on standard input or a FIFO."""

import contextlib
import os
import select
import sys
import threading
from collections.abc import Iterator

import numpy as np

from edgehsi.runtime.profile import STANDARD_INPUT, FlightProfile
from edgehsi.runtime.sources.base import POLL_SECONDS, Arrivals, Lines, RawSource, just_arrived

_PIPE_BYTES = 2**20


class Pipe(RawSource):
    """It reads only as fast as lines are classified, so the writer waits and nothing is lost."""

    def __init__(self, name: str, profile: FlightProfile) -> None:
        self._fifo = None if name == STANDARD_INPUT else name
        super().__init__(self._fifo or "standard input", profile.header, profile)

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
        line_bytes, to_skip, filled = self.layout.line_bytes, self.offset, 0
        buffer = np.empty(most * line_bytes, np.uint8)
        while not stop.is_set():
            if not select.select([descriptor], [], [], POLL_SECONDS)[0]:
                self.silence()
                continue
            received = os.readv(descriptor, [buffer[filled : to_skip or None].data])
            if not received:
                self.report_torn(filled)
                return
            if to_skip:
                to_skip -= received
            elif whole := (filled := filled + received) // line_bytes * line_bytes:
                yield just_arrived(self.layout.view(buffer[:whole]))
                filled -= whole
                buffer[:filled] = buffer[whole : whole + filled]
            self.heard()
