"""Our side of MAVLink, from bytes in to bytes out. It has no link, thread or clock of its own."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

from edgehsi.extras import require
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.camera import MavlinkCamera
from edgehsi.runtime.telemetry.capture import CaptureSchedule
from edgehsi.runtime.telemetry.pilot import PilotReport
from edgehsi.runtime.telemetry.pose_alarms import PoseAlarms
from edgehsi.runtime.telemetry.poses import PoseHistory
from edgehsi.runtime.telemetry.requests import MessageRequests

# It has the common messages and ArduPilot's own, such as its estimator's status.
DIALECT = "pymavlink.dialects.v20.ardupilotmega"

_ONBOARD_COMPUTER = 191  # our MAVLink component
_CHECK_SECONDS = 0.2  # less than the interval of the GPS's status
_REPORT_SECONDS = 1.0  # MAVLink's usual heartbeat


class Conversation:
    """Asks for messages, reports, and answers as a camera. It never commands the aircraft.

    Attributes:
        status: What to report. The flight sets it.
        schedule: When to capture, unless that is always.
    """

    def __init__(self, profile: FlightProfile, send: Callable[[bytes], None], now: float) -> None:
        dialect = require(DIALECT)
        system, rate = profile.mavlink_system, profile.mavlink_pose_rate
        out = SimpleNamespace(write=send)
        self._mav = dialect.MAVLink(out, system, _ONBOARD_COMPUTER)
        self._mav.robust_parsing = True
        self.status, self.pilot = Status(), PilotReport(dialect, self._mav)
        self.poses = PoseHistory(system, profile.mount)
        self.alarms = PoseAlarms(self.poses, asking=bool(rate))
        self._requests = MessageRequests(self._mav, rate, profile.mount)
        self.schedule: CaptureSchedule | None = None
        self._camera: MavlinkCamera | None = None
        if profile.capture != "always":
            self.schedule = CaptureSchedule(profile.capture, system, now)
        if self.schedule and profile.capture == "command":
            mav = dialect.MAVLink(out, system, profile.mavlink_camera)
            folder = (profile.record or profile.out or Path()).parent
            self._camera = MavlinkCamera(dialect, mav, self.schedule, folder)
        self._checked_at = self._reported_at = -math.inf

    def hear(self, data: bytes, arrived: float) -> None:
        parts = self.poses, self.alarms, self._requests, self.schedule, self._camera
        for message in self._mav.parse_buffer(data) or ():
            if message.get_msgId() < 0:  # damaged, or of another dialect
                continue
            for part in parts:
                if part:
                    part.hear(message, arrived)

    def speak(self, now: float) -> None:
        """Send whatever is due. Call it often."""
        if now - self._checked_at >= _CHECK_SECONDS:
            self._checked_at = now
            self.alarms.check(now)
        if now - self._reported_at >= _REPORT_SECONDS:
            self._reported_at = now
            status = replace(self.status, alarmed=self.status.alarmed or self.alarms.alarmed)
            capturing = not self.schedule or self.schedule.seconds_captured(now) is not None
            self.pilot.send(status, capturing, now)
            if self._camera:
                self._camera.beat()
        self._requests.ask(now)
        self.pilot.announce(now)
