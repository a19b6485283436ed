"""The aircraft's position and attitude: for each line, or over time, and interpolating them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.outputs.line_log import GAP_INTERVALS, GAP_SECONDS

# By a camera's own clock, so many of its periods between two lines mean that one was lost.
_LOST_LINE_PERIODS = 1.75
_SLOWEST_GAPS = 4  # steps longer than this many GAP_SECONDS are a failing link, not a slow rate
_LINES_AT_ONCE = 2**16  # bounds the memory for interpolating


@dataclass(frozen=True, eq=False)
class LinePoses:
    """The aircraft's position and attitude at each scan line, with NaN where not known.

    Attributes:
        position: (lines, 3) latitude and longitude on WGS 84 in degrees, and altitude in metres.
        attitude: (lines, 3) degrees of roll (right wing down), pitch (nose up), yaw (true north).
        joined: (lines,) whether it follows the row before, with no uncounted lines between.
        period: Seconds from one line to the next.
        take_off: The altitude of the place of take-off.
        gimbal: (lines, 3) the camera's own attitude, unless it is fixed to the airframe.
        interval: The usual seconds between the readings that the attitudes come from.
    """

    position: np.ndarray
    attitude: np.ndarray
    joined: np.ndarray
    period: float | None = None
    take_off: float | None = None
    gimbal: np.ndarray | None = None
    interval: float | None = None

    def __len__(self) -> int:
        return len(self.joined)

    def __getitem__(self, lines: slice | np.ndarray) -> "LinePoses":
        return replace(
            self,
            position=self.position[lines],
            attitude=self.attitude[lines],
            joined=self.joined[lines],
            gimbal=None if self.gimbal is None else self.gimbal[lines],
        )

    @property
    def camera_attitude(self) -> np.ndarray:
        """(lines, 3) as `attitude`, before the boresight. 0, 0 looks straight down."""
        return self.attitude if self.gimbal is None else self.gimbal

    @property
    def known(self) -> np.ndarray:
        angles = self.attitude.sum(axis=1) + self.camera_attitude.sum(axis=1)
        return np.isfinite(self.position.sum(axis=1) + angles)


def unknown_poses(lines: int) -> LinePoses:
    position, attitude = np.full((2, lines, 3), np.nan)
    return LinePoses(position, attitude, np.zeros(lines, bool))


def concatenate_poses(parts: Sequence[LinePoses]) -> LinePoses:
    names = ("position", "attitude", "joined")
    position, attitude, joined = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
    gimbals = [part.gimbal for part in parts if part.gimbal is not None]
    gimbal = np.concatenate(gimbals) if len(gimbals) == len(parts) else None
    return replace(parts[0], position=position, attitude=attitude, joined=joined, gimbal=gimbal)


def take_off_altitude(altitude: np.ndarray, height: np.ndarray, armed: np.ndarray) -> float | None:
    """From readings of the altitude, the height above home, and 1, 0 or NaN for being armed.

    An autopilot sets its home again on arming, and the altitude may have drifted by metres until
    then. Where the arming was not logged, the higher half of the flight is surely after it.
    """
    known = np.isfinite(altitude + height)
    if not known.any():
        return None
    flying = known & (armed == 1)
    if not flying.any():
        flying = known & (abs(height) >= abs(height[known]).max() / 2)
    return float(np.median(altitude[flying] - height[flying]))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A navigation file's poses over time, from which the poses of lines are interpolated."""

    source: Path
    times: np.ndarray
    position: np.ndarray
    attitude: np.ndarray
    take_off: float | None = None
    gimbal: np.ndarray | None = None
    interval: float | None = None  # between attitudes, where rows repeat them

    def covers(self, times: np.ndarray) -> np.ndarray:
        """Whether each of those times lies between its first and its last."""
        return (np.nanmin(self.times) <= times) & (times <= np.nanmax(self.times))

    def at(self, times: np.ndarray, offset: float) -> LinePoses:
        """The poses of lines at those times, which are on the track's clock."""
        position = positions_at(times + offset, self.times, self.position, GAP_SECONDS)
        attitude = attitudes_at(times + offset, self.times, self.attitude, GAP_SECONDS)
        if not self.covers(times + offset).any():
            first, last = (bound(self.times) for bound in (np.nanmin, np.nanmax))
            raise InputError(
                f"{self.source}: runs from {first:.1f} to {last:.1f} s, and the lines from "
                f"{np.nanmin(times) + offset:.1f} to {np.nanmax(times) + offset:.1f} s. Is it of "
                "another flight? If it is on another clock, give the difference as --time-offset."
            )
        period = usual_step(times)
        joined = np.diff(times, prepend=np.nan) < _LOST_LINE_PERIODS * (period or np.inf)
        gimbal = self.gimbal
        if gimbal is not None:
            gimbal = attitudes_at(times + offset, self.times, gimbal, GAP_SECONDS)
        read = np.sort(self.times[np.isfinite(self.times + self.attitude[:, 0])])
        first, last = np.searchsorted(read, (np.nanmin(times) + offset, np.nanmax(times) + offset))
        interval = self.interval or usual_step(read[max(0, first - 1) : last + 1])
        return LinePoses(position, attitude, joined, period, self.take_off, gimbal, interval)


