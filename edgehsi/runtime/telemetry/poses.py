"""The aircraft's pose at any recent moment, on the autopilot's clock."""

import math
import threading
from dataclasses import dataclass
from typing import Any

from edgehsi.formats.mavlink_poses import (
    AUTOPILOT,
    REBOOT_SECONDS,
    Doubt,
    PositionTrust,
    angles_in,
    height_in,
    is_armed,
    place_in,
    utc_at_boot,
)
from edgehsi.formats.outputs.line_log import Mount
from edgehsi.runtime.clocks import Clock
from edgehsi.runtime.telemetry.gimbal import GimbalHistory
from edgehsi.runtime.telemetry.history import History, Interpolated, Reading


@dataclass(frozen=True)
class Pose:
    """All that the autopilot says of one moment. What is not known is None.

    Attributes:
        position: Latitude and longitude in degrees, then metres above sea level and above home.
        attitude: The airframe's roll, pitch and yaw, in degrees. With a gimbal as the mount, its
            span is the gimbal's if that is longer, so that the log shows how sparse the pose is.
        gimbal: The same for a camera on a gimbal, where 0, 0 is straight down.
        boot_time: Seconds since the autopilot started.
        utc_time: The autopilot's UTC, in Unix seconds.
    """

    position: Interpolated | None
    attitude: Interpolated | None
    gimbal: Reading | None
    boot_time: float | None
    utc_time: float | None
    armed: bool | None


class PoseHistory:
    """The aircraft's recent poses. One thread may hear while others call `awaited` and `at`.

    Attributes:
        doubt: Why the last position was not trusted, if it was not.
        armed: What the last heartbeat said, if one has come.
    """

    def __init__(self, system: int, mount: Mount | None = None) -> None:
        self.system = system
        self.mount = mount
        self.positions = History(circular=(1,))
        self.attitudes = History(circular=(0, 2))
        self.gimbal = GimbalHistory()
        self.trust = PositionTrust()
        self.doubt: Doubt | None = None
        self.armed: bool | None = None
        self._armed = History()  # by arrival, since a heartbeat has no stamp
        self._clock = Clock()
        self._lock = threading.Lock()
        self._boot_stamps: dict[str, float] = {}  # the last of each kind of message
        self._utc_at_boot: float | None = None

    def handle_message(self, message: Any, arrived: float) -> None:
        if message.get_srcSystem() != self.system:
            return
        with self._lock:
            self.gimbal.handle_message(message, arrived)
            if message.get_srcComponent() == AUTOPILOT:  # a gimbal may send ATTITUDE too
                self._handle_autopilot(message, arrived)

    def _handle_autopilot(self, message: Any, arrived: float) -> None:
        self.trust.handle_message(message)
        kind = message.get_type()
        if kind == "GLOBAL_POSITION_INT":
            self.doubt = self.trust.doubt_of(message)
            reading = None if self.doubt else (*place_in(message), height_in(message))
            self.positions.add(self._stamp(message, arrived), reading, arrived)
        elif kind == "ATTITUDE":
            angles = angles_in(message)
            known = math.isfinite(sum(angles))
            self.attitudes.add(self._stamp(message, arrived), angles if known else None, arrived)
        elif kind == "SYSTEM_TIME" and message.time_boot_ms:
            self._stamp(message, arrived)
            self._utc_at_boot = utc_at_boot(message) or self._utc_at_boot
        elif kind == "HEARTBEAT":
            self.armed = is_armed(message)
            self._armed.add(arrived, (self.armed,), arrived)

    def _stamp(self, message: Any, arrived: float) -> float:
        """A message's seconds on the autopilot's clock, which it also sets against ours."""
        if not (stamp := message.time_boot_ms / 1000):  # a sender that never sets it
            return arrived - self._clock.offset
        if stamp < self._boot_stamps.get(message.get_type(), 0) - REBOOT_SECONDS:
            self._clock = Clock()
            self._boot_stamps = {}
            self._utc_at_boot = None
            self.positions.clear()
            self.attitudes.clear()
        elif not self._boot_stamps:  # what was timed by arrival is on another clock
            self.positions.clear()
            self.attitudes.clear()
        self._boot_stamps[message.get_type()] = stamp
        self._clock.add_stamp(stamp, arrived)
        return float(stamp)

    def awaited(self, moment: float, now: float) -> bool:
        """Whether the pose at that monotonic time needs a message that may yet come."""
        with self._lock:
            stamps = moment - self._clock.offset, now - self._clock.offset
            return (
                self.positions.awaits(*stamps)
                or self.attitudes.awaits(*stamps)
                or self.gimbal.awaits(moment, now)
            )

    def at(self, moment: float) -> Pose:
        """The pose at that monotonic time. Its two times run on while the link is down."""
        with self._lock:
            stamp = moment - self._clock.offset
            attitude = self.attitudes.at(stamp)
            heading = attitude.values[2] if attitude else None
            gimbal = self.gimbal.at(moment, heading)
            if attitude and gimbal and self.mount == "gimbal":
                attitude = attitude._replace(span=max(attitude.span, gimbal.span))
            boot_time = utc_time = None
            if self._boot_stamps and stamp >= 0:
                boot_time = stamp
                if self._utc_at_boot:
                    utc_time = self._utc_at_boot + stamp
            armed = self._armed.before(moment)
            return Pose(
                position=self.positions.at(stamp),
                attitude=attitude,
                gimbal=gimbal.values if gimbal else None,
                boot_time=boot_time,
                utc_time=utc_time,
                armed=bool(armed[0]) if armed else None,
            )

    def rate(self, now: float) -> float:
        """How many whole poses come in a second."""
        return min(self.positions.rate(now), self.attitudes.rate(now))

    @property
    def heard_at(self) -> float:
        """The last time by which both a trusted position and an attitude had come."""
        return min(self.positions.heard_at, self.attitudes.heard_at)
