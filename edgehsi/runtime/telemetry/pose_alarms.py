"""What is wrong with the poses that come. A flight and `doctor` both ask this."""

import math
from collections import deque
from typing import Any

import numpy as np

from edgehsi.alarms.board import Cause, current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.mavlink_poses import (
    STOWED_DEGREES,
    Doubt,
    is_from_autopilot,
    is_servo_demand,
    too_sparse,
)
from edgehsi.runtime.telemetry.history import LONGEST_GAP_SECONDS
from edgehsi.runtime.telemetry.poses import PoseHistory

_JUST_LOST_SECONDS = 5.0  # poses that stop are told at once, unlike those that are slow to start
_RESTART_SECONDS = 10.0  # an autopilot that has restarted sends what it is asked for by then
_STARTING = (1, 2)  # in HEARTBEAT.system_status: booting, and calibrating
_TILTS_KEPT = 300  # a minute of checks, which takes in a turn
_TILTS_NEEDED = 10  # fewer could mirror by chance, and `doctor` has no time for many more
_HEALTH = ("GPS_RAW_INT", "EKF_STATUS_REPORT", "ESTIMATOR_STATUS")
_KINDS = (
    AlarmKind.NO_POSE,
    AlarmKind.FEW_POSES,
    AlarmKind.GPS_UNCHECKED,
    AlarmKind.MOUNT_UNSET,
    AlarmKind.NO_GIMBAL,
    AlarmKind.GIMBAL_STOWED,
)


