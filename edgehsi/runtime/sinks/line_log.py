"""The per-line CSV log."""

import math
import threading
import time
from collections import deque
from pathlib import Path

from edgehsi.formats.outputs.growing_raster import AppendOnlyFile
from edgehsi.formats.outputs.line_log import AUTOPILOT_COLUMNS, CLOCK_STEP, POSE_COLUMNS, SPAN
from edgehsi.runtime.classifier.rows import LOST, Classified, Flag
from edgehsi.runtime.clocks import WallClock
from edgehsi.runtime.telemetry.history import Interpolated
from edgehsi.runtime.telemetry.poses import Pose, PoseHistory

_FLAG_NAMES = {0: "", **{int(flag): str(flag.name).lower() for flag in Flag}}
_LAST_POSE_SECONDS = 1.2  # the last rows wait this long, which is enough for poses at 1 Hz
_POLL_SECONDS = 0.01
_POSITION_CELLS = "{:.8f},{:.8f},{:.3f},{:.3f}"
_ANGLE_CELLS = "{:.3f},{:.3f},{:.3f}"


class LineLog:
    """Writes the CSV that has a row for every line, lost ones too.

    With `poses`, a row waits here for the message that follows its line, so the map need not.
    """

    def __init__(self, path: Path, poses: PoseHistory | None) -> None:
        self._poses = poses
        self._lock = threading.Lock()
        self._file = AppendOnlyFile(path)
        self._size = 0
        columns = ["line", "counter", "time", "flags", "latency_ms", "bad_pixels"]
        if poses:
            columns += [*POSE_COLUMNS, "unknown_pixels", SPAN, *AUTOPILOT_COLUMNS]
        else:
            columns += ["unknown_pixels"]
        self._wall = WallClock()
        self._heading = ",".join([*columns, CLOCK_STEP]) + "\n"
        # Each row's arrival, the cells before its pose, and its unknown pixels.
        self._waiting: deque[tuple[float, str, int]] = deque()

    def write(self, rows: Classified) -> None:
        now = time.monotonic()
        lost = int(LOST)
        columns = (rows.counters, rows.timestamps, rows.flags, rows.bad_pixels, rows.unknown_pixels)
        entries = zip(*(column.tolist() for column in columns), strict=True)
        for line, (counter, arrived, flags, bad, unknown) in enumerate(entries, rows.first_line):
            age = now - arrived
            flag = _FLAG_NAMES[flags]
            when = ""
            latency = ""
            if math.isnan(age):
                flag = flag or "backlog"
            else:
                when = f"{arrived + self._wall.offset:.4f}"
                latency = "" if flags & lost else f"{1000 * age:.2f}"
            cells = f"{line},{counter},{when},{flag},{latency},{bad}"
            self._waiting.append((arrived, cells, unknown))
        self._append(now)

    def _append(self, now: float) -> None:
        """Write the rows whose pose is known by now, or never will be."""
        with self._lock:
            text = [self._heading]
            poses = self._poses
            waiting = self._waiting
            step = f"{seconds:.3f}" if (seconds := self._wall.check()) else ""
            while waiting and not (poses and poses.awaited(waiting[0][0], now)):
                arrived, cells, unknown = waiting.popleft()
                rest = _pose_cells(poses.at(arrived), unknown, poses.mount) if poses else unknown
                text.append(f"{cells},{rest},{step}\n")
            data = "".join(text).encode()
            self._file.append(data)
            self._heading = ""
            self._size += len(data)

    def sync(self) -> None:
        self._append(time.monotonic())
        self._file.sync()

    def close(self) -> None:
        try:
            deadline = time.monotonic() + _LAST_POSE_SECONDS
            while self._waiting and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
                self._append(time.monotonic())
            self._append(math.inf)
            self._file.sync()
        finally:
            self._file.close(self._size)


def _pose_cells(pose: Pose, unknown_pixels: int, mount: str | None) -> str:
    """A row from its first pose column to its last."""
    position = pose.position
    attitude = pose.attitude
    cells = (
        _with_age(_POSITION_CELLS, position),
        _with_age(_ANGLE_CELLS, attitude),
        str(unknown_pixels),
        f"{1000 * max(position.span, attitude.span):.0f}" if position and attitude else "",
        "" if pose.boot_time is None else f"{pose.boot_time:.4f}",
        "" if pose.utc_time is None else f"{pose.utc_time:.4f}",
        "" if pose.armed is None else str(int(pose.armed)),
        mount or "",
        _ANGLE_CELLS.format(*pose.gimbal) if pose.gimbal else ",,",
    )
    return ",".join(cells)


def _with_age(cells: str, found: Interpolated | None) -> str:
    if not found:
        return "," * cells.count("{")
    return f"{cells.format(*found.values)},{1000 * found.age:.0f}"