def usual_step(values: np.ndarray) -> float | None:
    """The median of the steps up from each value to the next."""
    steps = np.diff(values)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


def positions_at(wanted: np.ndarray, keys: np.ndarray, rows: np.ndarray, gap: float) -> np.ndarray:
    """Interpolate. A position of 0, 0 means no fix."""
    fixed = rows[:, :2].any(axis=1) & (abs(rows[:, 0]) <= 90) & (abs(rows[:, 1]) <= 360)
    return _interpolated(wanted, np.where(fixed, keys, np.nan), rows, gap, circular=[1])


def attitudes_at(wanted: np.ndarray, keys: np.ndarray, rows: np.ndarray, gap: float) -> np.ndarray:
    return _interpolated(wanted, keys, rows, gap, circular=[0, 2])


def _interpolated(
    wanted: np.ndarray, keys: np.ndarray, rows: np.ndarray, gap: float, circular: list[int]
) -> np.ndarray:
    """NaN in a gap longer than `gap` and than a few steps, and over a step beyond the ends."""
    used = np.flatnonzero(np.isfinite(keys + rows.sum(axis=1)))
    keys = keys[used]
    if not (np.diff(keys) > 0).all():
        keys, first = np.unique(keys, return_index=True)
        used = used[first]
    if len(keys) < 2:
        return np.where(np.isin(wanted, keys)[:, None], rows[used].sum(axis=0), np.nan)
    bridged = _bridged(keys, gap)
    result = np.empty((len(wanted), rows.shape[1]))
    for start in range(0, len(wanted), _LINES_AT_ONCE):
        some = wanted[start : start + _LINES_AT_ONCE]
        part = result[start : start + _LINES_AT_ONCE]
        before = (np.searchsorted(keys, some, "right") - 1).clip(0, len(keys) - 2)
        span = keys[before + 1] - keys[before]
        part[:] = rows[used[before]]
        change = rows[used[before + 1]] - part
        change[:, circular] = wrapped(change[:, circular])
        share = (some - keys[before]) / span
        part += change * share[:, None]
        is_within_a_step = abs(share - 0.5) <= 1.5
        is_on_a_key = (share == 0) | (share == 1)
        part[~((bridged[before] & is_within_a_step) | is_on_a_key)] = np.nan
        part[:, circular] = wrapped(part[:, circular])
    return result


def _bridged(keys: np.ndarray, gap: float) -> np.ndarray:
    """Whether each step is short: beside the usual one, or beside both of its neighbours.

    A ground station may change the rate of its messages in flight.
    """
    spans = np.diff(keys)
    nearby = np.minimum(np.roll(spans, 1), np.roll(spans, -1)).clip(0, _SLOWEST_GAPS * gap)
    return spans <= np.maximum(gap, GAP_INTERVALS * np.maximum(nearby, np.median(spans)))


def wrapped(degrees: np.ndarray) -> np.ndarray:
    """Angles brought into the range from -180 to 180 degrees."""
    return (degrees + 180) % 360 - 180
