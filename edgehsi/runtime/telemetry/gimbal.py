"""The attitude of a camera on a gimbal, from the gimbal's messages."""

import math
from typing import Any

from edgehsi.formats.mavlink_poses import REBOOT_SECONDS, camera_attitude, is_unmeasured
from edgehsi.runtime.clocks import Clock
from edgehsi.runtime.telemetry.history import History, Interpolated

_GIMBAL = 26  # its type in a HEARTBEAT


class GimbalHistory:
    """A gimbal's recent attitudes. It has a clock of its own, since a gimbal may.

    Of several, it follows the lowest component and device id that has given angles. If that one
    falls silent, it takes no other, since another holds another camera.

    Attributes:
        present: Whether the aircraft has been heard to have a gimbal.
    """

    def __init__(self) -> None:
        self.attitudes = History(circular=(0, 2))
        self._clock = Clock()
        self._sender: tuple[int, int] | None = None
        self.present = False

    def handle_message(self, message: Any, arrived: float) -> None:
        if message.get_type() == "HEARTBEAT" and message.type == _GIMBAL:
            self.present = True
        if message.get_type() != "GIMBAL_DEVICE_ATTITUDE_STATUS":
            return
        sender = message.get_srcComponent(), getattr(message, "gimbal_device_id", 0)
        camera = camera_attitude(message)
        self.present = True
        lowest = camera and (self._sender is None or sender < self._sender)
        if sender != self._sender and not lowest:
            return
        stamp = message.time_boot_ms / 1000 or arrived
        if sender != self._sender or stamp < self.attitudes.newest_stamp - REBOOT_SECONDS:
            self._clock = Clock()
            self.attitudes.clear()
        self._sender = sender
        self._clock.hear(stamp, arrived)
        self.attitudes.add(stamp, None if is_unmeasured(message.q) else camera, arrived)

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
