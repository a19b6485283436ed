"""The MAVLink connection, and the thread that serves it."""

import re
import threading
import time
from pathlib import Path
from typing import Any

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats.mavlink_poses import DIALECT
from edgehsi.runtime.profile import AutopilotSettings
from edgehsi.runtime.telemetry.conversation import Conversation
from edgehsi.runtime.threads import Worker

# pymavlink would also take a file's name, and replay it or even run it.
_NETWORK = re.compile(r"(udpin|udpout|tcp):[\w.-]+:\d{1,5}")
_SERIAL = re.compile(r"(/dev/[\w./:@+-]+)(?:,(\d+))?")
_USUAL_BAUD = 115_200
_LISTEN_SECONDS = 0.01  # half the interval of poses at 50 Hz
_RETRY_SECONDS = 2.0  # between attempts to connect


class Telemetry(Conversation):
    """The conversation on a real link. Its `with` block runs a thread, so it cannot slow a map."""

    def __init__(self, address: str, settings: AutopilotSettings, folder: Path = Path()) -> None:
        if not (_NETWORK.fullmatch(address) or _SERIAL.fullmatch(address)):
            raise InputError(
                f"{address}: not a MAVLink address. Write udpout:HOST:PORT, udpin:HOST:PORT, "
                "tcp:HOST:PORT or /dev/DEVICE,BAUD."
            )
        self._address = address
        self._mavutil = require("pymavlink.mavutil")
        require(DIALECT)  # it loads slowly, and that time is not the autopilot's silence
        self._link: Any = None
        super().__init__(settings, lambda data: self._link.write(data), time.monotonic(), folder)
        self._last_word: str | None = None
        self._stop = threading.Event()
        self._thread = Worker("mavlink", self._serve)

    def __enter__(self) -> "Telemetry":
        self._thread.start()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error:
            self._last_word = f"STOPPED: {str(error).split(': ', 1)[-1]}"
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
                self._board.set(
                    AlarmKind.LINK_DOWN,
                    f"{self._address}: MAVLink is down ({str(error) or type(error).__name__}). "
                    "Retrying. Check the address and the cable.",
                )
            self.check_poses(time.monotonic())
            self._stop.wait(_RETRY_SECONDS)

    def _converse(self) -> None:
        def hung_up() -> None:
            raise ConnectionError("the other end closed")

        self._link.handle_eof = self._link.handle_disconnect = hung_up
        while not self._stop.wait(_LISTEN_SECONDS):
            for _ in range(64):
                if not (data := self._link.recv(4096)):
                    break
                self._board.clear(AlarmKind.LINK_DOWN, f"{self._address}: MAVLink is back.")
                self.receive(data, time.monotonic())
            self.send_due(time.monotonic())
        self._guarded(self.pilot.sign_off, time.monotonic(), self._last_word)


def open_telemetry(settings: AutopilotSettings, folder: Path) -> Telemetry | None:
    if settings.mavlink:
        return Telemetry(settings.mavlink, settings, folder)
    if settings.capture != "always":
        raise InputError(
            f"'capture: {settings.capture}' needs an autopilot. Set 'mavlink', or capture always."
        )
    return None
