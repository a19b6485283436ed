"""Asking the autopilot for messages, at rates that it accepts, and for one parameter."""

import logging
import math
from dataclasses import dataclass
from typing import Any

from edgehsi.formats.mavlink_poses import ARDUPILOT, AUTOPILOT, is_armed, is_from_autopilot
from edgehsi.formats.outputs.line_log import Mount
from edgehsi.runtime.telemetry.capture import TRIGGER_DISTANCE

log = logging.getLogger(__name__)

_SYSTEM_TIME = 2  # message ids
_GPS_RAW_INT = 24
_ATTITUDE = 30
_GLOBAL_POSITION_INT = 33
_GPS2_RAW = 124
_EKF_STATUS_REPORT = 193
_ESTIMATOR_STATUS = 230
_GIMBAL_DEVICE_ATTITUDE_STATUS = 285
_SET_MESSAGE_INTERVAL = 511  # a command
_ACCEPTED = 0  # results of a command
_NOT_YET = (1, 5)
_UNSUPPORTED = 3

_LOWER_RATES_HZ = (100, 50, 40, 20, 10, 5)  # Plane and Rover give 40 at most, by default
_STATUS_HZ = 2.0  # a receiver takes some seconds to admit that its fix is lost
_ASK_EVERY_SECONDS = 2.0  # time for a new rate to show
_ANSWER_SECONDS = 0.3  # an autopilot on a wire answers within a few of its loops
_ENOUGH_OF_THE_RATE = 0.7  # autopilots round a rate down to what their loop can give
_LATE_INTERVALS = 2.5  # a pose that is so late has had its rate reset; one may just be lost
_LATE_SECONDS = 0.08  # and at least this, which leaves time to mend it before a line has no pose
_ASK_AGAIN_SECONDS = 0.5  # so that a link which delivers in bursts is not flooded
_PARAMETER_SECONDS = 0.3  # less than the margin that is kept before a leg


@dataclass
class _Stream:
    """One message that is wanted. An `optional` one is of a device that may not be fitted.

    It is `flowing` while it comes at about its rate.
    """

    of_pose: bool = False
    optional: bool = False
    accepted: bool = False
    refused: bool = False
    ever_came: bool = False
    count: int = 0
    counted_from: float = -math.inf
    flowing: bool = False
    heard_at: float = -math.inf
    asked_at: float = -math.inf


