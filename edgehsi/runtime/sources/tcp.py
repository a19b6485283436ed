"""Raw lines from a TCP server, with reconnection."""

import select
import socket
import threading
import time
from contextlib import suppress
from dataclasses import replace
from urllib.parse import urlsplit

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.runtime.classifier.counters import LineCounter
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import LAST_CALL_SECONDS, POLL_SECONDS, Lines
from edgehsi.runtime.sources.receiver import Receiver

_CONNECT_SECONDS = 1.0  # a server on the aircraft answers at once, or not at all
# A server that says nothing for half the time that it is given, within these, is dialled again.
_REDIAL_SECONDS = (1.0, 5.0)
# A pulled cable sends no goodbye. These probes notice it within five seconds.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}


class TcpSource(Receiver):
    """The source that takes raw lines from a TCP server, and reconnects when it goes away."""

    def __init__(self, name: str, settings: SourceSettings) -> None:
        try:
            address = urlsplit(name)
            host, port = address.hostname, address.port
        except ValueError:
            host = port = None
        if not (host and port):
            raise InputError(f"{name}: not a server's address. Write it as tcp://HOST:PORT.")
        super().__init__(name, settings)
        self._address = (host, port)
        self._watch = LineCounter(256**settings.counter_bytes, settings.rate)
        self._last_line_at: float | None = None
        self._patience = float(np.clip((settings.give_up_seconds or np.inf) / 2, *_REDIAL_SECONDS))
        self._fell_silent = False
        self._last_call = np.inf

    def _receive(self, stop: threading.Event) -> None:
        cause = "no answer"
        torn = 0
        heard_at = time.monotonic()
        while not stop.is_set():
            try:
                with socket.create_connection(self._address, _CONNECT_SECONDS) as connection:
                    before = self._last_line_at
                    torn = self._drain(connection, torn, stop)
                cause = "it sent no whole line"
                if self._last_line_at != before and not stop.is_set():
                    heard_at = self._last_line_at or heard_at
                    what = "went silent" if self._fell_silent else "closed"
                    long = f"{self.name}: the connection {what}. Reconnecting."
                    self.report_disconnected(long)
            except OSError as error:
                cause = error.strerror or str(error)
            if not stop.is_set() and self.given_up(time.monotonic() - heard_at):
                if self._last_line_at is None:
                    raise EdgeHSIError(
                        f"{self.name}: no lines came ({cause}). Check the camera's server."
                    )
                self.report_gone()
                self.report_torn(torn)
                return
            if self._last_line_at is None:
                self.silence()
            stop.wait(POLL_SECONDS)
        self.report_torn(torn)

    def _drain(self, connection: socket.socket, torn: int, stop: threading.Event) -> int:
        """Queue lines until the connection ends. Takes and gives the bytes of a torn last line."""
        connection.settimeout(POLL_SECONDS)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        prefix = self.settings.counter_bytes
        first = True
        counter_bytes = memoryview(bytearray(prefix))
        self._low_water = 1
        self._fill(connection, [np.empty(self.offset, np.uint8).data], stop)
        doubted: Lines | None = None  # it waits for the next line's counter to bear out its own
        while True:
            data, line = self.buffers.next()
            if (filled := self._fill(connection, [counter_bytes, data], stop)) < prefix + len(data):
                if doubted:
                    self._queue(doubted)
                return filled or (torn if first else 0)
            now = time.monotonic()
            counter = int.from_bytes(counter_bytes, "little")
            line.arrived[0] = now
            if prefix:
                line = Lines(line.raw, line.arrived, counter, line.slab, line.slab_row)
            if doubted and doubted.counter is not None:
                self._queue(replace(doubted, counter=self._watch.mended(doubted.counter, counter)))
            if not prefix and first and self._last_line_at is not None:
                self._estimate_outage(now - self._last_line_at, torn)
            if not (doubted := line if prefix and self._watch.surprised_by(counter) else None):
                self._queue(line)
            self._last_line_at = now
            first = False

    def _queue(self, line: Lines) -> None:
        if line.counter is not None:
            now = float(line.arrived[0])
            if (missing := self._watch.skipped(line.counter, 1, now)) is not None:
                self.deliver(Gap(missing, Flag.MISSING, now))
        self.deliver(line)

    def _estimate_outage(self, seconds: float, torn: int) -> None:
        missing = max(round(seconds * (self.settings.rate or 0)) - 1, min(torn, 1))
        self.report_missed(
            f"{self.name}: reconnected. With no line counter, the {missing} lines marked missing "
            "are an estimate; set 'counter_bytes' to make it exact.",
            missing,
        )
        self.deliver(Gap(missing, Flag.MISSING, time.monotonic()))

    def _fill(
        self, connection: socket.socket, views: list[memoryview], stop: threading.Event
    ) -> int:
        """Receive until the views are full, or the connection ends or falls silent.

        After a stop, it still takes what has come already, for a moment.
        """
        size = sum(map(len, views))
        filled = 0
        heard_at = time.monotonic()
        flowing = True
        while filled < size:
            # To be woken once for a line, and not for each of its packets.
            wanted = size - filled if flowing and not stop.is_set() else 1
            if wanted != self._low_water:
                with suppress(OSError):
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wanted)
                self._low_water = wanted
            if stop.is_set():
                self._last_call = min(self._last_call, time.monotonic() + LAST_CALL_SECONDS)
                if not filled and (time.monotonic() > self._last_call or not _readable(connection)):
                    break
            try:
                received = connection.recvmsg_into(views)[0]
            except OSError as error:
                our_poll = isinstance(error, TimeoutError) and error.errno is None
                self._fell_silent = our_poll and time.monotonic() - heard_at > self._patience
                if not our_poll or self._fell_silent or (stop.is_set() and wanted == 1):
                    break
                flowing = False
                self.silence()
                continue
            if not received:
                self._fell_silent = False
                break
            filled = filled + received
            heard_at = time.monotonic()
            for n, view in enumerate(views if filled < size else ()):
                views[n], received = view[received:], max(0, received - len(view))
            self.heard()
        return filled


def _readable(connection: socket.socket) -> bool:
    return bool(select.select([connection], [], [], 0)[0])
