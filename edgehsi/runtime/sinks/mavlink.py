"""MAVLink: health and class cover out, the aircraft's pose in. It never commands anything."""

import bisect
import logging
import math
import re
import threading
import time
from typing import Any

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.runtime.sinks.tally import Status

log = logging.getLogger(__name__)

# pymavlink would also take a file's name, and replay it or even run it.
_ADDRESS = re.compile(r"(udpin|udpout|tcp):[\w.-]+:\d{1,5}|/dev/[\w./:-]+(,\d+)?")
# With a heartbeat and three health values, four classes stay under 2 kbit/s.
_CLASSES_REPORTED = 4
_LISTEN_SECONDS = 0.01
_RETRY_SECONDS = 2.0
_POSES_KEPT = 2048


class _History:
    """Recent readings as CSV cells, by the monotonic time at which they came."""

    def __init__(self, columns: int) -> None:
        self._readings: list[tuple[float, str]] = []
        self._blank = "," * columns

    def add(self, cells: str) -> None:
        if len(self._readings) > 2 * _POSES_KEPT:
            self._readings = self._readings[-_POSES_KEPT:]
        self._readings.append((time.monotonic(), cells))

    def at(self, moment: float) -> str:
        """The last reading before that moment, and its age in milliseconds."""
        readings = self._readings
        if not (index := bisect.bisect(readings, (moment, ""))):
            return self._blank
        received, cells = readings[index - 1]
        return f"{cells},{1000 * (moment - received):.0f}"


class Telemetry:
    """All of it runs on a thread of its own, so that a dead link cannot slow the stream."""

    def __init__(self, address: str, system: int) -> None:
        if not _ADDRESS.fullmatch(address):
            raise InputError(
                f"{address}: not a MAVLink address. Write udpout:HOST:PORT, udpin:HOST:PORT, "
                "tcp:HOST:PORT or /dev/DEVICE,BAUD."
            )
        self._mavutil = require("pymavlink.mavutil")
        self._dialect = require("pymavlink.dialects.v20.common")
        self._address, self._system = address, system
        self.status = Status()
        self._position, self._attitude = _History(4), _History(3)
        self._began, self._dropped = time.monotonic(), 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="mavlink", daemon=True)
        self._thread.start()

    def pose(self, moment: float) -> str:
        """The log's pose columns, as last heard before that monotonic time."""
        return f"{self._position.at(moment)},{self._attitude.at(moment)}"

    def close(self) -> None:
        self._stop.set()
        self._thread.join(10 * _LISTEN_SECONDS)

    def _serve(self) -> None:
        warned = False
        while not self._stop.is_set():
            try:
                link = self._mavutil.mavlink_connection(self._address, retries=0)
                try:
                    self._converse(link)
                finally:
                    link.close()
            except Exception as error:  # whatever the link does, the flight goes on
                if not warned:
                    log.warning("%s: MAVLink is down (%s). Retrying.", self._address, error)
                warned = True
            self._stop.wait(_RETRY_SECONDS)

    def _converse(self, link: Any) -> None:
        def hung_up() -> None:
            raise ConnectionError("the other end closed")

        link.handle_eof = link.handle_disconnect = hung_up
        component = self._dialect.MAV_COMP_ID_ONBOARD_COMPUTER
        mav = self._dialect.MAVLink(link, self._system, component)
        mav.robust_parsing = True
        due = time.monotonic()
        while not self._stop.wait(_LISTEN_SECONDS):
            for _ in range(64):
                if not (data := link.recv(4096)):
                    break
                for message in mav.parse_buffer(data) or ():
                    self._hear(message)
            if time.monotonic() >= due:
                due = time.monotonic() + 1
                self._report(mav)

    def _hear(self, message: Any) -> None:
        sender = (message.get_srcSystem(), message.get_srcComponent())
        if sender != (
            self._system,
            self._dialect.MAV_COMP_ID_AUTOPILOT1,
        ):  # a gimbal has a pose too
            return
        if message.get_type() == "GLOBAL_POSITION_INT":
            self._position.add(
                f"{message.lat / 1e7:.7f},{message.lon / 1e7:.7f},"
                f"{message.alt / 1e3:.3f},{message.relative_alt / 1e3:.3f}"
            )
        elif message.get_type() == "ATTITUDE":
            angles = (message.roll, message.pitch, message.yaw)
            self._attitude.add(",".join(f"{math.degrees(angle):.3f}" for angle in angles))

    def _report(self, mav: Any) -> None:
        status, dialect = self.status, self._dialect
        state = dialect.MAV_STATE_ACTIVE if status.lines_per_second else dialect.MAV_STATE_STANDBY
        if status.lines_dropped > self._dropped:
            state, self._dropped = dialect.MAV_STATE_CRITICAL, status.lines_dropped
        mav.heartbeat_send(
            dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID, 0, 0, state
        )
        values = {
            "HSI_RATE": status.lines_per_second,
            "HSI_DROP": status.lines_dropped,
            "HSI_LAT": status.latency_ms,
        }
        largest = sorted(status.cover, key=lambda pair: -pair[1])[:_CLASSES_REPORTED]
        values |= {f"HSI_C{class_id}": share for class_id, share in largest}
        uptime_ms = int(1000 * (time.monotonic() - self._began)) % 2**32
        for name, value in values.items():
            mav.named_value_float_send(uptime_ms, name.encode(), value)
