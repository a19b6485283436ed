"""Steps of the wall clock in a line log, as a board with no clock battery makes in flight."""

from dataclasses import dataclass

import numpy as np

from edgehsi.formats.mavlink_poses import MOVING_METRES_PER_SECOND
from edgehsi.formats.outputs.line_log import GAP_INTERVALS, GAP_SECONDS
from edgehsi.geo.geometry.projection import metres_between

_BURST_PERIODS = 0.25  # lines closer than this share of a period came together, out of a buffer
_ROWS_AROUND = 256  # the clock is read over this many rows on each side, to see past any delay
_MAX_STEPS = 8  # more are a camera that stops and starts, and no clock being set


@dataclass(frozen=True)
class ClockStep:
    """A jump of the wall clock by so many seconds, just before a row."""

    row: int
    seconds: float


def longest_wait(steps: np.ndarray, period: float) -> float:
    """Seconds between two lines beyond which the camera was silent for far longer than is usual."""
    apart = steps[steps > _BURST_PERIODS * period]
    return max(GAP_SECONDS, GAP_INTERVALS * float(np.median(apart))) if apart.size else np.inf


def came_together(times: np.ndarray, period: float) -> np.ndarray:
    """Whether each line came with the next one, in a burst."""
    return abs(np.diff(times, append=np.inf)) < _BURST_PERIODS * period


def find_steps(
    line: np.ndarray,
    times: np.ndarray,
    period: float,
    position: np.ndarray,
    waited: np.ndarray,
    restart: np.ndarray,
) -> list[ClockStep]:
    """The jumps in a log's times that are the clock's, and not a pause of the camera.

    `waited` is the seconds from each line to its row, and `restart` marks the lines after a gap.
    """
    rows = np.flatnonzero(np.isfinite(times + line))
    rows = rows[~came_together(times[rows], period)]  # of a burst, only the last is timed rightly
    if len(rows) < 2:
        return []
    steps = np.diff(times[rows])
    jumps = steps - np.diff(line[rows]) * period
    suspects = np.flatnonzero((steps < -GAP_SECONDS) | (jumps > longest_wait(steps, period)))
    # The period to many digits, since it is multiplied by hundreds of rows.
    lines = np.delete(np.diff(line[rows]), suspects).sum()
    period = np.delete(steps, suspects).sum() / lines if lines > 0 else period
    bounds = np.concatenate([[0], suspects + 1, [len(rows)]])
    found = []
    for start, at, stop in zip(bounds, bounds[1:], bounds[2:], strict=False):
        before = rows[max(start, at - _ROWS_AROUND) : at]
        after = rows[at : min(stop, at + _ROWS_AROUND)]
        # The least delayed line on each side shows the clock.
        clock_before = (times[before] - line[before] * period).min()
        clock_after = (times[after] - line[after] * period).min()
        seconds = float(clock_after - clock_before)
        if abs(seconds) < GAP_SECONDS:
            continue
        travelled = _seconds_travelled(times, position, before, after[0])
        if seconds < 0:
            is_pause = False  # only a clock goes back
        elif travelled is not None:
            is_pause = travelled > seconds / 2
        else:
            # Rows wait for the lines after them, so a pause shows in their latency.
            stalled = waited[before[-1]] > seconds / 2
            restarted = bool(restart[before[-1] + 1 : after[0] + 1].any())
            is_pause = restarted or stalled or _catches_up(times[after], period)
        if not is_pause:
            found.append(ClockStep(int(before[-1]) + 1, seconds))
    if len(found) > _MAX_STEPS:
        return [step for step in found if step.seconds < 0]
    return found


def _catches_up(times: np.ndarray, period: float) -> bool:
    """Whether all these lines came faster than the camera makes them, out of a buffer."""
    return times[-1] - times[0] < (len(times) - 1) * period / 2


def _seconds_travelled(
    times: np.ndarray, position: np.ndarray, before: np.ndarray, next_row: int
) -> float | None:
    """How long the aircraft took to the next row, at its speed before. None if it was still."""
    first, last = before[0], before[-1]
    came, went = metres_between(position[[first, next_row]], position[last])
    seconds = times[last] - times[first]
    moving = seconds > 0 and came > MOVING_METRES_PER_SECOND * seconds and np.isfinite(went)
    return float(went * seconds / came) if moving else None
