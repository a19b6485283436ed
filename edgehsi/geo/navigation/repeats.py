"""Readings that repeat: held between two fixes, or frozen after GPS was lost."""

from dataclasses import dataclass

import numpy as np

from edgehsi.formats.mavlink_poses import MOVING_METRES_PER_SECOND
from edgehsi.formats.outputs.line_log import GAP_INTERVALS
from edgehsi.geo.geometry.projection import metres_between
from edgehsi.geo.navigation.poses import wrapped

_LONGEST_HOLD_SECONDS = 1.5  # receivers give a fix at least once a second
_MIN_RUNS = 3  # fewer different readings are no habit of holding
_MAX_CHANGE_RATIO = 20  # a change this many times the usual one is a jump, and is left as one
_MAX_TURN_DEGREES = 45  # a larger change of attitude is another pass
_MAX_CLIMB_METRES = 30  # and a larger one of altitude, between two readings, is a glitch
_APPROACH_SECONDS = 0.3  # the speed before a stop is measured over this
_JUMP_METRES = 2.0  # a position that leaves a standstill by this much has jumped,
_JUMP_METRES_PER_SECOND = 30  # if it also does so faster than this
_STILL_IN_AIR_SECONDS = 5.0  # no aircraft hovers to the centimetre for so long


@dataclass(frozen=True, eq=False)
class _Runs:
    """Runs of equal readings. `rows` are in time order; `first` and `last` index them."""

    rows: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, seconds: np.ndarray, values: np.ndarray) -> "_Runs | None":
        """None if nothing repeats."""
        rows = np.flatnonzero(np.isfinite(seconds + values.sum(axis=1)))
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        changed = np.zeros(len(rows), bool)
        for column in values.T:
            changed |= np.diff(column[rows], prepend=np.nan) != 0
        if changed.all():
            return None
        first = np.flatnonzero(changed)
        return cls(rows, first, np.append(first[1:], len(rows)) - 1)


def blank_frozen(seconds: np.ndarray, position: np.ndarray, airborne: np.ndarray | None) -> int:
    """Blank the positions that stay at one place while the aircraft cannot have. Gives how many.

    An aircraft does not stop dead, jump from a standstill, or hang quite still in the air.
    """
    if not (runs := _Runs.of(seconds, position)):
        return 0
    times = seconds[runs.rows]
    lasted = times[runs.last] - times[runs.first]
    # Where every fix is held for seconds, it is the fixes that are few.
    usual = np.median(lasted) if len(lasted) >= _MIN_RUNS else 0
    blanked = 0
    for run in np.flatnonzero(lasted > max(_LONGEST_HOLD_SECONDS, GAP_INTERVALS * usual)):
        first, last = runs.first[run], runs.last[run]
        before = max(0, np.searchsorted(times, times[first] - _APPROACH_SECONDS, "right") - 1)
        before = runs.first[np.searchsorted(runs.first, before, "right") - 1]
        after = min(last + 1, len(times) - 1)
        place = position[runs.rows[first]]
        came, left = metres_between(position[runs.rows[[before, after]]], place)
        stopped_dead = came > MOVING_METRES_PER_SECOND * (times[first] - times[before])
        jumped = left > max(_JUMP_METRES, _JUMP_METRES_PER_SECOND * (times[after] - times[last]))
        hung = airborne is not None and airborne[runs.rows[first]]
        if stopped_dead or jumped or (hung and lasted[run] > _STILL_IN_AIR_SECONDS):
            blanked += last - first
            position[runs.rows[first + 1 : last + 1]] = np.nan
    return int(blanked)


def fill_held_positions(seconds: np.ndarray, position: np.ndarray, rounded: bool) -> float | None:
    """Interpolate between the changes, in place. Gives the seconds between fixes, if held.

    A latitude and a longitude that are `rounded` change at different times.
    """
    parts = (position[:, :1], position[:, 1:2]) if rounded else (position[:, :2],)
    holds = [_fill_held(seconds, part, angles=True) for part in parts]
    _fill_held(seconds, position[:, 2:], angles=False)  # a barometer has a rate of its own
    return min(filter(None, holds), default=None)


def fill_held_attitudes(seconds: np.ndarray, attitude: np.ndarray) -> float | None:
    return _fill_held(seconds, attitude, angles=True)


def _fill_held(seconds: np.ndarray, values: np.ndarray, angles: bool) -> float | None:
    runs = _Runs.of(seconds, values)
    if not runs or len(runs.first) < _MIN_RUNS:
        return None
    began = seconds[runs.rows[runs.first]]
    ended = seconds[runs.rows[runs.last]]
    hold = float(np.median(np.diff(began)))
    if not 0 < hold <= _LONGEST_HOLD_SECONDS:
        return None
    # The table may begin part of the way through a hold.
    began[0] = min(began[0], began[1] - hold)
    rates = np.diff(values[runs.rows[runs.first]], axis=0)
    rates = wrapped(rates) if angles else rates
    sizes = abs(rates).max(axis=1)
    spans = np.diff(began)
    most = _MAX_TURN_DEGREES if angles else _MAX_CLIMB_METRES
    largest = min(_MAX_CHANGE_RATIO * np.median(sizes), most)
    bridged = (spans > 0) & (spans <= GAP_INTERVALS * hold) & (sizes <= largest)
    rates /= np.where(bridged, spans, np.inf)[:, None]
    # A short run with no fix soon after it goes on as the one before did.
    rates = np.vstack([rates, np.zeros_like(rates[:1])])
    loose = np.flatnonzero(~np.append(bridged, False) & (ended - began <= hold))
    rates[loose[loose > 0]] = rates[loose[loose > 0] - 1]
    lengths = runs.last - runs.first + 1
    elapsed = seconds[runs.rows] - np.repeat(began, lengths)
    for column, rate in zip(values.T, rates.T, strict=True):
        column[runs.rows] += np.repeat(rate, lengths) * elapsed
    return hold if np.median(lengths) > 1 else None
