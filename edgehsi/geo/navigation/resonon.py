"""Resonon's .lcf, with the .times of its cube."""

from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.geo.navigation.columns import read_times, read_unnamed
from edgehsi.geo.poses import Poses, Track

_COLUMNS = ("time", "roll", "pitch", "heading", "longitude", "latitude", "altitude", *"abcd")
_SLACK_SECONDS, _SLACK_SHARE = 1.0, 0.05


def read_lcf(path: Path, times_path: Path | None, offset: float) -> Poses:
    """The two files have different clocks, and their first rows are simultaneous."""
    if times_path is None:
        raise InputError(
            f"{path}: has no {path.stem}.bil.times beside it. Put it there, or add it as --nav."
        )
    rows, times = read_unnamed(path, _COLUMNS, 7), read_times(times_path)
    clock, times = rows[:, 0] - rows[0, 0], times - times[0]
    flown, logged = np.nanmax(times), np.nanmax(clock)
    if abs(flown - logged) > _SLACK_SECONDS + _SLACK_SHARE * flown:
        raise InputError(
            f"{path}: lasts {logged:.1f} s, and {times_path.name} {flown:.1f} s. Is one of another "
            "flight? Give the two that were saved with the cube."
        )
    attitude = np.degrees(rows[:, 1:4]) * (-1, 1, 1)  # its roll is positive with the right wing up
    return Track(path, clock, rows[:, [5, 4, 6]], attitude).at(times, offset)
