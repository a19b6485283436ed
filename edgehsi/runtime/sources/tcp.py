"""Raw lines from a TCP server, with reconnection."""

import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

import numpy as np

from edgehsi.errors import InputError
from edgehsi.runtime.classifier.counters import LineCounter
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import LAST_CALL_SECONDS, POLL_SECONDS, Lines, RawSource
from edgehsi.runtime.sources.reconnecting import ReconnectingSource

_CONNECT_SECONDS = 1.0  # a server on the aircraft answers at once, or not at all
# A server that says nothing for half the time that it is given, within these, is dialled again.
_REDIAL_SECONDS = (1.0, 5.0)
# A pulled cable sends no goodbye. These probes notice it within five seconds.
_KEEPALIVE = {"TCP_KEEPIDLE": 2, "TCP_KEEPINTVL": 1, "TCP_KEEPCNT": 3}


class TcpSource(ReconnectingSource):
    """The source that takes raw lines from a TCP server, and reconnects when it goes away."""

    fault = "no answer"
    remedy = "Check the camera's server."

    def __init__(self, name: str, settings: SourceSettings) -> None:
        self._address = _parse_address(name)
        super().__init__(name, settings)
        self._counter = LineCounter(256**settings.counter_bytes, settings.rate)
        self._patience = float(np.clip((settings.give_up_seconds or np.inf) / 2, *_REDIAL_SECONDS))
        self._torn = 0  # the bytes of a line that was cut off, until a whole one follows it

    def _receive(self, stop: threading.Event) -> None:
        self._keep_connected(stop)
        self.report_torn(self._torn)

    def _take_one_connection(self, stop: threading.Event) -> None:
        last_line_before = self._last_line_at
        try:
            with socket.create_connection(self._address, _CONNECT_SECONDS) as opened:
                connection = _Connection(opened, self, self._patience, stop)
                if self.settings.counter_bytes:
                    self._take_counted_lines(connection)
                else:
                    self._take_uncounted_lines(connection)
        except OSError as error:
            self.fault = error.strerror or str(error)
            return
        self.fault = "it sent no whole line"
        if self._last_line_at != last_line_before and not stop.is_set():
            what = "went silent" if connection.fell_silent else "closed"
            self.report_disconnected(f"{self.name}: the connection {what}. Reconnecting.")

    def _wait_to_retry(self, stop: threading.Event) -> None:
        if self._last_line_at is None:
            self.silence()
        stop.wait(POLL_SECONDS)

    def _whole_lines(self, connection: "_Connection") -> Iterator[tuple[int, Lines]]:
        """Each line and its counter. The source notes a line only once the caller has had it."""
        connection.fill([np.empty(self.offset, np.uint8).data])  # the header's offset is skipped
        prefix = memoryview(bytearray(self.settings.counter_bytes))
        while True:
            data, line = self.buffers.next()
            filled = connection.fill([prefix, data])
            if filled < len(prefix) + len(data):
                self._torn = filled or self._torn
                return
            now = time.monotonic()
            line.arrived[0] = now
            yield int.from_bytes(prefix, "little"), line
            self._last_line_at = self._silent_since = now
            self._torn = 0

    def _take_counted_lines(self, connection: "_Connection") -> None:
        """A line with a surprising counter waits for the next, to bear it out or to mend it."""
        doubted: tuple[int, Lines] | None = None
        for counter, line in self._whole_lines(connection):
            if doubted:
                doubted_counter, doubted_line = doubted
                self._deliver_counted(self._counter.mended(doubted_counter, counter), doubted_line)
                doubted = None
            if self._counter.surprised_by(counter):
                doubted = counter, line
            else:
                self._deliver_counted(counter, line)
        if doubted:
            self._deliver_counted(*doubted)

    def _deliver_counted(self, counter: int, line: Lines) -> None:
        arrived = float(line.arrived[0])
        missing = self._counter.skipped(counter, 1, arrived)
        if missing is not None:
            self.deliver(Gap(missing, Flag.MISSING, arrived))
        self.deliver(Lines(line.raw, line.arrived, counter, line.slab, line.slab_row))

    def _take_uncounted_lines(self, connection: "_Connection") -> None:
        for number, (_, line) in enumerate(self._whole_lines(connection)):
            if number == 0 and self._last_line_at is not None:
                self._estimate_outage(float(line.arrived[0]) - self._last_line_at)
            self.deliver(line)

    def _estimate_outage(self, seconds: float) -> None:
        by_rate = round(seconds * (self.settings.rate or 0)) - 1
        missing = max(by_rate, 1 if self._torn else 0)
        self.report_missed(
            f"{self.name}: reconnected. With no line counter, the {missing} lines marked missing "
            "are an estimate; set 'counter_bytes' to make it exact.",
            missing,
        )
        self.deliver(Gap(missing, Flag.MISSING, time.monotonic()))


