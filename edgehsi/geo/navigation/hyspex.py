"""HySpex's navigation text, which has a row for each line."""

from pathlib import Path

from edgehsi.geo.navigation.columns import read_unnamed
from edgehsi.geo.navigation.sbet import without_rollover
from edgehsi.geo.poses import Poses, Track

COLUMNS = ("line", "longitude", "latitude", "altitude", "roll", "pitch", "heading", "time")


def read_hyspex(path: Path, offset: float) -> Poses:
    rows = read_unnamed(path, COLUMNS, len(COLUMNS))
    times = without_rollover(rows[:, 7])
    return Track(path, times, rows[:, [2, 1, 3]], rows[:, 4:7]).at(times, offset)
