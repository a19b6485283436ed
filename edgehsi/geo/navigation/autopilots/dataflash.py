"""ArduPilot's own log, a .bin, through pymavlink."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats import quaternions
from edgehsi.formats.mavlink_poses import (
    FIX_3D,
    YAW_FROM_HEADING,
    YAW_FROM_NORTH,
    PositionTrust,
    is_place,
)
from edgehsi.geo.navigation.autopilots.records import Boot
from edgehsi.geo.navigation.instruments import unix_seconds

_FIRST_BYTES = b"\xa3\x95\x80"  # those of a FMT record
_KINDS = ["ATT", "POS", "GPS", "XKF4", "NKF4", "MNT", "ARM", "EV"]
_ARMED_BY_EVENT = {10: 1.0, 11: 0.0}  # by EV.Id
_LOCKED_DEGREES = 0.1  # nearer straight down, single precision cannot tell a roll from a yaw


def read_dataflash(path: Path) -> list[list[Boot]]:
    """One aircraft, and one boot, since ArduPilot starts a new file at each."""
    boot = Boot()
    trust = PositionTrust()
    armed = math.nan  # a log usually begins just after the arming
    for record in _records(path):
        kind = record.get_type()
        seconds = record.TimeUS / 1e6
        if kind == "ATT":
            boot.attitudes.append((seconds, record.Roll, record.Pitch, record.Yaw))
        elif kind == "POS":
            height = getattr(record, "RelHomeAlt", math.nan)
            boot.positions.append((seconds, *_trusted_place(record, trust), height, armed))
        elif kind == "GPS":
            receiver = "GPS2_RAW" if getattr(record, "I", 0) else "GPS_RAW_INT"
            trust.handle_message(_message(receiver, fix_type=record.Status))
            if record.Status >= FIX_3D and record.GWk:
                boot.had_fix = True
                boot.utc.append(unix_seconds(record.GWk, record.GMS / 1000) - seconds)
        elif kind in ("XKF4", "NKF4") and getattr(record, "C", 0) == getattr(record, "PI", 0):
            trust.handle_message(
                _message("EKF_STATUS_REPORT", flags=record.SS)
            )  # of the core in use
        elif kind == "MNT" and record.I == 0:
            boot.add_gimbal(seconds, *_gimbal_turn(record), math.nan)
        elif kind == "ARM":
            armed = float(record.ArmState)
        elif kind == "EV":
            armed = _ARMED_BY_EVENT.get(record.Id, armed)
    return [[boot]]


def _trusted_place(position: Any, trust: PositionTrust) -> tuple[float, ...]:
    """A POS record's latitude, longitude and altitude, or NaN for each if they are in doubt."""
    place = position.Lat, position.Lng, position.Alt
    return (math.nan,) * 3 if trust.doubt or not is_place(*place) else place


def _records(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        if _FIRST_BYTES not in file.read(4096):
            raise InputError(f"{path}: is not ArduPilot's log. Give the .bin from its SD card.")
    # pymavlink's faster index, in C, ends the whole process at some kinds of damage.
    os.environ["PYMAVLINK_FAST_INDEX"] = "0"
    reader = require("pymavlink.DFReader").DFReader_binary(str(path), zero_time_base=True)
    try:
        while record := reader.recv_match(type=_KINDS):
            yield record
    finally:
        reader.filehandle.close()


def _gimbal_turn(mount: Any) -> tuple[quaternions.Quaternion, int]:
    """The quaternion of a MNT record, and the flag that says what its yaw is measured from.

    Straight down, the logged roll and yaw are both 0 or both 180, whatever the true yaw. What the
    gimbal was asked for is then all that is known.
    """
    if abs(mount.Pitch + 90) < _LOCKED_DEGREES:
        for name, flag in (("DYawE", YAW_FROM_NORTH), ("DYawB", YAW_FROM_HEADING)):
            if math.isfinite(yaw := getattr(mount, name, math.nan)):
                return quaternions.from_angles(mount.DRoll, mount.Pitch, yaw), flag
    return quaternions.from_angles(mount.Roll, mount.Pitch, mount.YawB), YAW_FROM_HEADING


def _message(kind: str, **fields: int) -> SimpleNamespace:
    """The MAVLink message that says the same as a record."""
    return SimpleNamespace(get_type=lambda: kind, **fields)
