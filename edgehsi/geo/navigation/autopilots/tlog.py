"""A ground station's telemetry log, a .tlog, through pymavlink."""

import math
import mmap
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from edgehsi.extras import require
from edgehsi.formats.mavlink_poses import (
    AUTOPILOT,
    REBOOT_SECONDS,
    PositionTrust,
    camera_attitude,
    is_armed,
)
from edgehsi.geo.navigation.autopilots.records import Boot

_GIMBAL = "GIMBAL_DEVICE_ATTITUDE_STATUS"
_STAMPED = ("ATTITUDE", "GLOBAL_POSITION_INT", "SYSTEM_TIME")
_STATUS = ("HEARTBEAT", "GPS_RAW_INT", "GPS2_RAW", "EKF_STATUS_REPORT", "ESTIMATOR_STATUS")
_STAMP_BYTES = 8  # of Unix microseconds, before each packet
_PACKET_START = re.compile(rb"[\xfd\xfe]")  # of MAVLink 2 and of MAVLink 1
_SIGNATURE_BYTES = 13


def read_tlog(path: Path) -> list[list[Boot]]:
    """The boots of each aircraft that the ground station heard."""
    aircraft: dict[int, _Aircraft] = defaultdict(_Aircraft)
    for arrived, message in _messages(path):
        aircraft[message.get_srcSystem()].hear(message, arrived)
    return [each.boots for each in aircraft.values()]


class _Aircraft:
    """Sorts one system's messages into its boots."""

    def __init__(self) -> None:
        self.boots: list[Boot] = []
        self._gimbal: tuple[int, int] | None = None
        self._reboot()

    def _reboot(self) -> None:
        self.boots.append(Boot())
        self._trust, self._armed, self._latest = PositionTrust(), math.nan, 0.0

    def hear(self, message: Any, arrived: float) -> None:
        kind = message.get_type()
        if kind == _GIMBAL:
            self._hear_gimbal(message, arrived)
        elif message.get_srcComponent() != AUTOPILOT:
            return
        elif kind in _STAMPED:
            self._hear_stamped(message, arrived)
        elif kind == "HEARTBEAT":
            self._armed = float(is_armed(message))
        else:
            self._trust.hear(message)

    def _hear_stamped(self, message: Any, arrived: float) -> None:
        kind, seconds = message.get_type(), message.time_boot_ms / 1000
        began = message.time_unix_usec / 1e6 - seconds if kind == "SYSTEM_TIME" else 0
        known = self.boots[-1].utc
        # After a long silence, a new boot's stamps may already be beyond the last one's.
        moved = began > 0 and known and abs(began - known[-1]) > REBOOT_SECONDS
        if moved or seconds < self._latest - REBOOT_SECONDS:
            self._reboot()
        boot, self._latest = self.boots[-1], seconds
        boot.heard.append(arrived - seconds)
        boot.had_fix |= self._trust.has_fix
        if kind == "ATTITUDE":
            angles = map(math.degrees, (message.roll, message.pitch, message.yaw))
            boot.attitudes.append((seconds, *angles))
        elif kind == "GLOBAL_POSITION_INT":
            self._trust.hear(message)
            place = message.lat / 1e7, message.lon / 1e7, message.alt / 1e3
            if self._trust.doubt_of(message):
                place = (math.nan,) * 3
            boot.positions.append((seconds, *place, message.relative_alt / 1e3, self._armed))
        elif began > 0:
            boot.utc.append(began)

    def _hear_gimbal(self, message: Any, arrived: float) -> None:
        """The lowest id counts, as in flight. One that speaks for itself has its own clock."""
        sender = message.get_srcComponent(), getattr(message, "gimbal_device_id", 0)
        if (self._gimbal is None or sender < self._gimbal) and camera_attitude(message):
            self._gimbal = sender
            for each in self.boots:
                each.gimbals.clear()
        boot = self.boots[-1]
        if sender != self._gimbal or not boot.heard:
            return
        seconds = message.time_boot_ms / 1000
        if sender[0] != AUTOPILOT:
            seconds = arrived - boot.heard[-1]
        if abs(seconds - self._latest) < REBOOT_SECONDS:
            boot.add_gimbal(seconds, message.q, message.flags, getattr(message, "delta_yaw", 0))


def _messages(path: Path) -> Iterator[tuple[float, Any]]:
    """The messages that bear on a pose, each with its arrival. Damage is passed over.

    The packets are found here, so that pymavlink need not decode the many others.
    """
    dialect = require("pymavlink.dialects.v20.ardupilotmega")
    wanted = {getattr(dialect, f"MAVLINK_MSG_ID_{k}") for k in (*_STAMPED, *_STATUS, _GIMBAL)}
    decoder, at = dialect.MAVLink(None), _STAMP_BYTES
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while (found := _PACKET_START.search(data, at)) and found.start() + 10 <= len(data):
            start = found.start()
            head, at = data[start : start + 10], start + 1
            if head[0] == 0xFD:
                end = start + head[1] + 12 + _SIGNATURE_BYTES * (head[2] & 1)
                kind = int.from_bytes(head[7:], "little")
            else:
                end, kind = start + head[1] + 8, head[5]
            if kind in wanted:
                with suppress(dialect.MAVError):
                    message = decoder.decode(bytearray(data[start:end]))
                    yield int.from_bytes(data[start - _STAMP_BYTES : start], "big") / 1e6, message
                    at = end + _STAMP_BYTES
            elif _PACKET_START.match(data, end + _STAMP_BYTES):
                at = end + _STAMP_BYTES
