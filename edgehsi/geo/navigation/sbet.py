"""Applanix's SBET: records of 17 doubles, timed in seconds of the GPS week."""

from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.geo.poses import Track

_FIELDS = 17
_WEEK = 604_800
_GPS_EPOCH, _LEAP_SECONDS = 315_964_800, 18


def read_sbet(path: Path) -> Track:
    count, rest = divmod(path.stat().st_size, 8 * _FIELDS)
    records = np.fromfile(path, "<f8", 0 if rest else -1).reshape(-1, _FIELDS)
    limits = (2 * _WEEK, np.pi / 2, 2 * np.pi, 1e5)
    if rest or count < 2 or not (abs(records[:, :4]) <= limits).all():
        raise InputError(f"{path}: is not an SBET, or is cut short. Export it again.")
    position = np.column_stack([np.degrees(records[:, 1:3]), records[:, 3]])
    attitude = np.degrees(records[:, 7:10])
    attitude[:, 2] -= np.degrees(records[:, 10])  # the wander angle
    return Track(path, without_rollover(records[:, 0]), position, attitude)


def without_rollover(seconds: np.ndarray) -> np.ndarray:
    """Seconds of the week, counted on past its end."""
    return seconds + _WEEK * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_WEEK / 2)


def on_its_clock(track: Track, times: np.ndarray, unix: bool) -> np.ndarray:
    """Line times, in Unix or GPS seconds, as seconds of the track's week."""
    gps = times - _GPS_EPOCH + _LEAP_SECONDS if unix else times
    return gps - _WEEK * np.round((gps - track.times[0]) / _WEEK)