class MessageRequests:
    """Asks for each wanted message while too few come: a reboot or a ground station undoes it.

    A pose is asked for as soon as it is late, since Mission Planner resets the rates in mid-pass.
    One request is out at a time, because an acknowledgement does not name its message. What was
    refused is not asked again, since ArduPilot complains to the pilot each time.
    """

    def __init__(self, mav: Any, pose_rate: float | None, mount: Mount | None) -> None:
        self._mav = mav
        self._system = mav.srcSystem
        self._pose_rate = pose_rate
        self._mount = mount
        poses = (_ATTITUDE, _GLOBAL_POSITION_INT) if pose_rate else ()
        self._streams = {message_id: _Stream(of_pose=True) for message_id in poses}
        self._unanswered: int | None = None
        self._asked_at = -math.inf

    def handle_message(self, message: Any, arrived: float) -> None:
        if message.get_srcSystem() != self._system:
            return
        if stream := self._streams.get(message.get_msgId()):
            stream.count += 1
            stream.ever_came = True
            stream.flowing = not self._is_late(stream, arrived)
            stream.heard_at = arrived
        if message.get_srcComponent() != AUTOPILOT:
            return
        if message.get_type() == "HEARTBEAT" and _SYSTEM_TIME not in self._streams:
            self._want_status(message.autopilot == ARDUPILOT)
        elif message.get_type() == "COMMAND_ACK" and message.command == _SET_MESSAGE_INTERVAL:
            ours = message.target_component in (0, self._mav.srcComponent)
            if ours and self._unanswered and message.result not in _NOT_YET:
                self._answered(self._unanswered, message.result)

    def _want_status(self, ardupilot: bool) -> None:
        estimator = _EKF_STATUS_REPORT if ardupilot else _ESTIMATOR_STATUS
        for message_id in (_GPS_RAW_INT, estimator, _SYSTEM_TIME):
            self._streams[message_id] = _Stream()
        self._streams[_GPS2_RAW] = _Stream(optional=True)
        if self._mount in (None, "gimbal"):
            gimbal = _Stream(of_pose=True, optional=self._mount is None)
            self._streams[_GIMBAL_DEVICE_ATTITUDE_STATUS] = gimbal

    def _answered(self, message_id: int, result: int) -> None:
        stream = self._streams[message_id]
        self._unanswered = None
        if result == _ACCEPTED:
            stream.accepted = True
            return
        lower = [rate for rate in _LOWER_RATES_HZ if rate < self._rate(stream)]
        if message_id in (_ATTITUDE, _GLOBAL_POSITION_INT) and lower and result != _UNSUPPORTED:
            refusal = "The autopilot refuses %g poses a second. Asking for %g."
            log.info(refusal, self._pose_rate, lower[0])
            self._pose_rate = lower[0]
            stream.counted_from = -math.inf
        else:
            stream.refused = True

    def _rate(self, stream: _Stream) -> float:
        return self._pose_rate if stream.of_pose and self._pose_rate else _STATUS_HZ

    def _is_late(self, stream: _Stream, now: float) -> bool:
        return now - stream.heard_at > max(_LATE_INTERVALS / self._rate(stream), _LATE_SECONDS)

    def send_due(self, now: float) -> None:
        """Send the next request, if one is due."""
        if self._unanswered and now - self._asked_at < _ANSWER_SECONDS:
            return
        # The longest unasked goes first, so that each has its turn when none is answered.
        for message_id, stream in sorted(self._streams.items(), key=lambda s: s[1].counted_from):
            absent = stream.optional and stream.accepted and not stream.ever_came
            if stream.refused or absent:
                continue
            if self._has_just_stopped(stream, now) or self._is_too_slow(stream, now):
                self._ask(message_id, stream, now)
                return

    def _has_just_stopped(self, stream: _Stream, now: float) -> bool:
        may_ask = stream.of_pose and now - stream.asked_at > _ASK_AGAIN_SECONDS
        return may_ask and stream.flowing and self._is_late(stream, now)

    def _is_too_slow(self, stream: _Stream, now: float) -> bool:
        """Judge its count now and then, and start a new one."""
        if (seconds := now - stream.counted_from) < _ASK_EVERY_SECONDS:
            return False
        too_slow = stream.count < _ENOUGH_OF_THE_RATE * self._rate(stream) * seconds
        stream.count = 0
        stream.counted_from = now
        return too_slow

    def _ask(self, message_id: int, stream: _Stream, now: float) -> None:
        self._unanswered = message_id
        self._asked_at = stream.asked_at = now
        stream.count = 0
        stream.counted_from = now
        stream.flowing = False
        request = message_id, round(1e6 / self._rate(stream)), 0, 0, 0, 0, 0
        self._mav.command_long_send(self._system, AUTOPILOT, _SET_MESSAGE_INTERVAL, 0, *request)


class TriggerDistanceRequests:
    """Reads an armed ArduPilot's trigger distance, which is its only sign of a survey's passes."""

    def __init__(self, mav: Any) -> None:
        self._mav = mav
        self._wanted = False
        self._asked_at = -math.inf

    def handle_message(self, message: Any, arrived: float) -> None:
        if message.get_type() == "HEARTBEAT" and is_from_autopilot(message, self._mav.srcSystem):
            self._wanted = message.autopilot == ARDUPILOT and is_armed(message)

    def send_due(self, now: float) -> None:
        if self._wanted and now - self._asked_at >= _PARAMETER_SECONDS:
            self._asked_at = now
            name = TRIGGER_DISTANCE.encode()
            self._mav.param_request_read_send(self._mav.srcSystem, AUTOPILOT, name, -1)
