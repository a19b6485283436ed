"""The aircraft's recent poses, and the warning that none is coming."""

import bisect
import logging
import math
import time
from typing import Any

log = logging.getLogger(__name__)

_AUTOPILOT = 1
_POSES_KEPT = 2048
_SILENT_SECONDS = 5.0


class _History:
    """Recent readings as CSV cells, by the monotonic time at which they came."""

    def __init__(self, columns: int) -> None:
        self._readings: list[tuple[float, str | None]] = []
        self._blank = "," * columns
        self.heard_at = -math.inf

    def add(self, cells: str | None) -> None:
        """None is a reading which says that nothing is known."""
        if len(self._readings) > 2 * _POSES_KEPT:
            self._readings = self._readings[-_POSES_KEPT:]
        self._readings.append((time.monotonic(), cells))
        if cells:
            self.heard_at = time.monotonic()

    def at(self, moment: float) -> str:
        """The last reading before that moment, and its age in milliseconds."""
        readings = self._readings
        index = bisect.bisect(readings, moment, key=lambda reading: reading[0])
        if math.isnan(moment) or not index or not readings[index - 1][1]:
            return self._blank
        received, cells = readings[index - 1]
        return f"{cells},{1000 * (moment - received):.0f}"


class Poses:
    """What one aircraft's autopilot has said."""

    def __init__(self, system: int) -> None:
        self._system, self._systems_heard = system, set[int]()
        self._position, self._attitude = _History(4), _History(3)
        self._began, self._no_fix = time.monotonic(), False
        self.lost = False

    def hear(self, message: Any) -> None:
        if message.get_type() == "BAD_DATA":
            return
        self._systems_heard.add(message.get_srcSystem())
        if (message.get_srcSystem(), message.get_srcComponent()) != (self._system, _AUTOPILOT):
            return  # a gimbal has a pose too
        if message.get_type() == "GLOBAL_POSITION_INT":
            self._no_fix = not (message.lat or message.lon)
            cells = (
                f"{message.lat / 1e7:.7f},{message.lon / 1e7:.7f},"
                f"{message.alt / 1e3:.3f},{message.relative_alt / 1e3:.3f}"
            )
            self._position.add(None if self._no_fix else cells)
        elif message.get_type() == "ATTITUDE":
            angles = (message.roll, message.pitch, message.yaw)
            self._attitude.add(",".join(f"{math.degrees(angle):.3f}" for angle in angles))

    def at(self, moment: float) -> str:
        """The log's pose columns, as last heard before that monotonic time."""
        return f"{self._position.at(moment)},{self._attitude.at(moment)}"

    @property
    def heard_at(self) -> float:
        """The last time by which both a position and an attitude had come."""
        return min(self._position.heard_at, self._attitude.heard_at)

    def why_none(self) -> str:
        """The cause of there being no pose, and its remedy."""
        others = ", ".join(map(str, sorted(self._systems_heard)))
        if self._no_fix:
            return f"system {self._system} has no GPS fix. Wait for one."
        if not self._systems_heard:
            return "no system was heard. Check the address, the cable and the baud rate."
        if self._system not in self._systems_heard:
            return f"heard system {others}, and not {self._system}. Set 'mavlink_system'."
        return f"heard system {others}. Have it send GLOBAL_POSITION_INT and ATTITUDE on this port."

    def check(self) -> None:
        """Warn when the pose has been missing for some seconds, and say when it is back."""
        silence = time.monotonic() - max(self.heard_at, self._began)
        if silence > _SILENT_SECONDS and not self.lost:
            log.warning("no pose for %.0f s: %s", silence, self.why_none())
        elif silence <= _SILENT_SECONDS and self.lost:
            log.warning("the pose is back.")
        self.lost = silence > _SILENT_SECONDS
        if time.monotonic() - self.heard_at < 1:  # a later warning names only what is heard then
            self._systems_heard.clear()
