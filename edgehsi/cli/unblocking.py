"""A standard error that can be stopped, full or gone without a flight noticing."""

import contextlib
import io
import os
import sys
import threading
from collections import deque
from collections.abc import Iterator
from typing import TextIO

_MOST_WAITING = 256  # writes; a few screens of them
_GRACE_SECONDS = 1.0  # how long the exit waits for a console that is stuck


class _NonBlockingStream(io.TextIOBase):
    """A text stream that never blocks: a thread does the writing, and old text may be dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._waiting = stream, deque[str](maxlen=_MOST_WAITING)
        self._changed, self._writing, self._ended = threading.Condition(), False, False
        threading.Thread(target=self._deliver, name="console", daemon=True).start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    def write(self, text: str) -> int:
        with self._changed:
            self._waiting.append(text)
            self._changed.notify_all()
        return len(text)

    @property
    def busy(self) -> bool:
        return self._writing or bool(self._waiting)

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self.busy, _GRACE_SECONDS)

    def _deliver(self) -> None:
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting or self._ended)
                if not self._waiting:
                    return
                text, self._writing = self._waiting.popleft(), True
            with contextlib.suppress(OSError, ValueError):
                self._send(text)

    def _send(self, text: str) -> None:
        try:
            descriptor = self._stream.fileno()
        except io.UnsupportedOperation:
            self._stream.write(text)
            return
        # Past the stream's buffer: a thread stuck with that lock would abort the program's exit.
        data = text.encode(self.encoding, "replace")
        while data:
            data = data[os.write(descriptor, data) :]


@contextlib.contextmanager
def unblocking_stderr() -> Iterator[None]:
    """Inside it, nothing printed on standard error blocks or raises."""
    stream = _NonBlockingStream(sys.stderr)
    try:
        with contextlib.redirect_stderr(stream):
            yield
    finally:
        stream.end()


def stderr_is_behind() -> bool:
    return isinstance(sys.stderr, _NonBlockingStream) and sys.stderr.busy


def reopen_closed_streams() -> None:
    """Or a file of the map would get that descriptor, and whatever a library prints to it."""
    for descriptor, name, mode in ((0, "stdin", "r"), (1, "stdout", "w"), (2, "stderr", "w")):
        if getattr(sys, name) is None:
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
            setattr(sys, name, os.fdopen(descriptor, mode))
