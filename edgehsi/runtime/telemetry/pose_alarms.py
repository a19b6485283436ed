"""What is wrong with the poses that come. A flight and `doctor` both ask this."""

from collections import deque
from typing import Any

import numpy as np

from edgehsi.events import Cause, EventKind, Severity
from edgehsi.formats.mavlink_poses import AUTOPILOT, Doubt, is_servo_demand, too_sparse
from edgehsi.runtime.telemetry.history import LONGEST_GAP_SECONDS
from edgehsi.runtime.telemetry.poses import PoseHistory

_LASTING_SECONDS = 5.0  # an autopilot answers our requests well within it
_TILTS_KEPT = 300  # a minute of checks, which takes in a turn
_HEALTH = ("GPS_RAW_INT", "EKF_STATUS_REPORT", "ESTIMATOR_STATUS")


class PoseEvent(EventKind):
    """What can go wrong with the poses."""

    NO_POSE = Severity.CRITICAL, "No pose: {cause}"
    POSE_BACK = Severity.NOTICE, "The pose is back"
    FEW_POSES = Severity.WARNING, "Few poses: {cause}"
    UNCHECKED = Severity.WARNING, "GPS unchecked: {cause}"
    MOUNT_UNSET = Severity.WARNING, "Gimbal heard: {cause}"
    NO_GIMBAL = Severity.CRITICAL, "No gimbal: {cause}"
    SERVO_MOUNT = Severity.WARNING, "Servo gimbal: {cause}"


class PoseAlarms:
    """Finds the faults of a `PoseHistory`, and warns once of each cause that lasts."""

    def __init__(self, poses: PoseHistory, asking: bool) -> None:
        self._poses, self._asking = poses, asking
        self._systems: dict[int, float] = {}  # when each was last heard
        self._kinds: dict[str, float] = {}  # and each kind of message from the autopilot
        self._tilts: deque[tuple[float, ...]] = deque(maxlen=_TILTS_KEPT)
        self._since: dict[tuple[PoseEvent, str], float] = {}  # by fault and its short cause
        self._sounding: dict[PoseEvent, str] = {}

    @property
    def alarmed(self) -> bool:
        return bool(self._sounding.keys() & {PoseEvent.NO_POSE, PoseEvent.NO_GIMBAL})

    def hear(self, message: Any, arrived: float) -> None:
        self._systems[message.get_srcSystem()] = arrived
        if (message.get_srcSystem(), message.get_srcComponent()) == (self._poses.system, AUTOPILOT):
            self._kinds[message.get_type()] = arrived

    def check(self, now: float) -> None:
        """Call it a few times a second, on the thread that hears."""
        airframe, camera = self._poses.attitudes.newest, self._poses.gimbal.attitudes.newest
        if airframe and camera:
            self._tilts.append((*airframe[:2], *camera[:2]))
        faults = self.faults(now)
        for kind in self._sounding.keys() - faults.keys():
            del self._sounding[kind]
            if kind is PoseEvent.NO_POSE:
                PoseEvent.POSE_BACK.report("the pose is back.")
        shorts = ((kind, cause.short) for kind, cause in faults.items())
        self._since = {fault: self._since.get(fault, now) for fault in shorts}
        for (kind, short), since in self._since.items():
            lasting = now - since > _LASTING_SECONDS
            if self._sounding.get(kind) != short and (lasting or self._just_lost(kind, now)):
                self._sounding[kind] = short
                kind.report(faults[kind].long, cause=short)

    def _just_lost(self, kind: PoseEvent, now: float) -> bool:
        """Poses that stop are told at once, unlike those that are slow to start."""
        new = kind is PoseEvent.NO_POSE and kind not in self._sounding
        return new and now - self._poses.heard_at < _LASTING_SECONDS

    def faults(self, now: float) -> dict[PoseEvent, Cause]:
        """All that is wrong now."""
        poses, found = self._poses, {}
        if poses.doubt or now - poses.heard_at > LONGEST_GAP_SECONDS:
            short, long = self._why_no_pose(now)
            found[PoseEvent.NO_POSE] = Cause(short, f"no pose: {long}")
        elif too_sparse(rate := poses.rate(now)):
            short, long = self._why_few()
            long = f"{rate:.0f} poses a second are too few to place the map well. {long}"
            found[PoseEvent.FEW_POSES] = Cause(short, long)
        elif poses.mount == "gimbal" and too_sparse(poses.gimbal.attitudes.rate(now) or rate):
            found[PoseEvent.FEW_POSES] = self._why_few_angles(now)
        kinds = _recent(self._kinds, now)
        if {"HEARTBEAT", "GLOBAL_POSITION_INT"} <= kinds and kinds.isdisjoint(_HEALTH):
            long = "no GPS or estimator status comes, so a lost GPS could go unnoticed."
            remedy = "Check the wire to the autopilot, or have it send GPS_RAW_INT here."
            found[PoseEvent.UNCHECKED] = Cause("check the wiring", f"{long} {remedy}")
        return found | (self._gimbal_faults(now) if kinds else {})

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
        system, heard = self._poses.system, _recent(self._systems, now)
        others = ", ".join(map(str, sorted(heard)))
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
        if self._asking:
            long = f"system {system} does not send it when asked. Check the wire to the autopilot."
            return Cause("check the wiring", long)
        long = "Set 'mavlink_pose_rate', or have it send GLOBAL_POSITION_INT and ATTITUDE here."
        return Cause("set mavlink_pose_rate", f"heard system {others}. {long}")

    def _gimbal_faults(self, now: float) -> dict[PoseEvent, Cause]:
        mount, gimbal = self._poses.mount, self._poses.gimbal
        if mount is None and gimbal.present:
            long = (
                "a gimbal is heard, and the camera is taken to be fixed to the airframe. "
                "Set 'mount' to fixed, nadir or gimbal."
            )
            return {PoseEvent.MOUNT_UNSET: Cause("set mount", long)}
        if mount != "gimbal":
            return {}
        if now - gimbal.attitudes.heard_at > LONGEST_GAP_SECONDS:
            long = "no gimbal gives its angles. Check it, or set 'mount' to nadir or fixed."
            return {PoseEvent.NO_GIMBAL: Cause("check it, or mount", long)}
        tilts = np.array(self._tilts).reshape(-1, 4)
        if PoseEvent.SERVO_MOUNT in self._sounding or is_servo_demand(tilts[:, :2], tilts[:, 2:]):
            long = (
                "the gimbal's angles mirror the airframe's, so they are a servo's demand and not "
                "the camera's attitude. Set 'mount' to nadir, and give georef --mount nadir."
            )
            return {PoseEvent.SERVO_MOUNT: Cause("set mount to nadir", long)}
        return {}


def _recent(heard_at: dict[Any, float], now: float) -> set[Any]:
    return {key for key, moment in heard_at.items() if now - moment <= LONGEST_GAP_SECONDS}
