"""What an autopilot's messages say of a pose. A flight and the readers of logs share these rules.

A message is pymavlink's, which is not imported here.
"""

import enum
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from edgehsi.formats import quaternions

# It has the common messages and ArduPilot's own, such as its estimator's status.
DIALECT = "pymavlink.dialects.v20.ardupilotmega"
AUTOPILOT = 1  # its MAVLink component
ARDUPILOT = 3  # in HEARTBEAT.autopilot
FIX_3D = 3  # the least `fix_type` that gives a place and a height
REBOOT_SECONDS = 2.0  # a stamp that goes back further is no late message
FEW_POSES_PER_SECOND = 9  # fewer do not follow a multirotor's rocking

_ARMED = 128  # in HEARTBEAT.base_mode
_ABSOLUTE_POSITION = 16  # in an estimator's flags
_CONSTANT_POSITION = 128
_YAW_LOCK = 16  # in a gimbal's flags
YAW_FROM_HEADING = 32
YAW_FROM_NORTH = 64
_NEAR_ZERO_DEGREES = 0.01  # about a kilometre; before a fix, Plane is some tens of metres from 0, 0
_FROZEN_MS = 1000  # longer than any receiver takes between fixes
MOVING_METRES_PER_SECOND = 1.0  # more than a parked aircraft's estimate wanders
_ROCKING_DEGREES = 2.0  # rms; a gimbal's own errors are well below it
STOWED_DEGREES = 45  # a camera that is further from straight down is not surveying


class Doubt(enum.Enum):
    """Why a position is not to be trusted."""

    NO_FIX = enum.auto()
    NO_ESTIMATE = enum.auto()


def is_from_autopilot(message: Any, system: int) -> bool:
    """Whether that aircraft's autopilot sent it, and not its gimbal or a ground station."""
    return message.get_srcSystem() == system and message.get_srcComponent() == AUTOPILOT


def place_in(position: Any) -> tuple[float, float, float]:
    """A GLOBAL_POSITION_INT's degrees of latitude and longitude, and metres above sea level."""
    return position.lat / 1e7, position.lon / 1e7, position.alt / 1e3


def height_in(position: Any) -> float:
    """A GLOBAL_POSITION_INT's metres above home."""
    return position.relative_alt / 1e3


def angles_in(attitude: Any) -> tuple[float, float, float]:
    """An ATTITUDE's degrees of roll, pitch and yaw."""
    return math.degrees(attitude.roll), math.degrees(attitude.pitch), math.degrees(attitude.yaw)


def utc_at_boot(system_time: Any) -> float | None:
    """When the autopilot started, in Unix seconds, by a SYSTEM_TIME. None until GPS tells it."""
    if not system_time.time_unix_usec:
        return None
    return system_time.time_unix_usec / 1e6 - system_time.time_boot_ms / 1000


def is_armed(heartbeat: Any) -> bool:
    return bool(heartbeat.base_mode & _ARMED)


def is_place(latitude_deg: float, longitude_deg: float, altitude_m: float) -> bool:
    """False for what is sent before a fix: a place near 0, 0, or an altitude of exactly 0."""
    return altitude_m != 0 and max(abs(latitude_deg), abs(longitude_deg)) > _NEAR_ZERO_DEGREES


def too_sparse(poses_per_second: float) -> bool:
    return poses_per_second < FEW_POSES_PER_SECOND


class PositionTrust:
    """Judges an autopilot's positions, by what it last said of its GPS and its estimator.

    Without GPS, ArduPilot goes on sending positions with fresh stamps. Give it each of the
    autopilot's messages in order, and start a new one after a reboot. What was never said counts
    as good.
    """

    def __init__(self) -> None:
        self._fixes: dict[str, int] = {}
        self._estimated = True
        self._place: tuple[int, int, int] | None = None
        self._moved_at_ms = 0

    def handle_message(self, message: Any) -> None:
        kind = message.get_type()
        if kind in ("GPS_RAW_INT", "GPS2_RAW"):
            self._fixes[kind] = message.fix_type
        elif kind == "EKF_STATUS_REPORT":
            flags = message.flags & (_ABSOLUTE_POSITION | _CONSTANT_POSITION)
            self._estimated = flags == _ABSOLUTE_POSITION
        elif kind == "ESTIMATOR_STATUS":  # PX4 may call the position constant when it is at rest
            self._estimated = bool(message.flags & _ABSOLUTE_POSITION)
        elif kind == "GLOBAL_POSITION_INT":
            place = message.lat, message.lon, message.alt
            if place != self._place:
                self._place = place
                self._moved_at_ms = message.time_boot_ms

    @property
    def has_fix(self) -> bool:
        """Whether a receiver has said so."""
        return max(self._fixes.values(), default=0) >= FIX_3D

    @property
    def doubt(self) -> Doubt | None:
        """What is wrong with any position now. One receiver of two is enough."""
        if "GPS_RAW_INT" in self._fixes and max(self._fixes.values()) < FIX_3D:
            return Doubt.NO_FIX
        return None if self._estimated else Doubt.NO_ESTIMATE

    def doubt_of(self, position: Any) -> Doubt | None:
        """What is wrong with the GLOBAL_POSITION_INT that was just heard, if anything is."""
        if not is_place(*place_in(position)):
            return Doubt.NO_FIX
        moving = math.hypot(position.vx, position.vy) / 100 > MOVING_METRES_PER_SECOND
        frozen = moving and position.time_boot_ms - self._moved_at_ms > _FROZEN_MS
        return self.doubt or (Doubt.NO_ESTIMATE if frozen else None)


