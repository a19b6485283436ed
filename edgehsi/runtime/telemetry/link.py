"""The MAVLink connection, and the thread that serves it."""

import re
import threading
import time
from contextlib import ExitStack
from typing import Any

from edgehsi.errors import InputError
from edgehsi.events import EventKind, Severity, listening
from edgehsi.extras import require
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.telemetry.conversation import DIALECT, Conversation

# pymavlink would also take a file's name, and replay it or even run it.
_NETWORK = re.compile(r"(udpin|udpout|tcp):[\w.-]+:\d{1,5}")
_SERIAL = re.compile(r"(/dev/[\w./:@+-]+)(?:,(\d+))?")
_USUAL_BAUD = 115_200
_LISTEN_SECONDS = 0.01  # half the interval of poses at 50 Hz
_RETRY_SECONDS = 2.0  # between attempts to connect


class LinkEvent(EventKind):
    """The link going down, and coming back."""

    DOWN = Severity.WARNING, "MAVLink was down. Check the cable"
    BACK = Severity.NOTICE, "MAVLink is back"


class Telemetry(Conversation):
    """The conversation on a real link. Its `with` block runs a thread, so it cannot slow a map.

    Attributes:
        fault: Why the link is down, if it is.
    """

    def __init__(self, address: str, profile: FlightProfile) -> None:
        if not (_NETWORK.fullmatch(address) or _SERIAL.fullmatch(address)):
            raise InputError(
                f"{address}: not a MAVLink address. Write udpout:HOST:PORT, udpin:HOST:PORT, "
                "tcp:HOST:PORT or /dev/DEVICE,BAUD."
            )
        self._address, self._mavutil = address, require("pymavlink.mavutil")
        require(DIALECT)  # it loads slowly, and that time is not the autopilot's silence
        self._link: Any = None
        super().__init__(profile, lambda data: self._link.write(data), time.monotonic())
        self.fault: str | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="mavlink", daemon=True)

    def __enter__(self) -> "Telemetry":
        self._listening = ExitStack()
        self._listening.enter_context(listening(self.pilot.messages.hear))
        self._thread.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self._listening.close()
        if error:
            self.pilot.messages.last_word(f"STOPPED: {str(error).split(': ', 1)[-1]}")
        self._stop.set()
        self._thread.join(20 * _LISTEN_SECONDS)

    def _connect(self) -> Any:
        if serial := _SERIAL.fullmatch(self._address):  # pymavlink takes a colon for a UDP port
            return self._mavutil.mavserial(serial[1], int(serial[2] or _USUAL_BAUD))
        return self._mavutil.mavlink_connection(self._address, retries=0)

    def _serve(self) -> None:
        while not self._stop.is_set():
            try:
                self._link = self._connect()
                try:
                    self._converse()
                finally:
                    self._link.close()
            except Exception as error:  # whatever the link does, the flight goes on
                if not self.fault:
                    LinkEvent.DOWN.report(f"{self._address}: MAVLink is down ({error}). Retrying.")
                self.fault = str(error) or type(error).__name__
            self.alarms.check(time.monotonic())
            self._stop.wait(_RETRY_SECONDS)

    def _converse(self) -> None:
        def hung_up() -> None:
            raise ConnectionError("the other end closed")

        self._link.handle_eof = self._link.handle_disconnect = hung_up
        while not self._stop.wait(_LISTEN_SECONDS):
            for _ in range(64):
                if not (data := self._link.recv(4096)):
                    break
                if self.fault:
                    LinkEvent.BACK.report(f"{self._address}: MAVLink is back.")
                    self.fault = None
                self.hear(data, time.monotonic())
            self.speak(time.monotonic())
        self.pilot.tell(time.monotonic())
        self.pilot.announce(time.monotonic(), ending=True)


def open_telemetry(profile: FlightProfile) -> Telemetry | None:
    if profile.mavlink:
        return Telemetry(profile.mavlink, profile)
    if profile.capture != "always":
        raise InputError(
            f"'capture: {profile.capture}' needs an autopilot. Set 'mavlink', or capture always."
        )
    return None