class PoseAlarms:
    """Finds the faults of a `PoseHistory`, and keeps the board true to them."""

    def __init__(self, poses: PoseHistory, asking: bool) -> None:
        self._poses = poses
        self._asking = asking
        self._board = current_board()
        self._systems: dict[int, float] = {}  # when each was last heard
        self._kinds: dict[str, float] = {}  # and each kind of message from the autopilot
        self._tilts: deque[tuple[float, ...]] = deque(maxlen=_TILTS_KEPT)
        self._autopilot_at = math.inf
        self._restarted_at = self._zeros_at = self._checked_at = -math.inf

    def handle_zeros(self, arrived: float) -> None:
        """Bytes came, and all were 0."""
        self._zeros_at = arrived

    def handle_message(self, message: Any, arrived: float) -> None:
        self._systems[message.get_srcSystem()] = arrived
        if not is_from_autopilot(message, self._poses.system):
            return
        starting = message.get_type() == "HEARTBEAT" and message.system_status in _STARTING
        if starting or arrived - self._autopilot_at > LONGEST_GAP_SECONDS:
            self._restarted_at = arrived
        self._autopilot_at = self._kinds[message.get_type()] = arrived

    def check(self, now: float) -> None:
        """Call it a few times a second, on the thread that hears."""
        faults = self.faults(now)
        just_lost = now - self._poses.heard_at < _JUST_LOST_SECONDS
        for kind in _KINDS:
            if cause := faults.get(kind):
                at_once = just_lost and kind is AlarmKind.NO_POSE
                self._board.set(kind, cause.long, at_once=at_once, cause=cause.short)
            else:
                self._board.clear(kind, "the pose is back." if kind is AlarmKind.NO_POSE else "")
        self._check_for_gaps()
        self._check_for_servo()
        self._checked_at = now

    def _check_for_gaps(self) -> None:
        poses = self._poses
        if poses.armed and max(poses.positions.gap_at, poses.attitudes.gap_at) > self._checked_at:
            self._board.set(
                AlarmKind.POSE_GAPS,
                "the poses come with gaps, in which lines have none. A link that is shared with a "
                "ground station has its rates reset, or is too full: give edgehsi its own port.",
            )

    def _check_for_servo(self) -> None:
        """It shows only while the aircraft leans, and stays true when that ends."""
        airframe = self._poses.attitudes.newest
        camera = self._poses.gimbal.attitudes.newest
        if self._poses.mount != "gimbal" or not (airframe and camera):
            return
        self._tilts.append((*airframe[:2], *camera[:2]))
        tilts = np.array(self._tilts)
        if len(tilts) >= _TILTS_NEEDED and is_servo_demand(tilts[:, :2], tilts[:, 2:]):
            self._board.set(
                AlarmKind.SERVO_MOUNT,
                "the gimbal's angles mirror the airframe's, so they are a servo's demand and not "
                "the camera's attitude. Set 'mount' to nadir, and give georef --mount nadir.",
                cause="set mount to nadir",
            )

    def faults(self, now: float) -> dict[AlarmKind, Cause]:
        """All that is wrong now, of what comes right again by itself."""
        poses = self._poses
        found = {}
        rate = poses.rate(now)
        if poses.doubt or now - poses.heard_at > LONGEST_GAP_SECONDS:
            short, long = self._why_no_pose(now)
            found[AlarmKind.NO_POSE] = Cause(short, f"no pose: {long}")
        elif too_sparse(rate):
            short, long = self._why_few()
            long = f"{rate:.0f} poses a second are too few to place the map well. {long}"
            found[AlarmKind.FEW_POSES] = Cause(short, long)
        elif poses.mount == "gimbal" and too_sparse(poses.gimbal.attitudes.rate(now) or rate):
            found[AlarmKind.FEW_POSES] = self._why_few_angles(now)
        kinds = _recent(self._kinds, now)
        unchecked = {"HEARTBEAT", "GLOBAL_POSITION_INT"} <= kinds and kinds.isdisjoint(_HEALTH)
        if unchecked and now - self._restarted_at > _RESTART_SECONDS:
            long = "no GPS or estimator status comes, so a lost GPS could go unnoticed."
            remedy = "Check the wire to the autopilot, or have it send GPS_RAW_INT here."
            found[AlarmKind.GPS_UNCHECKED] = Cause("check the wiring", f"{long} {remedy}")
        if kinds:  # the autopilot is heard
            found |= self._gimbal_faults(now)
        return found

    def _why_few(self) -> Cause:
        if not self._asking:
            return Cause("set mavlink_pose_rate", "Set 'mavlink_pose_rate' to 50.")
        long = "Check 'mavlink_pose_rate', the baud rate, and the wire to the autopilot."
        return Cause("check rate, baud and wiring", long)

    def _why_few_angles(self, now: float) -> Cause:
        short, remedy = self._why_few()
        if self._asking:
            short = "raise the gimbal's rate"
            remedy = "Raise its own rate, or set 'mount' to nadir if it looks straight down."
        rate = self._poses.gimbal.attitudes.rate(now)
        return Cause(short, f"the gimbal's angles are sparse, at {rate:.2g} a second. {remedy}")

    def _why_no_pose(self, now: float) -> Cause:
        system = self._poses.system
        heard = _recent(self._systems, now)
        others = ", ".join(map(str, sorted(heard)))
        if not heard and now - self._zeros_at <= LONGEST_GAP_SECONDS:
            long = (
                "the port gives only zeros. On JetPack 6.2.2 that is a fault of the serial "
                "driver's DMA: use a USB adapter. Otherwise check the baud rate."
            )
            return Cause("port gives zeros. Try USB", long)
        if not heard:
            long = "no system is heard. Check the address, the cable and the baud rate."
            return Cause("check the cable and baud rate", long)
        if system not in heard:
            long = f"heard system {others}, and not {system}. Set 'mavlink_system'."
            return Cause("set mavlink_system", long)
        doubt = self._poses.trust.doubt or self._poses.doubt
        if doubt is Doubt.NO_FIX:
            long = f"system {system} has no GPS fix. Lines have no position until it has."
            return Cause("no GPS fix. Wait", long)
        if doubt is Doubt.NO_ESTIMATE:
            long = f"the estimator of system {system} has no position. Wait until it uses GPS."
            return Cause("EKF has no position. Wait", long)
        if self._asking and now - max(self._restarted_at, self._poses.heard_at) < _RESTART_SECONDS:
            long = f"system {system} has stopped sending it, as after a reboot, and is asked again."
            return Cause("asking again. Wait", long)
        if self._asking:
            long = f"system {system} does not send it when asked. Check the wire to the autopilot."
            return Cause("check the wiring", long)
        long = "Set 'mavlink_pose_rate', or have it send GLOBAL_POSITION_INT and ATTITUDE here."
        return Cause("set mavlink_pose_rate", f"heard system {others}. {long}")

    def _gimbal_faults(self, now: float) -> dict[AlarmKind, Cause]:
        mount = self._poses.mount
        gimbal = self._poses.gimbal
        if mount is None and gimbal.present:
            long = (
                "a gimbal is heard, and the camera is taken to be fixed to the airframe. "
                "Set 'mount' to fixed, nadir or gimbal."
            )
            return {AlarmKind.MOUNT_UNSET: Cause("set mount", long)}
        if mount != "gimbal":
            return {}
        if now - gimbal.attitudes.heard_at > LONGEST_GAP_SECONDS:
            fault = "no gimbal gives its angles"
            if gimbal.present:
                fault = "a gimbal is configured, but its angles do not come or are all exactly 0"
            long = f"{fault}. Check its power and its cable, or set 'mount' to nadir or fixed."
            return {AlarmKind.NO_GIMBAL: Cause("check it, or mount", long)}
        camera = gimbal.attitudes.newest
        tilt = max(map(abs, camera[:2])) if camera else 0
        if tilt > STOWED_DEGREES:
            long = (
                f"the gimbal looks {tilt:.0f} degrees from straight down. Point it at the ground."
            )
            return {AlarmKind.GIMBAL_STOWED: Cause("point it down", long)}
        return {}


def _recent(heard_at: dict[Any, float], now: float) -> set[Any]:
    return {key for key, moment in heard_at.items() if now - moment <= LONGEST_GAP_SECONDS}
