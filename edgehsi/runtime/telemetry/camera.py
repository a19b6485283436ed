"""The payload as a MAVLink camera, which a mission, a switch or a ground station starts."""

import math
import shutil
from pathlib import Path
from typing import Any

from edgehsi.formats.mavlink_poses import is_from_autopilot
from edgehsi.runtime.telemetry.capture import CaptureSchedule
from edgehsi.runtime.telemetry.pilot import uptime_ms

# These come even if the autopilot has not found us.
_TRIGGERS = ("CAMERA_FEEDBACK", "CAMERA_TRIGGER")
_NAME_BYTES = 32
_MIB = 2**20
_TIME_LAPSE = 3  # as CAMERA_CAPTURE_STATUS.image_status: an interval is set, and it is capturing
_USUAL_STATUS_SECONDS = 1.0
_SHORTEST_STATUS_SECONDS = 0.2  # more would crowd a telemetry radio


class MavlinkCamera:
    """Answers the camera protocol, and passes its starts, stops and triggers to the schedule.

    `mav` sends as the camera's component. `folder` is on the disk whose room is reported.
    """

    def __init__(self, dialect: Any, mav: Any, schedule: CaptureSchedule, folder: Path) -> None:
        self._dialect = dialect
        self._mav = mav
        self._system = mav.srcSystem
        self._schedule = schedule
        self._folder = folder
        self._mode = dialect.CAMERA_MODE_VIDEO
        self._picture_seconds = 0.0  # of the last time lapse
        self._status_seconds = math.inf  # between the statuses that were asked for
        self._status_sent = (0, 0)
        self._status_sent_at = -math.inf
        self._answers = {
            dialect.MAVLINK_MSG_ID_CAMERA_INFORMATION: self._send_information,
            dialect.MAVLINK_MSG_ID_CAMERA_SETTINGS: self._send_settings,
            dialect.MAVLINK_MSG_ID_STORAGE_INFORMATION: self._send_storage,
            dialect.MAVLINK_MSG_ID_CAMERA_CAPTURE_STATUS: self._send_capture_status,
        }
        self._older_requests = {
            dialect.MAV_CMD_REQUEST_CAMERA_INFORMATION: self._send_information,
            dialect.MAV_CMD_REQUEST_CAMERA_SETTINGS: self._send_settings,
            dialect.MAV_CMD_REQUEST_STORAGE_INFORMATION: self._send_storage,
            dialect.MAV_CMD_REQUEST_CAMERA_CAPTURE_STATUS: self._send_capture_status,
        }

    def beat(self) -> None:
        dialect = self._dialect
        self._mav.heartbeat_send(
            dialect.MAV_TYPE_CAMERA, dialect.MAV_AUTOPILOT_INVALID, 0, 0, dialect.MAV_STATE_ACTIVE
        )

    def send_due(self, now: float) -> None:
        """A ground station shows a mission's leg only if it is told without asking."""
        changed = self._capture_status(now)[:2] != self._status_sent
        if changed or now - self._status_sent_at > self._status_seconds:
            self._send_capture_status(now)

    def handle_message(self, message: Any, now: float) -> None:
        kind = message.get_type()
        if kind in _TRIGGERS and is_from_autopilot(message, self._system):
            self._schedule.trigger(now)
        elif kind in ("COMMAND_LONG", "COMMAND_INT") and self._is_for_us(message):
            self._handle_command(message, now)

    def _is_for_us(self, command: Any) -> bool:
        # Another aircraft on the same network broadcasts for its own camera.
        system = command.target_system or command.get_srcSystem()
        return system == self._system and command.target_component in (0, self._mav.srcComponent)

    def _handle_command(self, message: Any, now: float) -> None:
        dialect = self._dialect
        if message.command == dialect.MAV_CMD_REQUEST_MESSAGE:
            answer = self._answers.get(message.param1)
        else:
            answer = self._older_requests.get(message.command)
        result = dialect.MAV_RESULT_ACCEPTED if answer else self._obey(message, now)
        # What is sent to all may be for another component.
        if result != dialect.MAV_RESULT_UNSUPPORTED or message.target_component:
            sender = message.get_srcSystem(), message.get_srcComponent()
            self._mav.command_ack_send(message.command, result, 0, 0, *sender)
        if answer:
            answer(now)

    def _obey(self, message: Any, now: float) -> int:
        """Carry out a command, if it is one that this camera knows. Gives its MAV_RESULT."""
        dialect = self._dialect
        schedule = self._schedule
        match message.command:
            case dialect.MAV_CMD_VIDEO_START_CAPTURE:
                schedule.start("video", now)
            case dialect.MAV_CMD_VIDEO_STOP_CAPTURE:
                schedule.stop("video", now)
            case dialect.MAV_CMD_IMAGE_START_CAPTURE if message.param3 == 1:
                return self._trigger(now)
            case dialect.MAV_CMD_IMAGE_START_CAPTURE:
                seconds = message.param2 * message.param3  # an interval, and a count or 0
                self._picture_seconds = message.param2
                schedule.start("pictures", now, seconds if seconds > 0 else math.inf)
            case dialect.MAV_CMD_IMAGE_STOP_CAPTURE:
                schedule.stop("pictures", now)
            case dialect.MAV_CMD_DO_SET_CAM_TRIGG_DIST if message.param1 > 0:
                schedule.start("distance", now)
            case dialect.MAV_CMD_DO_SET_CAM_TRIGG_DIST:
                if message.param1 == 0:  # -1 leaves it as it is
                    schedule.stop("distance", now)
            case dialect.MAV_CMD_DO_DIGICAM_CONTROL:
                if (message.x if message.get_type() == "COMMAND_INT" else message.param5) == 1:
                    return self._trigger(now)
            case dialect.MAV_CMD_SET_CAMERA_MODE if message.param2 in (0, 1, 2):
                self._mode = int(message.param2)
            case dialect.MAV_CMD_SET_MESSAGE_INTERVAL if (
                message.param1 == dialect.MAVLINK_MSG_ID_CAMERA_CAPTURE_STATUS
            ):
                seconds = message.param2 / 1e6 or _USUAL_STATUS_SECONDS  # below 0 is never
                wanted = max(seconds, _SHORTEST_STATUS_SECONDS)
                self._status_seconds = wanted if seconds > 0 else math.inf
            case _:
                return dialect.MAV_RESULT_UNSUPPORTED
        return dialect.MAV_RESULT_ACCEPTED

    def _trigger(self, now: float) -> int:
        if self._schedule.trigger(now):
            return self._dialect.MAV_RESULT_ACCEPTED
        return self._dialect.MAV_RESULT_TEMPORARILY_REJECTED

    def _send_information(self, now: float) -> None:
        dialect = self._dialect
        flags = (
            dialect.CAMERA_CAP_FLAGS_CAPTURE_VIDEO
            | dialect.CAMERA_CAP_FLAGS_CAPTURE_IMAGE
            | dialect.CAMERA_CAP_FLAGS_HAS_MODES
            | dialect.CAMERA_CAP_FLAGS_CAN_CAPTURE_IMAGE_IN_VIDEO_MODE
            | dialect.CAMERA_CAP_FLAGS_CAN_CAPTURE_VIDEO_IN_IMAGE_MODE
        )
        names = (name.ljust(_NAME_BYTES, b"\0") for name in (b"edgehsi", b"HSI"))
        optics = math.nan, math.nan, math.nan, 0, 0, 0  # none is known
        self._mav.camera_information_send(uptime_ms(now), *names, 0, *optics, flags, 0, b"")

    def _send_settings(self, now: float) -> None:
        self._mav.camera_settings_send(uptime_ms(now), self._mode, math.nan, math.nan)

    def _send_storage(self, now: float) -> None:
        room = self._room_mib()
        dialect = self._dialect
        state = dialect.STORAGE_STATUS_READY if room[0] else dialect.STORAGE_STATUS_EMPTY
        self._mav.storage_information_send(uptime_ms(now), 1, 1, state, *room, 0, 0)

    def _capture_status(self, now: float) -> tuple[int, int, float]:
        """The pictures' status, the video's, and its seconds. All but a time lapse is video."""
        reasons, seconds = self._schedule.state(now)
        video = bool(reasons - {"pictures"})
        pictures = _TIME_LAPSE if "pictures" in reasons else 0
        return pictures, int(video), seconds if video else 0

    def _send_capture_status(self, now: float) -> None:
        pictures, video, seconds = self._capture_status(now)
        self._status_sent = pictures, video
        self._status_sent_at = now
        self._mav.camera_capture_status_send(
            time_boot_ms=uptime_ms(now),
            image_status=pictures,
            video_status=video,
            image_interval=self._picture_seconds if pictures else 0,
            recording_time_ms=uptime_ms(seconds),
            available_capacity=self._room_mib()[2],
        )

    def _room_mib(self) -> list[float]:
        """The disk's total, used and free space."""
        try:
            return [size / _MIB for size in shutil.disk_usage(self._folder)]
        except OSError:
            return [0, 0, 0]
