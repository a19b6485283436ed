"""Our side of MAVLink, from bytes in to bytes out. It has no link, thread or clock of its own."""

import math
import traceback
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.extras import require
from edgehsi.formats.mavlink_poses import DIALECT
from edgehsi.runtime.profile import AutopilotSettings
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.camera import MavlinkCamera
from edgehsi.runtime.telemetry.capture import Always, CaptureSchedule, Schedule
from edgehsi.runtime.telemetry.pilot import PilotReport
from edgehsi.runtime.telemetry.pose_alarms import PoseAlarms
from edgehsi.runtime.telemetry.poses import PoseHistory
from edgehsi.runtime.telemetry.requests import MessageRequests, TriggerDistanceRequests

_ONBOARD_COMPUTER = 191  # our MAVLink component
_CHECK_SECONDS = 0.2  # less than the interval of the GPS's status
_REPORT_SECONDS = 1.0  # MAVLink's usual heartbeat


class _Listener(Protocol):
    def handle_message(self, message: Any, arrived: float) -> None: ...


class _Speaker(Protocol):
    def send_due(self, now: float) -> None: ...


class Conversation:
    """Asks for messages, reports, and answers as a camera. It never commands the aircraft.

    `folder` is on the disk whose room a ground station is shown. Only `send`'s own `OSError`
    leaves this class: any other error is a bug of ours, and is reported as one.
    """

    def __init__(
        self,
        settings: AutopilotSettings,
        send: Callable[[bytes], None],
        now: float,
        folder: Path = Path(),
    ) -> None:
        dialect = require(DIALECT)
        system = settings.mavlink_system
        rate = settings.mavlink_pose_rate
        out = SimpleNamespace(write=send)
        self._mav = dialect.MAVLink(out, system, _ONBOARD_COMPUTER)
        self._mav.robust_parsing = True
        self._board = current_board()
        self._status = Status()
        self._checked_at = self._reported_at = -math.inf
        self.pilot = PilotReport(dialect, self._mav)
        self.poses = PoseHistory(system, settings.mount)
        self._pose_alarms = PoseAlarms(self.poses, asking=bool(rate))
        requests = MessageRequests(self._mav, rate, settings.mount)
        self._listeners: list[_Listener] = [self.poses, self._pose_alarms, requests]
        self._speakers: list[_Speaker] = [requests]
        self.schedule: Schedule = Always()
        self._camera: MavlinkCamera | None = None
        if settings.capture != "always":
            self.schedule = schedule = CaptureSchedule(settings.capture, system, now)
            self._listeners.append(schedule)
        if settings.capture == "command":
            mav = dialect.MAVLink(out, system, settings.mavlink_camera)
            self._camera = MavlinkCamera(dialect, mav, schedule, folder)
            distance = TriggerDistanceRequests(self._mav)
            self._listeners += [self._camera, distance]
            self._speakers += [self._camera, distance]

    def show(self, status: Status) -> None:
        """Take what to report from now on."""
        self._status = status

    def receive(self, data: bytes, arrived: float) -> None:
        if not any(data):
            self._pose_alarms.handle_zeros(arrived)
        was_armed = self.poses.armed
        for message in self._guarded(self._mav.parse_buffer, data) or ():
            if message.get_msgId() >= 0:  # or it is damaged, or of another dialect
                for part in self._listeners:
                    self._guarded(part.handle_message, message, arrived)
        if self.poses.armed and was_armed is False:
            self._board.tell_again()  # nobody may have been listening on the ground

    def send_due(self, now: float) -> None:
        """Send whatever is due. Call it often."""
        if now - self._checked_at >= _CHECK_SECONDS:
            self.check_poses(now)
        if now - self._reported_at >= _REPORT_SECONDS:
            self._reported_at = now
            self._guarded(self.pilot.send, self._status, self.schedule.is_capturing, now)
            if self._camera:
                self._guarded(self._camera.beat)
        for part in self._speakers:
            self._guarded(part.send_due, now)
        self._guarded(self.pilot.announce, now)

    def check_poses(self, now: float) -> None:
        self._checked_at = now
        self._guarded(self._pose_alarms.check, now)

    def _guarded(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """A bug in one part costs that part one message, and nothing more."""
        try:
            return work(*arguments)
        except OSError:
            raise
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            self._board.set(
                AlarmKind.MAVLINK_BUG,
                f"edgehsi failed on a MAVLink message ({error!r} in {Path(place.filename).name}, "
                f"line {place.lineno}), and left it out. The link is not at fault: please report "
                "this.",
            )
            return None
