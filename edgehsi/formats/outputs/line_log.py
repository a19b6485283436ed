"""What the writer and the readers of a map's line log agree on."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

POSITION = ("latitude_deg", "longitude_deg", "altitude_m")
ATTITUDE = ("roll_deg", "pitch_deg", "yaw_deg")
POSE_COLUMNS = (*POSITION, "height_m", "position_age_ms", *ATTITUDE, "attitude_age_ms")
# Only a log whose poses are interpolated has this column.
SPAN = "pose_span_ms"
# Older logs lack these. The times are the autopilot's, and the gimbal's angles are the camera's.
BOOT_TIME = "boot_time_s"
UTC_TIME = "utc_time"
ARMED = "armed"
MOUNT = "mount"
GIMBAL = ("gimbal_roll_deg", "gimbal_pitch_deg", "gimbal_yaw_deg")
AUTOPILOT_COLUMNS = (BOOT_TIME, UTC_TIME, ARMED, MOUNT, *GIMBAL)
# What to add to `time` for this computer's clock as it now is. Blank until that clock steps.
CLOCK_STEP = "clock_step_s"

# How the camera is held: by the airframe, straight down, or as its gimbal's messages say.
Mount = Literal["fixed", "nadir", "gimbal"]

GAP_INTERVALS = 3.5  # poses are interpolated across this many usual intervals: two lost messages
GAP_SECONDS = 0.25  # or across this long, if that is more

_START = b"line,counter,time,"


def is_line_log(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return file.read(len(_START)) == _START
    return False


def holds_poses(path: Path) -> bool:
    """Whether it is a line log in which any line has a position."""
    if not is_line_log(path):
        return False
    with path.open(encoding="ascii", errors="replace") as file:
        headings = file.readline().split(",")
        if POSITION[0] not in headings:
            return False
        column = headings.index(POSITION[0])
        rows = (row.split(",") for row in file)
        return any(len(cells) > column and cells[column].strip() for cells in rows)
