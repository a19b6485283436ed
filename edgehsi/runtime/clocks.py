"""Other clocks, set against our monotonic one: a device's, and the wall's."""

import time
from collections import deque

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind

# Two crystals drift apart by about a millisecond in this time.
_WINDOW_SECONDS = 20.0
_STEP_SECONDS = 0.05  # a smaller error is slewed away, which moves both of our clocks alike
_LATEST_SECONDS = 2.0  # a stamp that seems older than this means that the camera's clock was reset
_PACE_ERROR = 0.01  # cameras whose ticks are not as they say are out by 30% or more
_TRIAL_SECONDS = (0.5, 2.0)  # of one trial of the pace: long against jitter, and short of a stall
_TRIALS_TO_PASS = 2  # a stall that ends can make one pass by chance


class Clock:
    """Converts another device's time stamps to our monotonic clock.

    A message arrives some time after its stamp, so the promptest recent one gives the offset.
    What remains is the link's least delay, which is constant.
    """

    def __init__(self) -> None:
        self._promptest: deque[tuple[float, float]] = deque()
        self.offset = 0.0

    def add_stamp(self, stamp: float, arrived: float) -> float:
        """Take a stamp and its arrival, in seconds. Gives the stamp on our clock."""
        recent = self._promptest
        offset = arrived - stamp
        while recent and recent[-1][1] >= offset:
            recent.pop()
        recent.append((arrived, offset))
        while recent[0][0] < arrived - _WINDOW_SECONDS:
            recent.popleft()
        self.offset = recent[0][1]
        return stamp + self.offset


class CameraClock:
    """Gives each frame its time on our clock.

    That is its own stamp, which no stall of this machine moves, once the stamps have been seen to
    run at the pace of our clock. Until then, and on a camera whose stamps never do, it is the
    frame's arrival.
    """

    def __init__(self) -> None:
        self._board = current_board()
        self._start_again()

    def _start_again(self) -> None:
        self._clock = Clock()
        self._trial_began: tuple[float, float] | None = None  # a stamp, and its arrival
        self._trials_passed = 0

    def time_of(self, stamp: float | None, arrived: float) -> float:
        """Both are in seconds. A camera with no clock gives 0 or None."""
        if not stamp:
            return arrived
        when = self._clock.add_stamp(stamp, arrived)
        if self._trials_passed < _TRIALS_TO_PASS:
            self._try_pace(stamp, arrived)
            return arrived
        if arrived - when < _LATEST_SECONDS:
            return when
        self._board.set(
            AlarmKind.CAMERA_CLOCK_JUMPED,
            f"the camera's time stamps fell {arrived - when:,.1f} s behind: its clock was reset, "
            "or this machine stalled. Lines near here may be placed wrongly.",
        )
        self._start_again()
        return arrived

    def _try_pace(self, stamp: float, arrived: float) -> None:
        if self._trial_began is None:
            self._trial_began = stamp, arrived
        first_stamp, began = self._trial_began
        shortest, longest = _TRIAL_SECONDS
        seconds = arrived - began
        if seconds < shortest:
            return
        pace = (stamp - first_stamp) / seconds
        if abs(pace - 1) < _PACE_ERROR:
            self._trial_began = stamp, arrived
            self._trials_passed += 1
            self._board.clear(AlarmKind.CAMERA_CLOCK_UNTRUE)
        elif seconds > longest:
            self._start_again()
            self._board.set(
                AlarmKind.CAMERA_CLOCK_UNTRUE,
                f"the camera's time stamps run at {pace:.3g} times the true pace, so lines are "
                "timed by their arrival. They will be placed less well while this machine is busy.",
                since=began,
            )


class WallClock:
    """Unix time that never steps, though a board with no clock battery sets its own in flight.

    Attributes:
        offset: What to add to a monotonic time. It stays as it was at the start.
    """

    def __init__(self) -> None:
        self.offset = self._system_offset = _wall_offset()
        self._board = current_board()

    def check(self) -> float:
        """Report any new step of the system's clock, and give all its steps' sum in seconds."""
        offset = _wall_offset()
        step = offset - self._system_offset
        if abs(step) > _STEP_SECONDS:
            self._system_offset = offset
            long = (
                f"this computer's clock stepped by {step:+,.3f} s. The line log's 'time' stays on "
                f"the clock that the map began with: add {offset - self.offset:+.3f} s for the new."
            )
            self._board.set(AlarmKind.CLOCK_STEPPED, long, cause=long)
        return self._system_offset - self.offset


def _wall_offset() -> float:
    while True:
        before = time.monotonic()
        wall = time.time()
        after = time.monotonic()
        if after - before < _STEP_SECONDS / 10:  # or this thread was put aside between them
            return wall - after
