"""Asking the autopilot for messages, at rates that it accepts."""

import logging
import math
from dataclasses import dataclass
from typing import Any

from edgehsi.formats.mavlink_poses import AUTOPILOT
from edgehsi.formats.outputs.line_log import Mount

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
_ARDUPILOT = 3  # in HEARTBEAT.autopilot

_LOWER_RATES_HZ = (100, 50, 40, 20, 10, 5)  # Plane and Rover give 40 at most, by default
_STATUS_HZ = 2.0  # a receiver takes some seconds to admit that its fix is lost
_ASK_EVERY_SECONDS = 2.0  # time for a new rate to show
_ANSWER_SECONDS = 0.3  # an autopilot on a wire answers within a few of its loops
_ENOUGH_OF_THE_RATE = 0.7  # autopilots round a rate down to what their loop can give


@dataclass
class _Stream:
    """One message that is wanted. An `optional` one is of a device that may not be fitted."""

    of_pose: bool = False
    optional: bool = False
    accepted: bool = False
    refused: bool = False
    ever_came: bool = False
    count: int = 0
    counted_from: float = -math.inf


class MessageRequests:
    """Asks for each wanted message while too few come: a reboot or a ground station undoes it.

    One request is out at a time, because an acknowledgement does not name its message. What was
    refused is not asked again, since ArduPilot complains to the pilot each time.
    """

    def __init__(self, mav: Any, pose_rate: float | None, mount: Mount | None) -> None:
        self._mav, self._system = mav, mav.srcSystem
        self._pose_rate, self._mount = pose_rate, mount
        poses = (_ATTITUDE, _GLOBAL_POSITION_INT) if pose_rate else ()
        self._streams = {message_id: _Stream(of_pose=True) for message_id in poses}
        self._unanswered: int | None = None
        self._asked_at = -math.inf

    def hear(self, message: Any, arrived: float) -> None:
        if message.get_srcSystem() != self._system:
            return
        if stream := self._streams.get(message.get_msgId()):
            stream.count += 1
            stream.ever_came = True
        if message.get_srcComponent() != AUTOPILOT:
            return
        if message.get_type() == "HEARTBEAT" and _SYSTEM_TIME not in self._streams:
            self._want_status(message.autopilot == _ARDUPILOT)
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
        stream, self._unanswered = self._streams[message_id], None
        if result == _ACCEPTED:
            stream.accepted = True
            return
        lower = [rate for rate in _LOWER_RATES_HZ if rate < self._rate(stream)]
        if message_id in (_ATTITUDE, _GLOBAL_POSITION_INT) and lower and result != _UNSUPPORTED:
            refusal = "The autopilot refuses %g poses a second. Asking for %g."
            log.info(refusal, self._pose_rate, lower[0])
            self._pose_rate, stream.counted_from = lower[0], -math.inf
        else:
            stream.refused = True

    def _rate(self, stream: _Stream) -> float:
        return self._pose_rate if stream.of_pose and self._pose_rate else _STATUS_HZ

    def ask(self, now: float) -> None:
        """Send the next request, if one is due."""
        if self._unanswered and now - self._asked_at < _ANSWER_SECONDS:
            return
        # The longest unasked goes first, so that each has its turn when none is answered.
        for message_id, stream in sorted(self._streams.items(), key=lambda s: s[1].counted_from):
            seconds, rate = now - stream.counted_from, self._rate(stream)
            absent = stream.optional and stream.accepted and not stream.ever_came
            if stream.refused or absent or seconds < _ASK_EVERY_SECONDS:
                continue
            enough = stream.count >= _ENOUGH_OF_THE_RATE * rate * seconds
            stream.count, stream.counted_from = 0, now
            if not enough:
                self._unanswered, self._asked_at = message_id, now
                request = message_id, round(1e6 / rate), 0, 0, 0, 0, 0
                self._mav.command_long_send(
                    self._system, AUTOPILOT, _SET_MESSAGE_INTERVAL, 0, *request
                )
                return
