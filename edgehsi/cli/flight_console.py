"""The terminal's side of a flight: output that never blocks, the status line, and signals."""

import contextlib
import io
import logging
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from rich.live import Live

from edgehsi.progress import console
from edgehsi.runtime.status import Status

_MOST_WAITING = 256  # writes; a few screens of them
_GRACE_SECONDS = 1.0  # how long the exit waits for a console that is stuck


class _NonBlockingStream(io.TextIOBase):
    """A text stream that never blocks: a thread does the writing, and old text may be dropped."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._waiting = deque[str](maxlen=_MOST_WAITING)
        self._changed = threading.Condition()
        self._writing = False
        self._ended = False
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
                text = self._waiting.popleft()
                self._writing = True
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


log = logging.getLogger(__name__)

_LOG_EVERY_SECONDS = 10  # few enough lines for a service's journal


@contextmanager
def stopping_on_signals() -> Iterator[threading.Event]:
    """An event that SIGINT, SIGTERM and SIGHUP set, so that the flight is flushed, not cut off."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # From another thread: this one may have been interrupted while it held the event's lock.
        threading.Thread(target=stop.set, name="signal").start()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    if hasattr(signal, "SIGHUP"):
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup asks to fly on
            before[signal.SIGHUP] = signal.signal(signal.SIGHUP, handle)
        # Or printing from the background would suspend it.
        before[signal.SIGTTOU] = signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _line(status: Status) -> str:
    lines = f"{status.lines_in:,} lines"
    minutes = status.disk_minutes
    if total := status.lines_expected:
        lines = f"{status.lines_in:,} of {total:,} lines ({status.lines_in / total:.0%})"
    disk = ""
    if minutes is not None:
        decimals = 1 if minutes < 10 else 0
        disk = f" | disk {minutes:,.{decimals}f} min"
    alarms = "".join(f" | {alarm.short}" for alarm in status.alarms[:1])
    if others := len(status.alarms[1:]):
        alarms += f" (and {others} more)"
    return (
        f"{lines} | {status.lines_per_second:,.0f} lines/s | queue {status.queue:,} | "
        f"unsaved {status.unsaved_lines:,} | dropped {status.lines_dropped:,} | "
        f"latency {status.latency_ms:,.0f} ms | bad {status.bad_share:.0%} | "
        f"unknown {status.unknown_share:.0%}{disk}{alarms}"
    )


@contextmanager
def showing_status() -> Iterator[Callable[[Status], None]]:
    """A live line on a terminal. Elsewhere, a log line every ten seconds."""
    if console.is_terminal:
        with Live(
            console=console,
            transient=True,
            auto_refresh=False,
            redirect_stdout=False,
            redirect_stderr=False,
        ) as live:
            yield lambda status: live.update(_line(status), refresh=not stderr_is_behind())
        return
    logged_at = time.monotonic()

    def show(status: Status) -> None:
        nonlocal logged_at
        if time.monotonic() - logged_at > _LOG_EVERY_SECONDS:
            log.info("%s", _line(status))
            logged_at = time.monotonic()

    yield show
