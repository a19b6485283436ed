"""The pose of each line of each map, from its log or from navigation files."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.outputs.line_log import POSITION
from edgehsi.geo.geometry.projection import metres_between
from edgehsi.geo.line_maps import LineMap
from edgehsi.geo.navigation import instruments
from edgehsi.geo.navigation.pose_table import COLUMNS_WANTED, PoseTable
from edgehsi.geo.navigation.poses import LinePoses, Trajectory, concatenate_poses

_NOT_READ = re.compile(r".*\.(nav|tlog|bin|ulg)|imu_gps.*\.txt", re.IGNORECASE)
_SBET = re.compile(r".*\.(out|sbet)|sbet[^.]*", re.IGNORECASE)
_ANOTHER_PLACE_METRES = 50  # two receivers on one aircraft do not disagree by this much
_MIN_SHARE_COVERED = 0.9  # a power cut may shorten a table; a much shorter one is of another flight


def poses_of(maps: Sequence[LineMap], files: Sequence[Path], offset: float) -> list[LinePoses]:
    """Each map's poses. `files` are one for each map, the parts of one map, or one for all."""
    if not files:
        return [_logged(each, offset) for each in maps]
    paired = _with_times(files)
    if len(paired) == len(maps):
        found = [_read(*pair, [each], offset)[0] for pair, each in zip(paired, maps, strict=True)]
    elif len(paired) == 1:
        found = _read(*paired[0], maps, offset)
    else:
        parts = [_by_lines(*pair, offset) for pair in paired]
        whole = [part for part in parts if part is not None]
        if len(whole) < len(parts):
            raise InputError(
                f"there are {len(maps)} maps and {len(paired)} navigation files. Give one --nav "
                "for each map, in the same order, or one for all."
            )
        found = _split_by_map(paired[0][0], concatenate_poses(whole), maps)
    for each, poses in zip(maps, found, strict=True):
        _check_against_log(each, poses)
    return found


def _logged(line_map: LineMap, offset: float) -> LinePoses:
    if not (line_map.log and line_map.log.has(*POSITION)):
        cause = "its line log has no pose" if line_map.log else "it has no line log beside it"
        raise InputError(
            f"{line_map.path}: {cause}. Give its navigation file as --nav, or fly with 'mavlink' "
            "and 'mavlink_pose_rate' set."
        )
    line_map.log.check()
    return line_map.log.poses(line_map.lines, offset)


def _with_times(files: Sequence[Path]) -> list[tuple[Path, Path | None]]:
    """Each file of poses, with its file of line times: one that is given, or one beside it."""
    for path in files:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        if _NOT_READ.fullmatch(path.name):
            raise InputError(
                f"{path}: this format is not read, since its signs or its clock could not be "
                f"checked. Convert it to a CSV with the columns {COLUMNS_WANTED}."
            )
    times = [path for path in files if path.suffix.lower() == ".times"]
    tracks = [path for path in files if path not in times]
    if times and len(times) != len(tracks):
        raise InputError(f"{times[0]}: holds only line times. Give one with each file of poses.")
    return list(zip(tracks, times or map(instruments.times_beside, tracks), strict=True))


def _read(
    path: Path, times: Path | None, maps: Sequence[LineMap], offset: float
) -> list[LinePoses]:
    if _is_table(path):
        (table := PoseTable(path)).check()
        if table.has("line"):
            return _numbered(table, maps, offset)
        if not times:
            return [_at_logged_times(table.track(), each, offset, gps=False) for each in maps]
    if (poses := _by_lines(path, times, offset)) is not None:
        return _split_by_map(times or path, poses, maps)
    track = instruments.read_sbet(path)
    return [_at_logged_times(track, each, offset, gps=True) for each in maps]


def _is_table(path: Path) -> bool:
    if path.suffix.lower() == ".lcf" or _SBET.fullmatch(path.name):
        return False
    with path.open("rb") as file:
        first = file.readline(1024).removeprefix(b"\xef\xbb\xbf").split()
    return not (len(first) == len(instruments.HYSPEX_COLUMNS) and first[0].isdigit())


def _by_lines(path: Path, times: Path | None, offset: float) -> LinePoses | None:
    """The poses of a file that says itself which lines there are, with `times` if need be."""
    if path.suffix.lower() == ".lcf":
        return instruments.read_lcf(path, times, offset)
    if _SBET.fullmatch(path.name):
        if not times:
            return None
        track = instruments.read_sbet(path)
        return track.at(
            instruments.gps_week_seconds(track, instruments.read_times(times), unix=False), offset
        )
    if not _is_table(path):
        return instruments.read_hyspex(path, offset)
    (table := PoseTable(path)).check()
    if times and not table.has("line"):
        return table.track().at(instruments.read_times(times), offset)
    return None


def _numbered(table: PoseTable, maps: Sequence[LineMap], offset: float) -> list[LinePoses]:
    lines, described = sum(each.lines for each in maps), table.line_range()
    if described == range(1, lines + 1):
        raise InputError(f"{table.path}: its lines run from 1 to {lines:,}. Count them from 0.")
    if not _MIN_SHARE_COVERED * lines <= described.stop <= lines + 1:
        raise _length_error(table.path, described.stop, maps)
    period = maps[0].log.period() if maps[0].log else None
    return _split_by_map(table.path, table.poses(lines, offset, period), maps)


def _at_logged_times(track: Trajectory, line_map: LineMap, offset: float, gps: bool) -> LinePoses:
    if not (line_map.log and line_map.log.has("time")):
        raise InputError(
            f"{track.source}: is by time, and {line_map.path} has no line log with times. Give a "
            ".times file as --nav too, with each line's seconds on that clock."
        )
    times = line_map.log.line_times(line_map.lines)
    poses = track.at(
        instruments.gps_week_seconds(track, times, unix=True) if gps else times, offset
    )
    # These times are arrivals, whose jitter does not mean that lines were lost.
    return replace(poses, joined=~line_map.log.breaks(line_map.lines), period=line_map.log.period())


def _split_by_map(source: Path, poses: LinePoses, maps: Sequence[LineMap]) -> list[LinePoses]:
    ends = [0, *itertools.accumulate(each.lines for each in maps)]
    if len(poses) != ends[-1]:
        raise _length_error(source, len(poses), maps)
    return [poses[start:stop] for start, stop in itertools.pairwise(ends)]


def _length_error(source: Path, lines: int, maps: Sequence[LineMap]) -> InputError:
    names = " with ".join(str(each.path) for each in maps)
    return InputError(
        f"{source}: describes {lines:,} lines, and {names} has {sum(m.lines for m in maps):,}. Is "
        "it of another flight? Give the one that was saved with the cube, and one for each of a "
        "flight's files."
    )


def _check_against_log(line_map: LineMap, poses: LinePoses) -> None:
    if not (line_map.log and line_map.log.has(*POSITION)):
        return
    apart = metres_between(poses.position, line_map.log.positions(line_map.lines))
    if np.isfinite(apart).any() and (usual := np.nanmedian(apart)) > _ANOTHER_PLACE_METRES:
        raise InputError(
            f"{line_map.log.path}: has the aircraft {usual:,.0f} m from where --nav has it. Is "
            "that of another flight? If the log is the wrong one, move it away."
        )
