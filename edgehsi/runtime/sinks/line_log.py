"""The per-line CSV log."""

import math
import threading
import time
from collections import deque
from pathlib import Path

from edgehsi.formats.outputs.growing_raster import AppendOnlyFile
from edgehsi.formats.outputs.line_log import POSE_COLUMNS, SPAN
from edgehsi.runtime.classifier.rows import LOST, Classified, Flag
from edgehsi.runtime.telemetry.poses import PoseHistory

_FLAG_NAMES = {0: "", **{int(flag): str(flag.name).lower() for flag in Flag}}
_LAST_POSE_SECONDS = 1.2  # the last rows wait this long, which is enough for poses at 1 Hz
_POLL_SECONDS = 0.01


class LineLog:
    """Writes the CSV that has a row for every line, lost ones too.

    With `poses`, a row waits here for the message that follows its line, so the map need not.
    """

    def __init__(self, path: Path, poses: PoseHistory | None) -> None:
        self._poses, self._lock = poses, threading.Lock()
        self._file, self._size = AppendOnlyFile(path), 0
        columns = ["line", "counter", "time", "flags", "latency_ms", "bad_pixels"]
        columns += [*POSE_COLUMNS, "unknown_pixels", SPAN] if poses else ["unknown_pixels"]
        self._heading = ",".join(columns) + "\n"
        # Each row's arrival, the cells before its pose, and its unknown pixels.
        self._waiting: deque[tuple[float, str, int]] = deque()

    def write(self, rows: Classified) -> None:
        # The wall clock is read afresh, since a GPS fix can step it in mid-flight.
        now, wall, lost = time.monotonic(), time.time(), int(LOST)
        columns = (rows.counters, rows.timestamps, rows.flags, rows.bad_pixels, rows.unknown_pixels)
        entries = zip(*(column.tolist() for column in columns), strict=True)
        for line, (counter, arrived, flags, bad, unknown) in enumerate(entries, rows.first_line):
            age, flag, when, latency = now - arrived, _FLAG_NAMES[flags], "", ""
            if math.isnan(age):
                flag = flag or "backlog"
            else:
                when, latency = f"{wall - age:.4f}", "" if flags & lost else f"{1000 * age:.2f}"
            cells = f"{line},{counter},{when},{flag},{latency},{bad}"
            self._waiting.append((arrived, cells, unknown))
        self._append(now)

    def _append(self, now: float) -> None:
        """Write the rows whose pose is known by now, or never will be."""
        with self._lock:
            text, poses, waiting = [self._heading], self._poses, self._waiting
            while waiting and not (poses and poses.awaited(waiting[0][0], now)):
                arrived, cells, unknown = waiting.popleft()
                if poses:
                    pose, span = poses.at(arrived)
                    text.append(f"{cells},{pose},{unknown},{span}\n")
                else:
                    text.append(f"{cells},{unknown}\n")
            data = "".join(text).encode()
            self._file.append(data)
            self._heading, self._size = "", self._size + len(data)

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
