"""The aircraft's pose at any recent moment, and the warning that none is coming."""

import bisect
import itertools
import math
import statistics
import threading
import time
from typing import Any

from edgehsi.events import Cause, EventKind, Severity
from edgehsi.formats.outputs.line_log import GAP_INTERVALS, GAP_SECONDS
from edgehsi.runtime.clocks import Clock

AUTOPILOT = 1  # its MAVLink component
_POSES_KEPT = 4096  # over a minute at 50 Hz, for lines that wait behind a slow disk
_INTERVALS_JUDGED = 16  # their median is the rate, and is not moved by a lost message
_SILENT_SECONDS = 5.0  # an autopilot answers a request for poses well within it
_LONGEST_GAP_SECONDS = 2.5  # at 1 Hz, one message may be lost
_LATEST_SECONDS = 0.5  # a message that is later than this is given up
_REBOOT_SECONDS = 2.0  # a stamp that goes back further is no late message


class TelemetryEvent(EventKind):
    """What can go wrong with the autopilot's link and its poses."""

    LINK_DOWN = Severity.WARNING, "MAVLink was down. Check the cable"
    LINK_BACK = Severity.NOTICE, "MAVLink is back"
    NO_POSE = Severity.CRITICAL, "No pose: {cause}"
    POSE_BACK = Severity.NOTICE, "The pose is back"


class _History:
    """Recent readings of one message, by the autopilot's clock.

    `cells` formats a reading. Its values at `circular` are degrees that wrap.
    """

    def __init__(self, cells: str, circular: tuple[int, ...]) -> None:
        self._cells, self._circular = cells, circular
        self.blank = "," * cells.count("{")
        self.stamps: list[float] = []
        self._readings: list[tuple[float, ...] | None] = []
        self.heard_at, self.interval = -math.inf, math.inf

    def clear(self) -> None:
        self.stamps, self._readings = [], []

    def add(self, stamp: float, reading: tuple[float, ...] | None, arrived: float) -> None:
        """None is a reading which says that nothing is known."""
        if len(self.stamps) > 2 * _POSES_KEPT:
            del self.stamps[:_POSES_KEPT], self._readings[:_POSES_KEPT]
        place = bisect.bisect(self.stamps, stamp)
        if not place or self.stamps[place - 1] < stamp:  # a router may repeat a message
            self.stamps.insert(place, stamp)
            self._readings.insert(place, reading)
        if len(recent := self.stamps[-_INTERVALS_JUDGED:]) > 1:
            self.interval = statistics.median(b - a for a, b in itertools.pairwise(recent))
        if reading:
            self.heard_at = arrived

    @property
    def _longest_gap(self) -> float:
        return min(max(GAP_INTERVALS * self.interval, GAP_SECONDS), _LONGEST_GAP_SECONDS)

    def awaits(self, moment: float, now: float) -> bool:
        """Whether the reading that follows that moment may yet come."""
        last = self.stamps[-1] if self.stamps else -math.inf
        return last <= moment and now < last + self._longest_gap + _LATEST_SECONDS

    def at(self, moment: float) -> tuple[str, float]:
        """The reading's cells with the age of the last message, and the time between the two."""
        after = bisect.bisect(self.stamps, moment)
        if not 0 < after < len(self.stamps):
            return self.blank, math.nan
        first, second = self._readings[after - 1 : after + 1]
        age, span = moment - self.stamps[after - 1], self.stamps[after] - self.stamps[after - 1]
        if not (first and second) or span > self._longest_gap:
            return self.blank, math.nan
        values = [a + (b - a) * age / span for a, b in zip(first, second, strict=True)]
        for n in self._circular:
            turned = math.remainder(second[n] - first[n], 360)
            values[n] = math.remainder(first[n] + turned * age / span, 360)
        return f"{self._cells.format(*values)},{1000 * age:.0f}", span


