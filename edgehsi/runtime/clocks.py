"""Other clocks, set against our monotonic one: a device's, and the wall's."""

import time
from collections import deque

from edgehsi.events import EventKind, Severity

# Two crystals drift apart by about a millisecond in this time.
_WINDOW_SECONDS = 20.0
_STEP_SECONDS = 0.05  # a smaller error is slewed away, which moves both of our clocks alike


class Clock:
    """Converts another device's time stamps to our monotonic clock.

    A message arrives some time after its stamp, so the promptest recent one gives the offset.
    What remains is the link's least delay, which is constant.
    """

    def __init__(self) -> None:
        self._promptest: deque[tuple[float, float]] = deque()
        self.offset = 0.0

    def hear(self, stamp: float, arrived: float) -> float:
        """Take a stamp and its arrival, in seconds. Gives the stamp on our clock."""
        recent, offset = self._promptest, arrived - stamp
        while recent and recent[-1][1] >= offset:
            recent.pop()
        recent.append((arrived, offset))
        while recent[0][0] < arrived - _WINDOW_SECONDS:
            recent.popleft()
        self.offset = recent[0][1]
        return stamp + self.offset


class ClockEvent(EventKind):
    """What can go wrong with this computer's clock."""

    STEPPED = Severity.WARNING, "Our clock stepped. The map is not harmed"


class WallClock:
    """Unix time that never steps, though a board with no clock battery sets its own in flight.

    Attributes:
        offset: What to add to a monotonic time. It stays as it was at the start.
    """

    def __init__(self) -> None:
        self.offset = self._system_offset = _wall_offset()

    def check(self) -> float:
        """Report any new step of the system's clock, and give all its steps' sum in seconds."""
        offset = _wall_offset()
        if abs(step := offset - self._system_offset) > _STEP_SECONDS:
            self._system_offset = offset
            ClockEvent.STEPPED.report(
                f"this computer's clock stepped by {step:+,.3f} s. The line log's 'time' stays on "
                f"the clock that the map began with: add {offset - self.offset:+.3f} s for the new."
            )
        return self._system_offset - self.offset


def _wall_offset() -> float:
    while True:
        before, wall, after = time.monotonic(), time.time(), time.monotonic()
        if after - before < _STEP_SECONDS / 10:  # or this thread was put aside between them
            return wall - after
