"""The aircraft's position and attitude: for each line, or over time, and interpolating them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.outputs.line_log import GAP_INTERVALS, GAP_SECONDS

# By a camera's own clock, so many of its periods between two lines mean that one was lost.
_LOST_LINE_PERIODS = 1.75


@dataclass(frozen=True, eq=False)
class LinePoses:
    """The aircraft's position and attitude at each scan line, with NaN where not known.

    Attributes:
        position: (lines, 3) latitude and longitude on WGS 84 in degrees, and altitude in metres.
        attitude: (lines, 3) degrees of roll (right wing down), pitch (nose up), yaw (true north).
        joined: (lines,) whether it follows the row before, with no uncounted lines between.
        period: Seconds from one line to the next.
        take_off: The altitude of the place of take-off.
    """

    position: np.ndarray
    attitude: np.ndarray
    joined: np.ndarray
    period: float | None = None
    take_off: float | None = None

    def __len__(self) -> int:
        return len(self.joined)

    def __getitem__(self, lines: slice | np.ndarray) -> "LinePoses":
        arrays = self.position[lines], self.attitude[lines], self.joined[lines]
        return LinePoses(*arrays, self.period, self.take_off)

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.position.sum(axis=1) + self.attitude.sum(axis=1))


def concatenate_poses(parts: Sequence[LinePoses]) -> LinePoses:
    names = ("position", "attitude", "joined")
    position, attitude, joined = (np.concatenate([getattr(p, n) for p in parts]) for n in names)
    return LinePoses(position, attitude, joined, parts[0].period, parts[0].take_off)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A navigation file's poses over time, from which the poses of lines are interpolated."""

    source: Path
    times: np.ndarray
    position: np.ndarray
    attitude: np.ndarray
    take_off: float | None = None

    def at(self, times: np.ndarray, offset: float) -> LinePoses:
        """The poses of lines at those times, which are on the track's clock."""
        position = positions_at(times + offset, self.times, self.position, GAP_SECONDS)
        attitude = attitudes_at(times + offset, self.times, self.attitude, GAP_SECONDS)
        first, last = (bound(self.times) for bound in (np.nanmin, np.nanmax))
        if not ((first <= times + offset) & (times + offset <= last)).any():
            raise InputError(
                f"{self.source}: runs from {first:.1f} to {last:.1f} s, and the lines from "
                f"{np.nanmin(times) + offset:.1f} to {np.nanmax(times) + offset:.1f} s. Is it of "
                "another flight? If it is on another clock, give the difference as --time-offset."
            )
        period = usual_step(times)
        joined = np.diff(times, prepend=np.nan) < _LOST_LINE_PERIODS * (period or np.inf)
        return LinePoses(position, attitude, joined, period, self.take_off)


def usual_step(values: np.ndarray) -> float | None:
    """The median of the steps up from each value to the next."""
    steps = np.diff(values)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else None


def positions_at(wanted: np.ndarray, keys: np.ndarray, rows: np.ndarray, gap: float) -> np.ndarray:
    """Interpolate. A position of 0, 0 means no fix."""
    fixed = rows[:, :2].any(axis=1) & (abs(rows[:, 0]) <= 90) & (abs(rows[:, 1]) <= 360)
    return _interpolated(wanted, keys[fixed], rows[fixed], gap, circular=[1])


def attitudes_at(wanted: np.ndarray, keys: np.ndarray, rows: np.ndarray, gap: float) -> np.ndarray:
    return _interpolated(wanted, keys, rows, gap, circular=[0, 2])


def _interpolated(
    wanted: np.ndarray, keys: np.ndarray, rows: np.ndarray, gap: float, circular: list[int]
) -> np.ndarray:
    """NaN in a gap longer than `gap` and than a few steps, and over a step beyond the ends."""
    whole = np.isfinite(keys + rows.sum(axis=1))
    keys, first = np.unique(keys[whole], return_index=True)
    rows = rows[whole][first]
    if len(keys) < 2:
        return np.where(np.isin(wanted, keys)[:, None], rows.sum(axis=0), np.nan)
    before = (np.searchsorted(keys, wanted, "right") - 1).clip(0, len(keys) - 2)
    span, change = np.diff(keys)[before], np.diff(rows, axis=0)[before]
    change[:, circular] = wrapped(change[:, circular])
    share = (wanted - keys[before]) / span
    result = rows[before] + change * share[:, None]
    bridged = span <= max(gap, GAP_INTERVALS * (usual_step(keys) or 0))
    result[~(bridged & (abs(share - 0.5) <= 1.5) | (share == 0) | (share == 1))] = np.nan
    result[:, circular] = wrapped(result[:, circular])
    return result


def wrapped(degrees: np.ndarray) -> np.ndarray:
    """Angles brought into the range from -180 to 180 degrees."""
    return (degrees + 180) % 360 - 180