class CameraAttitude(NamedTuple):
    """A gimbal's camera, in degrees, turned by yaw, pitch, then roll. 0, 0 looks straight down.

    Unlike the gimbal's own angles, these can be interpolated when it looks down. Unless
    `from_north`, add the aircraft's yaw to `yaw`.
    """

    roll: float
    pitch: float
    yaw: float
    from_north: bool


def camera_attitude(status: Any) -> CameraAttitude | None:
    """The camera's attitude in a GIMBAL_DEVICE_ATTITUDE_STATUS, or None if it holds none."""
    w, x, y, z = status.q
    # A gimbal looks along its x axis and our camera along z: a quarter turn about y.
    turned = w - y, x - z, y + w, z + x
    if not 0 < sum(part * part for part in turned) < math.inf:
        return None
    roll, pitch, yaw = quaternions.to_angles(turned).tolist()
    if not status.flags & YAW_FROM_HEADING:
        return CameraAttitude(roll, pitch, yaw, bool(status.flags & (YAW_FROM_NORTH | _YAW_LOCK)))
    # A sender that lacks the field is read as 0, so 0 is as unknown as NaN.
    delta_yaw = getattr(status, "delta_yaw", 0.0)
    if delta_yaw == 0 or not math.isfinite(delta_yaw):
        return CameraAttitude(roll, pitch, yaw, from_north=False)
    yaw = math.remainder(yaw + math.degrees(delta_yaw), 360)
    return CameraAttitude(roll, pitch, yaw, from_north=True)


GimbalId = tuple[int, int]  # its component, and its device


def gimbal_id(status: Any) -> GimbalId:
    """Which gimbal a GIMBAL_DEVICE_ATTITUDE_STATUS is of."""
    return status.get_srcComponent(), getattr(status, "gimbal_device_id", 0)


def replaces_gimbal(status: Any, followed: GimbalId | None) -> bool:
    """Whether to follow this status's gimbal from now on, in place of the one that is `followed`.

    Of several, the lowest id that has given angles counts. If that one falls silent, no other is
    taken, since another holds another camera.
    """
    is_lower = followed is None or gimbal_id(status) < followed
    return is_lower and camera_attitude(status) is not None


def is_unmeasured(q: Sequence[float]) -> bool:
    """Whether a gimbal's quaternion is exactly no turn, which no measurement ever is.

    ArduPilot sends that, with fresh stamps and no failure flag, for a gimbal that is configured
    and does not answer. Taken as it stands, it has the camera look at the horizon.
    """
    return not any(q[1:])


def is_servo_demand(airframe: np.ndarray, camera: np.ndarray) -> bool:
    """Whether a gimbal's pitch mirrors the airframe's. Each is (readings, 2) of roll and pitch.

    ArduPilot's servo mount reports its turn from the airframe, whatever its flags say. Taken for
    the camera's attitude, that tilts a level camera. The roll is of no help: it is applied about
    the line of sight, and so comes out as yaw.
    """
    known = (np.isfinite(airframe) & (abs(camera) < STOWED_DEGREES)).all(axis=1)
    if not known.any():
        return False
    pitch = airframe[known, 1]
    left = pitch + camera[known, 1]
    follows_its_rocking = pitch.std() > _ROCKING_DEGREES and left.std() < pitch.std() / 2
    cancels_its_lean = _rms(pitch) > _ROCKING_DEGREES and _rms(left) < _rms(pitch) / 5
    return bool(follows_its_rocking or cancels_its_lean)


def _rms(values: np.ndarray) -> float:
    return math.sqrt(np.mean(values**2))
