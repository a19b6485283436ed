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
    DIALECT,
    REBOOT_SECONDS,
    GimbalId,
    PositionTrust,
    angles_in,
    gimbal_id,
    height_in,
    is_armed,
    place_in,
    replaces_gimbal,
    utc_at_boot,
)
from edgehsi.geo.navigation.autopilots.records import Boot

_GIMBAL = "GIMBAL_DEVICE_ATTITUDE_STATUS"
_STAMPED = ("ATTITUDE", "GLOBAL_POSITION_INT", "SYSTEM_TIME")
_STATUS = ("HEARTBEAT", "GPS_RAW_INT", "GPS2_RAW", "EKF_STATUS_REPORT", "ESTIMATOR_STATUS")
_STAMP_BYTES = 8  # of Unix microseconds, before each packet
_PACKET_START = re.compile(rb"[\xfd\xfe]")  # of MAVLink 2 and of MAVLink 1
_HEAD_BYTES = 10  # of MAVLink 2, whose head is the longer
_SIGNATURE_BYTES = 13


def read_tlog(path: Path) -> list[list[Boot]]:
    """The boots of each aircraft that the ground station heard."""
    aircraft: dict[int, _Aircraft] = defaultdict(_Aircraft)
    for arrived, message in _messages(path):
        aircraft[message.get_srcSystem()].handle_message(message, arrived)
    return [each.boots for each in aircraft.values()]


class _Aircraft:
    """Sorts one system's messages into its boots."""

    def __init__(self) -> None:
        self.boots: list[Boot] = []
        self._gimbal: GimbalId | None = None
        self._reboot()

    def _reboot(self) -> None:
        self.boots.append(Boot())
        self._trust = PositionTrust()
        self._armed = math.nan
        self._latest = 0.0

    def handle_message(self, message: Any, arrived: float) -> None:
        kind = message.get_type()
        if kind == _GIMBAL:
            self._handle_gimbal(message, arrived)
        elif message.get_srcComponent() != AUTOPILOT:
            return
        elif kind in _STAMPED:
            self._handle_stamped(message, arrived)
        elif kind == "HEARTBEAT":
            self._armed = float(is_armed(message))
        else:
            self._trust.handle_message(message)

    def _handle_stamped(self, message: Any, arrived: float) -> None:
        kind = message.get_type()
        seconds = message.time_boot_ms / 1000
        began = 0.0
        if kind == "SYSTEM_TIME":
            began = utc_at_boot(message) or 0.0
        known = self.boots[-1].utc
        # After a long silence, a new boot's stamps may already be beyond the last one's.
        moved = began > 0 and known and abs(began - known[-1]) > REBOOT_SECONDS
        if moved or seconds < self._latest - REBOOT_SECONDS:
            self._reboot()
        self._latest = seconds
        boot = self.boots[-1]
        boot.heard.append(arrived - seconds)
        boot.had_fix |= self._trust.has_fix
        if kind == "ATTITUDE":
            boot.attitudes.append((seconds, *angles_in(message)))
        elif kind == "GLOBAL_POSITION_INT":
            self._trust.handle_message(message)
            place = (math.nan,) * 3 if self._trust.doubt_of(message) else place_in(message)
            boot.positions.append((seconds, *place, height_in(message), self._armed))
        elif began > 0:
            boot.utc.append(began)

    def _handle_gimbal(self, message: Any, arrived: float) -> None:
        if replaces_gimbal(message, self._gimbal):
            self._gimbal = gimbal_id(message)
            for each in self.boots:
                each.gimbals.clear()
        boot = self.boots[-1]
        if gimbal_id(message) != self._gimbal or not boot.heard:
            return
        seconds = message.time_boot_ms / 1000
        if message.get_srcComponent() != AUTOPILOT:  # it speaks for itself, by its own clock
            seconds = arrived - boot.heard[-1]
        if abs(seconds - self._latest) < REBOOT_SECONDS:
            boot.add_gimbal(seconds, message.q, message.flags, getattr(message, "delta_yaw", 0))


def _messages(path: Path) -> Iterator[tuple[float, Any]]:
    """The messages that bear on a pose, each with its arrival. Damage is passed over.

    The packets are found here, so that pymavlink need not decode the many others.
    """
    dialect = require(DIALECT)
    wanted = {getattr(dialect, f"MAVLINK_MSG_ID_{k}") for k in (*_STAMPED, *_STATUS, _GIMBAL)}
    decoder = dialect.MAVLink(None)
    search_from = _STAMP_BYTES
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        while found := _PACKET_START.search(data, search_from):
            start = found.start()
            head = data[start : start + _HEAD_BYTES]
            if len(head) < _HEAD_BYTES:
                return
            message_id, size = _id_and_size(head)
            end = start + size
            search_from = start + 1  # unless it proves to be a packet
            if message_id in wanted:
                with suppress(dialect.MAVError):
                    message = decoder.decode(bytearray(data[start:end]))
                    yield int.from_bytes(data[start - _STAMP_BYTES : start], "big") / 1e6, message
                    search_from = end + _STAMP_BYTES
            elif _PACKET_START.match(data, end + _STAMP_BYTES):
                search_from = end + _STAMP_BYTES


def _id_and_size(head: bytes) -> tuple[int, int]:
    """A packet's message id and its whole length in bytes, from its first bytes."""
    payload = head[1]
    if head[0] == 0xFE:  # MAVLink 1
        return head[5], payload + 8
    is_signed = head[2] & 1
    return int.from_bytes(head[7:], "little"), payload + 12 + _SIGNATURE_BYTES * is_signed
