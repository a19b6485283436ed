"""The terminal's side of a flight: the status line, and the signals that end it."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.live import Live

from edgehsi.cli.unblocking import stderr_is_behind
from edgehsi.progress import console
from edgehsi.runtime.status import Status

log = logging.getLogger(__name__)

_LOG_EVERY_SECONDS = 10  # few enough lines for a service's journal


@contextmanager
def stopping_on_signals() -> Iterator[threading.Event]:
    """An event that SIGINT, SIGTERM and SIGHUP set, so that the flight is flushed, not cut off."""
    stop = threading.Event()

    def handle(*_: object) -> None:
        # From another thread: this one may have been interrupted while it held the event's lock.
        threading.Thread(target=stop.set).start()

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
    lines, minutes = f"{status.lines_in:,} lines", status.disk_minutes
    if total := status.lines_expected:
        lines = f"{status.lines_in:,} of {total:,} lines ({status.lines_in / total:.0%})"
    disk = "" if minutes is None else f" | disk {minutes:,.0f} min"
    return (
        f"{lines} | {status.lines_per_second:,.0f} lines/s | queue {status.queue:,} | "
        f"unsaved {status.unsaved_lines:,} | dropped {status.lines_dropped:,} | "
        f"latency {status.latency_ms:,.0f} ms | bad {status.bad_share:.0%} | "
        f"unknown {status.unknown_share:.0%}{disk}"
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
