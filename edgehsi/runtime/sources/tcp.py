"""Raw lines from a TCP server, with reconnection."""

import logging
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.rows import CounterWatch, Flag
from edgehsi.runtime.sources.backlog import Backlog
from edgehsi.runtime.sources.base import POLL_SECONDS, Arrivals, Gap, Lines, RawSource

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 1.0
_DRAIN_SECONDS = 2.0
# A pulled cable sends no goodbye. These probes notice it within five seconds.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}


class Tcp(RawSource):
    """A thread of its own always takes what the server sends, so the camera is never held up."""

    def __init__(self, name: str, profile: FlightProfile) -> None:
        try:
            address = urlsplit(name)
            host, port = address.hostname, address.port
        except ValueError:
            host = port = None
        if not (host and port):
            raise InputError(f"{name}: not a server's address. Write it as tcp://HOST:PORT.")
        super().__init__(name, profile.header, profile)
        self._address = (host, port)
        self._backlog = Backlog(self.queue_limit(profile))
        self._watch = CounterWatch(256**profile.counter_bytes)
        self._last_line_at: float | None = None

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        with ThreadPoolExecutor(1) as thread:
            receiving, deadline = thread.submit(self._receive, stop), np.inf
            try:
                while True:
                    ended = receiving.done()
                    if stop.is_set():
                        deadline = min(deadline, time.monotonic() + _DRAIN_SECONDS)
                    if time.monotonic() > deadline:
                        self._backlog.drop_all()
                    item = self._backlog.take(most, 0 if ended else POLL_SECONDS)
                    self.waiting = self._backlog.waiting
                    if item:
                        yield item
                    elif ended:
                        return receiving.result()
            finally:
                stop.set()

    def _receive(self, stop: threading.Event) -> None:
        cause, torn, heard_at = "no answer", 0, time.monotonic()
        while not stop.is_set():
            try:
                with socket.create_connection(self._address, _CONNECT_SECONDS) as connection:
                    before = self._last_line_at
                    torn = self._drain(connection, torn, stop)
                cause = "it sent no whole line"
                if self._last_line_at != before and not stop.is_set():
                    heard_at = time.monotonic()
                    log.warning("%s: the connection closed. Reconnecting.", self.name)
            except OSError as error:
                cause = error.strerror or str(error)
            if self.given_up(time.monotonic() - heard_at):
                if self._last_line_at is None:
                    raise EdgeHSIError(
                        f"{self.name}: no lines came ({cause}). Check the camera's server."
                    )
                log.info("%s: did not come back, so the flight is over.", self.name)
                self.report_torn(torn)
                return
            if self._last_line_at is None:
                self.silence()
            stop.wait(POLL_SECONDS)

    def _drain(self, connection: socket.socket, torn: int, stop: threading.Event) -> int:
        """Queue lines until the connection ends. Takes and gives the bytes of a torn last line."""
        connection.settimeout(POLL_SECONDS)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        prefix, first = self.profile.counter_bytes, True
        self._fill(connection, np.empty(self.offset, np.uint8), stop)
        while True:
            frame = np.empty(prefix + self.layout.line_bytes, np.uint8)
            if (filled := self._fill(connection, frame, stop)) < frame.size:
                return filled or (torn if first else 0)
            now = time.monotonic()
            counter = int.from_bytes(frame[:prefix].tobytes(), "little") if prefix else None
            missing = None if counter is None else self._watch.skipped(counter, 1)
            if counter is None and first and self._last_line_at is not None:
                by_time = round((now - self._last_line_at) * (self.profile.rate or 0)) - 1
                missing = max(by_time, min(torn, 1))
                log.warning(
                    "%s: reconnected. With no line counter, the %d lines marked missing are an "
                    "estimate; set 'counter_bytes' to make it exact.",
                    self.name,
                    missing,
                )
            if missing is not None:
                self._backlog.put(Gap(missing, Flag.MISSING, now))
            self._backlog.put(Lines(self.layout.view(frame[prefix:]), np.array([now]), counter))
            self._last_line_at, first = now, False

    def _fill(self, connection: socket.socket, buffer: np.ndarray, stop: threading.Event) -> int:
        view, filled = buffer.data, 0
        while filled < buffer.size and not stop.is_set():
            try:
                received = connection.recv_into(view[filled:])
            except OSError as error:
                if isinstance(error, TimeoutError) and error.errno is None:  # our own poll
                    self.silence()
                    continue
                break
            if not received:
                break
            filled += received
            self.heard()
        return filled
