"""The MAVLink connection. It may ask for the pose, and never commands the aircraft."""

import math
import re
import threading
import time
from collections import deque
from contextlib import ExitStack
from typing import Any

from edgehsi.errors import InputError
from edgehsi.events import SHORT_LENGTH, Event, listening
from edgehsi.extras import require
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.poses import AUTOPILOT, PoseHistory, TelemetryEvent

# pymavlink would also take a file's name, and replay it or even run it.
_NETWORK = re.compile(r"(udpin|udpout|tcp):[\w.-]+:\d{1,5}")
_SERIAL = re.compile(r"(/dev/[\w./:@+-]+)(?:,(\d+))?")
_USUAL_BAUD = 115_200
# With a heartbeat and three health values, four classes stay under 2 kbit/s.
_CLASSES_REPORTED = 4
_LISTEN_SECONDS = 0.01  # half the interval of poses at 50 Hz
_RETRY_SECONDS = 2.0  # between attempts to connect
_ASK_EVERY_SECONDS = 2.0  # time for a new rate to show
_ENOUGH_OF_THE_RATE = 0.7  # autopilots round a rate down to what their loop can give
_TEXT_EVERY_SECONDS = 3.0  # time for a ground station to speak one
_MOST_WAITING = 6  # texts; an older one would be stale by its turn


class Telemetry:
    """The MAVLink link, served by its own thread inside a `with` block, so it cannot slow a map."""

    def __init__(self, address: str, system: int, pose_rate: float | None = None) -> None:
        if not (_NETWORK.fullmatch(address) or _SERIAL.fullmatch(address)):
            raise InputError(
                f"{address}: not a MAVLink address. Write udpout:HOST:PORT, udpin:HOST:PORT, "
                "tcp:HOST:PORT or /dev/DEVICE,BAUD."
            )
        self._mavutil = require("pymavlink.mavutil")
        self._dialect = require("pymavlink.dialects.v20.common")
        self._address, self._system, self._pose_rate = address, system, pose_rate
        self.status, self.poses, self._messages = Status(), PoseHistory(system), PilotMessages()
        self.fault: str | None = None
        self._began, self._dropped, self._asked_at = time.monotonic(), 0, -math.inf
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="mavlink", daemon=True)

    def __enter__(self) -> "Telemetry":
        self._listening = ExitStack()
        self._listening.enter_context(listening(self._messages.hear))
        self._thread.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._listening.close()
        if error:
            self._messages.last_word(f"STOPPED: {str(error).split(': ', 1)[-1]}")
        self._stop.set()
        self._thread.join(20 * _LISTEN_SECONDS)

    def _connect(self) -> Any:
        if serial := _SERIAL.fullmatch(self._address):  # pymavlink takes a colon for a UDP port
            return self._mavutil.mavserial(serial[1], int(serial[2] or _USUAL_BAUD))
        return self._mavutil.mavlink_connection(self._address, retries=0)

    def _serve(self) -> None:
        while not self._stop.is_set():
            try:
                link = self._connect()
                try:
                    self._converse(link)
                finally:
                    link.close()
            except Exception as error:  # whatever the link does, the flight goes on
                if not self.fault:
                    long = f"{self._address}: MAVLink is down ({error}). Retrying."
                    TelemetryEvent.LINK_DOWN.report(long)
                self.fault = str(error) or type(error).__name__
            self.poses.check()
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
                if self.fault:
                    TelemetryEvent.LINK_BACK.report(f"{self._address}: MAVLink is back.")
                    self.fault = None
                arrived = time.monotonic()
                for message in mav.parse_buffer(data) or ():
                    self.poses.hear(message, arrived)
            if time.monotonic() >= due:
                due = time.monotonic() + 1
                self.poses.check()
                self._report(mav)
                self._ask_for_poses(mav)
        self._tell(mav)

    def _ask_for_poses(self, mav: Any) -> None:
        """For as long as they are too few: a reboot or a ground station can undo the request."""
        rate, dialect = self._pose_rate, self._dialect
        if not rate or self.poses.rate >= _ENOUGH_OF_THE_RATE * rate:
            return
        if time.monotonic() - self._asked_at > _ASK_EVERY_SECONDS:
            self._asked_at = time.monotonic()
            for message in (
                dialect.MAVLINK_MSG_ID_ATTITUDE,
                dialect.MAVLINK_MSG_ID_GLOBAL_POSITION_INT,
            ):
                command = dialect.MAV_CMD_SET_MESSAGE_INTERVAL
                mav.command_long_send(
                    self._system, AUTOPILOT, command, 0, message, round(1e6 / rate), 0, 0, 0, 0, 0
                )

    def _tell(self, mav: Any) -> bool:
        if text := self._messages.due():
            mav.statustext_send(self._dialect.MAV_SEVERITY_WARNING, text)
        return bool(text)

    def _report(self, mav: Any) -> None:
        status, dialect = self.status, self._dialect
        state = dialect.MAV_STATE_ACTIVE if status.lines_per_second else dialect.MAV_STATE_STANDBY
        if status.alarmed or status.lines_dropped > self._dropped:
            state, self._dropped = dialect.MAV_STATE_CRITICAL, status.lines_dropped
        mav.heartbeat_send(
            dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID, 0, 0, state
        )
        values = {
            "HSI_RATE": status.lines_per_second,
            "HSI_DROP": status.lines_dropped,
            "HSI_LAT": status.latency_ms,
        }
        classes = 1 if self._tell(mav) else _CLASSES_REPORTED  # a warning takes their room
        largest = sorted(status.cover, key=lambda pair: -pair[1])[:classes]
        values |= {f"HSI_C{class_id}": share for class_id, share in largest}
        uptime_ms = int(1000 * (time.monotonic() - self._began)) % 2**32
        for name, value in values.items():
            mav.named_value_float_send(uptime_ms, name.encode(), value)


class PilotMessages:
    """The queue of short texts for the pilot's screen. When too many wait, the oldest go."""

    def __init__(self) -> None:
        self._waiting: deque[str] = deque(maxlen=_MOST_WAITING)
        self._sent_at = -math.inf

    def hear(self, event: Event) -> None:
        if event.short not in self._waiting:
            self._waiting.append(event.short)

    def last_word(self, text: str) -> None:
        """Put one before all the others, to be sent at once."""
        self._waiting.appendleft(text)
        self._sent_at = -math.inf

    def due(self) -> bytes | None:
        """The text of the next STATUSTEXT, if it is time for one."""
        if not self._waiting or time.monotonic() - self._sent_at < _TEXT_EVERY_SECONDS:
            return None
        self._sent_at = time.monotonic()
        return f"HSI: {self._waiting.popleft()[:SHORT_LENGTH]}".encode("ascii", "replace")
