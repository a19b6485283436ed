"""Navigation files as instruments write them: Applanix SBET, HySpex text and Resonon .lcf."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.tables import MAX_LONG_ROWS, read_long_table
from edgehsi.geo.navigation.checks import mend_repeats
from edgehsi.geo.navigation.poses import LinePoses, Trajectory

HYSPEX_COLUMNS = ("line", "longitude", "latitude", "altitude", "roll", "pitch", "heading", "time")
_LCF_COLUMNS = ("time", "roll", "pitch", "heading", "longitude", "latitude", "altitude", *"abcd")
_SBET_FIELDS = 17  # doubles in a record
_WEEK_SECONDS = 604_800
_GPS_EPOCH = 315_964_800  # 6 January 1980, in Unix seconds
LEAP_SECONDS = 18  # by which GPS time has led UTC since 2017
_SLACK_SECONDS = 1.0  # an .lcf and its .times do not stop at the same instant
_SLACK_SHARE = 0.05  # of the flight's duration, allowed besides


def read_unnamed(path: Path, names: Sequence[str], needed: int) -> np.ndarray:
    """(rows, needed): the first columns of a file that has no heading."""
    parts = []
    for table in read_long_table(path, names):
        if list(table.columns) != list(names):
            raise InputError(
                f"{path}: does not begin with a row of {len(names)} numbers. Give the file as the "
                "camera's software wrote it."
            )
        parts.append(np.column_stack([table.numbers(name) for name in names[:needed]]))
    rows = np.concatenate(parts)
    if np.isnan(rows).any(axis=1).all():
        raise InputError(f"{path}: no row has {', '.join(names[:needed])}. Check the file.")
    return rows


def read_times(path: Path) -> np.ndarray:
    """Seconds, a row for each line."""
    return read_unnamed(path, ("time",), 1)[:, 0]


def times_beside(path: Path) -> Path | None:
    """x.times or x.bil.times, for a file x.lcf."""
    names = (f"{path.stem}{middle}.times" for middle in ("", ".bil", ".bip", ".bsq", path.suffix))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def read_sbet(path: Path) -> Trajectory:
    """Applanix's SBET, which is timed in seconds of the GPS week."""
    count, rest = divmod(path.stat().st_size, 8 * _SBET_FIELDS)
    if count > MAX_LONG_ROWS:
        raise InputError(
            f"{path}: has over {MAX_LONG_ROWS:,} records, the limit for such a file. Export only "
            "the flight's part of it."
        )
    records = np.fromfile(path, "<f8", 0 if rest else -1).reshape(-1, _SBET_FIELDS)
    limits = (2 * _WEEK_SECONDS, np.pi / 2, 2 * np.pi, 1e5)
    if rest or count < 2 or not (abs(records[:, :4]) <= limits).all():
        raise InputError(f"{path}: is not an SBET, or is cut short. Export it again.")
    position = np.column_stack([np.degrees(records[:, 1:3]), records[:, 3]])
    attitude = np.degrees(records[:, 7:10])
    attitude[:, 2] -= np.degrees(records[:, 10])  # the wander angle
    return Trajectory(path, without_rollover(records[:, 0]), position, attitude)


def without_rollover(seconds: np.ndarray) -> np.ndarray:
    """Seconds of the week, counted on past its end."""
    week_began = np.diff(seconds, prepend=seconds[0]) < -_WEEK_SECONDS / 2
    return seconds + _WEEK_SECONDS * np.cumsum(week_began)


def unix_seconds(week: int, seconds: float) -> float:
    """UTC, for a GPS week and the seconds into it."""
    return _GPS_EPOCH + _WEEK_SECONDS * week + seconds - LEAP_SECONDS


def gps_week_seconds(track: Trajectory, times: np.ndarray, unix: bool) -> np.ndarray:
    """Line times, in Unix or GPS seconds, as seconds of the track's week."""
    gps = times - _GPS_EPOCH + LEAP_SECONDS if unix else times
    return gps - _WEEK_SECONDS * np.round((gps - track.times[0]) / _WEEK_SECONDS)


def _mended(
    path: Path, times: np.ndarray, position: np.ndarray, attitude: np.ndarray
) -> Trajectory:
    held = mend_repeats(path, times, position, attitude, timed=True)
    return Trajectory(path, times, position, attitude, interval=held)


def read_hyspex(path: Path, offset: float) -> LinePoses:
    """HySpex's navigation text, which has a row for each line."""
    rows = read_unnamed(path, HYSPEX_COLUMNS, len(HYSPEX_COLUMNS))
    times = without_rollover(rows[:, 7])
    position = rows[:, [2, 1, 3]]  # latitude, longitude and altitude
    attitude = rows[:, 4:7]
    return _mended(path, times, position, attitude).at(times, offset)


def read_lcf(path: Path, times_path: Path | None, offset: float) -> LinePoses:
    """Resonon's .lcf and .times. Their clocks differ, and their first rows are simultaneous."""
    if times_path is None:
        raise InputError(
            f"{path}: has no {path.stem}.bil.times beside it. Put it there, or add it as --nav."
        )
    rows = read_unnamed(path, _LCF_COLUMNS, 7)
    clock = rows[:, 0] - rows[0, 0]
    times = read_times(times_path)
    times -= times[0]
    flown = np.nanmax(times)
    logged = np.nanmax(clock)
    if abs(flown - logged) > _SLACK_SECONDS + _SLACK_SHARE * flown:
        raise InputError(
            f"{path}: lasts {logged:.1f} s, and {times_path.name} {flown:.1f} s. Is one of another "
            "flight? Give the two that were saved with the cube."
        )
    attitude = np.degrees(rows[:, 1:4]) * (-1, 1, 1)  # its roll is positive with the right wing up
    position = rows[:, [5, 4, 6]]  # latitude, longitude and altitude
    return _mended(path, clock, position, attitude).at(times, offset)