def _parse_address(name: str) -> tuple[str, int]:
    with suppress(ValueError):
        address = urlsplit(name)
        if address.port and address.hostname:
            return address.hostname, address.port
    raise InputError(f"{name}: not a server's address. Write it as tcp://HOST:PORT.")


class _Connection:
    """The bytes of one connection. It tells `source` whenever data comes, or does not.

    Attributes:
        fell_silent: It was left because nothing came for `patience` seconds.
    """

    def __init__(
        self, opened: socket.socket, source: RawSource, patience: float, stop: threading.Event
    ) -> None:
        opened.settimeout(POLL_SECONDS)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in _KEEPALIVE.items():
            if hasattr(socket, option):
                opened.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        self._socket = opened
        self._source = source
        self._patience = patience
        self._stop = stop
        self._low_water = 1
        self._last_call_ends = np.inf
        self.fell_silent = False

    def fill(self, views: list[memoryview]) -> int:
        """Receive until the views are full, or the connection ends or falls silent.

        Gives the bytes that came. After a stop, it still takes what has come already, for a moment.
        """
        size = sum(map(len, views))
        filled = 0
        heard_at = time.monotonic()
        is_flowing = True
        while filled < size:
            # To be woken once for a line, and not for each of its packets.
            wanted = size - filled if is_flowing and not self._stop.is_set() else 1
            self._set_low_water(wanted)
            if self._stop.is_set() and self._is_last_call_over(between_lines=not filled):
                break
            received = self._receive_into(views)
            if received is None:
                self.fell_silent = time.monotonic() - heard_at > self._patience
                if self.fell_silent or (self._stop.is_set() and wanted == 1):
                    break
                is_flowing = False
                self._source.silence()
                continue
            if received == 0:
                self.fell_silent = False
                break
            filled += received
            heard_at = time.monotonic()
            if filled < size:
                views = _unfilled(views, received)
            self._source.heard()
        return filled

    def _receive_into(self, views: list[memoryview]) -> int | None:
        """How many bytes came: 0 if the connection has ended, and None if none came in time."""
        try:
            return self._socket.recvmsg_into(views)[0]
        except OSError as error:
            # The system's own timeout, after unanswered probes, has an error number.
            is_our_timeout = isinstance(error, TimeoutError) and error.errno is None
            return None if is_our_timeout else 0

    def _set_low_water(self, size: int) -> None:
        """Have the system wake us only when so many bytes wait."""
        if size != self._low_water:
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, size)
            self._low_water = size

    def _is_last_call_over(self, between_lines: bool) -> bool:
        """After a stop: whether to end here. A line that has begun is waited for."""
        now = time.monotonic()
        self._last_call_ends = min(self._last_call_ends, now + LAST_CALL_SECONDS)
        if not between_lines:
            return False
        has_data = select.select([self._socket], [], [], 0)[0]
        return now > self._last_call_ends or not has_data


def _unfilled(views: list[memoryview], received: int) -> list[memoryview]:
    """What is left of the views, after so many bytes have gone into them in order."""
    left = []
    for view in views:
        left.append(view[received:])
        received = max(0, received - len(view))
    return left
