"""The per-line CSV log."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from edgehsi.formats.growing import AppendOnlyFile
from edgehsi.runtime.rows import LOST, Classified, Flag

POSE_COLUMNS = (
    "latitude_deg",
    "longitude_deg",
    "altitude_m",
    "height_m",
    "position_age_ms",
    "roll_deg",
    "pitch_deg",
    "yaw_deg",
    "attitude_age_ms",
)

_FLAG_NAMES = {0: "", **{int(flag): str(flag.name).lower() for flag in Flag}}


class LineLog:
    """A row for every line, lost ones too. `pose` gives the pose columns at a monotonic time."""

    def __init__(self, path: Path, pose: Callable[[float], str] | None) -> None:
        self._pose = pose
        self._file, self._size = AppendOnlyFile(path), 0
        columns = ["line", "counter", "time", "flags", "latency_ms", "bad_pixels"]
        self._pending = (
            ",".join([*columns, *(POSE_COLUMNS if pose else ()), "unknown_pixels"]) + "\n"
        )

    def write(self, rows: Classified) -> None:
        # The wall clock is read afresh, since a GPS fix can step it in mid-flight.
        now, wall = time.monotonic(), time.time()
        columns = (rows.counters, rows.timestamps, rows.flags, rows.bad_pixels, rows.unknown_pixels)
        text, lost = [self._pending], int(LOST)
        entries = zip(*(column.tolist() for column in columns), strict=True)
        for line, (counter, arrived, flags, bad, unknown) in enumerate(entries, rows.first_line):
            age, flag, when, latency = now - arrived, _FLAG_NAMES[flags], "", ""
            if math.isnan(age):
                flag = flag or "backlog"
            else:
                when, latency = f"{wall - age:.4f}", "" if flags & lost else f"{1000 * age:.2f}"
            pose = f",{self._pose(arrived)}" if self._pose else ""
            text.append(f"{line},{counter},{when},{flag},{latency},{bad}{pose},{unknown}\n")
        data = "".join(text).encode()
        self._file.append(data)
        self._pending, self._size = "", self._size + len(data)

    def sync(self) -> None:
        self._file.sync()

    def close(self) -> None:
        try:
            self.sync()
        finally:
            self._file.close(self._size)