class PoseHistory:
    """The aircraft's recent positions and attitudes. One thread may hear while others ask."""

    def __init__(self, system: int) -> None:
        self._system, self._systems_heard = system, set[int]()
        self._position = _History("{:.8f},{:.8f},{:.3f},{:.3f}", circular=(1,))
        self._attitude = _History("{:.3f},{:.3f},{:.3f}", circular=(0, 2))
        self._clock, self._lock = Clock(), threading.Lock()
        self._began, self._no_fix = time.monotonic(), False
        self.lost = False

    def hear(self, message: Any, arrived: float) -> None:
        if message.get_type() == "BAD_DATA":
            return
        self._systems_heard.add(message.get_srcSystem())
        if (message.get_srcSystem(), message.get_srcComponent()) != (self._system, AUTOPILOT):
            return  # a gimbal has a pose too
        if message.get_type() == "GLOBAL_POSITION_INT":
            self._no_fix = not (message.lat or message.lon)
            place = message.lat / 1e7, message.lon / 1e7, message.alt / 1e3
            reading = None if self._no_fix else (*place, message.relative_alt / 1e3)
            self._add(self._position, message.time_boot_ms, reading, arrived)
        elif message.get_type() == "ATTITUDE":
            angles = tuple(map(math.degrees, (message.roll, message.pitch, message.yaw)))
            known = math.isfinite(sum(angles))
            self._add(self._attitude, message.time_boot_ms, angles if known else None, arrived)

    def _add(
        self, history: _History, boot_ms: int, reading: tuple[float, ...] | None, arrived: float
    ) -> None:
        with self._lock:
            # A sender that never sets its stamp is timed by arrival.
            stamp = boot_ms / 1000 if boot_ms else arrived
            if history.stamps and stamp < history.stamps[-1] - _REBOOT_SECONDS:
                self._clock = Clock()
                self._position.clear()
                self._attitude.clear()
            self._clock.hear(stamp, arrived)
            history.add(stamp, reading, arrived)

    def awaited(self, moment: float, now: float) -> bool:
        """Whether the pose at that monotonic time needs a message that may yet come."""
        with self._lock:
            moment, now = moment - self._clock.offset, now - self._clock.offset
            return self._position.awaits(moment, now) or self._attitude.awaits(moment, now)

    def at(self, moment: float) -> tuple[str, str]:
        """The log's pose columns at that monotonic time, and its column of their span."""
        with self._lock:
            position, one = self._position.at(moment - self._clock.offset)
            attitude, other = self._attitude.at(moment - self._clock.offset)
        span = "" if math.isnan(one + other) else f"{1000 * max(one, other):.0f}"
        return f"{position},{attitude}", span

    @property
    def rate(self) -> float:
        """How many poses come in a second, now."""
        interval = max(self._position.interval, self._attitude.interval)
        return 1 / interval if time.monotonic() - self.heard_at < _LONGEST_GAP_SECONDS else 0

    @property
    def heard_at(self) -> float:
        """The last time by which both a position and an attitude had come."""
        return min(self._position.heard_at, self._attitude.heard_at)

    def why_none(self) -> Cause:
        """The reason for there being no pose."""
        others = ", ".join(map(str, sorted(self._systems_heard)))
        if self._no_fix:
            return Cause("no GPS fix. Wait", f"system {self._system} has no GPS fix. Wait for one.")
        if not self._systems_heard:
            long = "no system was heard. Check the address, the cable and the baud rate."
            return Cause("check the cable and baud rate", long)
        if self._system not in self._systems_heard:
            long = f"heard system {others}, and not {self._system}. Set 'mavlink_system'."
            return Cause("set mavlink_system", long)
        long = "Set 'mavlink_pose_rate', or have it send GLOBAL_POSITION_INT and ATTITUDE here."
        return Cause("set mavlink_pose_rate", f"heard system {others}. {long}")

    def check(self) -> None:
        """Warn when the pose has been missing for some seconds, and say when it is back."""
        silence = time.monotonic() - max(self.heard_at, self._began)
        if silence > _SILENT_SECONDS and not self.lost:
            short, long = self.why_none()
            TelemetryEvent.NO_POSE.report(f"no pose for {silence:.0f} s: {long}", cause=short)
        elif silence <= _SILENT_SECONDS and self.lost:
            TelemetryEvent.POSE_BACK.report("the pose is back.")
        self.lost = silence > _SILENT_SECONDS
        if time.monotonic() - self.heard_at < 1:  # a later warning names only what is heard then
            self._systems_heard.clear()
