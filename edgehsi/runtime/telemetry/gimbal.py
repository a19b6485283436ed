"""The attitude of a camera on a gimbal, from the gimbal's messages."""

import math
from typing import Any

from edgehsi.formats.mavlink_poses import (
    REBOOT_SECONDS,
    GimbalId,
    camera_attitude,
    gimbal_id,
    is_unmeasured,
    replaces_gimbal,
)
from edgehsi.runtime.clocks import Clock
from edgehsi.runtime.telemetry.history import History, Interpolated

_GIMBAL = 26  # its type in a HEARTBEAT


class GimbalHistory:
    """A gimbal's recent attitudes. It has a clock of its own, since a gimbal may.

    Attributes:
        present: Whether the aircraft has been heard to have a gimbal.
    """

    def __init__(self) -> None:
        self.attitudes = History(circular=(0, 2))
        self._clock = Clock()
        self._followed: GimbalId | None = None
        self.present = False

    def handle_message(self, message: Any, arrived: float) -> None:
        if message.get_type() == "HEARTBEAT" and message.type == _GIMBAL:
            self.present = True
        if message.get_type() != "GIMBAL_DEVICE_ATTITUDE_STATUS":
            return
        self.present = True
        if replaces_gimbal(message, self._followed):
            self._followed = gimbal_id(message)
            self._start_again()
        if gimbal_id(message) != self._followed:
            return
        stamp = message.time_boot_ms / 1000 or arrived
        if stamp < self.attitudes.newest_stamp - REBOOT_SECONDS:
            self._start_again()
        self._clock.add_stamp(stamp, arrived)
        camera = None if is_unmeasured(message.q) else camera_attitude(message)
        self.attitudes.add(stamp, camera, arrived)

    def _start_again(self) -> None:
        self._clock = Clock()
        self.attitudes.clear()

    def awaits(self, moment: float, now: float) -> bool:
        return self.attitudes.awaits(moment - self._clock.offset, now - self._clock.offset)

    def at(self, moment: float, heading_deg: float | None) -> Interpolated | None:
        """The camera's roll, pitch and yaw from north at that monotonic time, in degrees."""
        if not (found := self.attitudes.at(moment - self._clock.offset)):
            return None
        roll, pitch, yaw, from_north = found.values
        if from_north == 1:
            return found._replace(values=(roll, pitch, yaw))
        if from_north or heading_deg is None:  # its two readings measure yaw differently
            return None
        return found._replace(values=(roll, pitch, math.remainder(yaw + heading_deg, 360)))
