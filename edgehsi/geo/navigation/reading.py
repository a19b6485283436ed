"""The pose of each line of each map, from its log or from navigation files."""

import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.cubes.joined import in_order
from edgehsi.formats.outputs.line_log import GIMBAL, POSITION
from edgehsi.geo.geometry.projection import metres_between
from edgehsi.geo.navigation import checks, instruments
from edgehsi.geo.navigation.autopilots.reading import is_autopilot_log, read_autopilot_log
from edgehsi.geo.navigation.mounts import mounted
from edgehsi.geo.navigation.pose_table import COLUMNS_WANTED, PoseTable
from edgehsi.geo.navigation.poses import LinePoses, concatenate_poses, unknown_poses
from edgehsi.geo.navigation.timing import LineTimer, at_line_times
from edgehsi.geo.settings import GeorefSettings

log = logging.getLogger(__name__)

_NOT_READ = re.compile(r".*\.nav|imu_gps.*\.txt", re.IGNORECASE)
_SBET = re.compile(r".*\.(out|sbet)|sbet[^.]*(\.bin)?", re.IGNORECASE)
_ARDUPILOT_TEXT = re.compile(rb"^(\xef\xbb\xbf)?FMT, ?\d+, ?\d+,", re.MULTILINE)
_START_BYTES = 1024  # enough to tell what kind a file is
_ANOTHER_PLACE_METRES = 50  # two receivers on one aircraft do not disagree by this much
_MIN_SHARE_COVERED = 0.9  # a power cut may shorten a table; a much shorter one is of another flight
_ONE_FOR_EACH_FILE = (
    "Give the one that was saved with the cube, and one for each of a flight's files."
)


class ScanLines(Protocol):
    """A map or a cube whose lines need poses: its name, its size, and its line log if any."""

    @property
    def path(self) -> Path: ...

    @property
    def lines(self) -> int: ...

    @property
    def samples(self) -> int: ...

    @property
    def log(self) -> PoseTable | None: ...

    def lost(self) -> np.ndarray:
        """(lines,) whether each was lost in flight."""


def poses_of(maps: Sequence[ScanLines], settings: GeorefSettings) -> list[LinePoses]:
    """Each map's poses, ready for the camera model, with a warning of whatever does not fit.

    `settings.nav` are one for each map, the parts of one map, one for all, or autopilots' logs.
    """
    offset = settings.time_offset
    paired = _with_times(settings.nav)
    by_autopilot = [is_autopilot_log(p) and not _SBET.fullmatch(p.name) for p, _ in paired]
    if not paired:
        found = _from_line_logs(maps, offset)
    elif all(by_autopilot):
        logs = [each for path, _ in paired for each in read_autopilot_log(path)]
        found = [_timer(paired[0][0], each, offset).in_autopilot_logs(logs) for each in maps]
    elif any(by_autopilot):
        raise InputError("--nav has autopilots' logs and other files. Give one kind or the other.")
    else:
        found = _from_files(maps, paired, offset)
    take_off = next((poses.take_off for poses in found if poses.take_off is not None), None)
    result = []
    for each, poses in zip(maps, found, strict=True):
        if paired:
            _check_against_log(each, poses)
        if poses.known.any():
            poses = _as_mounted(each, poses, settings)
            checks.warn_if_place_in_radians(each.path, poses)
            checks.warn_if_sparse(each.path, poses)
            yaw = settings.boresight[2]
            checks.warn_if_yaw_misfits(each.path, poses, yaw, not all(by_autopilot))
        else:
            poses = replace(poses, take_off=take_off)
        result.append(poses)
    return result


def _as_mounted(line_map: ScanLines, poses: LinePoses, settings: GeorefSettings) -> LinePoses:
    """The line log gives the mount, and the gimbal's angles, where nothing else does."""
    line_log = line_map.log
    if poses.gimbal is None and line_log and line_log.has(*GIMBAL):
        offset = 0 if settings.nav else settings.time_offset
        poses = replace(poses, gimbal=line_log.poses(line_map.lines, offset).gimbal)
    mount = settings.mount or (line_log.mount if line_log else None)
    return mounted(line_map.path, poses, mount)


def _from_line_logs(maps: Sequence[ScanLines], offset: float) -> list[LinePoses]:
    """A leg that was flown with no link has no poses, and does not stop the others."""
    found = []
    for each in maps:
        if each.log and each.log.has(*POSITION):
            each.log.check()
            found.append(each.log.poses(each.lines, offset))
        elif each.log and any(other.log and other.log.has(*POSITION) for other in maps):
            found.append(unknown_poses(each.lines))
        else:
            cause = "its line log has no pose" if each.log else "it has no line log beside it"
            raise InputError(
                f"{each.path}: {cause}. Give its navigation file or the autopilot's log as --nav, "
                "or fly with 'mavlink' and 'mavlink_pose_rate' set. If it is of a recording that "
                "was streamed again, give the first map's line log, MAP.csv, as --nav."
            )
    return found


def _from_files(
    maps: Sequence[ScanLines], paired: Sequence[tuple[Path, Path | None]], offset: float
) -> list[LinePoses]:
    given = [each.path for each in maps]
    files = [path for path, _ in paired]
    names = _numeric_order(given)
    if len(paired) == len(maps):
        # Each goes with the file in the same place, unless it was a shell that ordered the maps.
        ordered_by_a_shell = given == sorted(given) and given != names
        if ordered_by_a_shell and _is_series(files):
            paired = sorted(paired, key=lambda pair: in_order(files).index(pair[0]))
        else:
            names = given
    if names != given:
        log.info(f"taking the maps in the order of their numbers, {names[0]} to {names[-1]}.")
    ordered = [maps[given.index(name)] for name in names]
    found = _from_ordered_files(ordered, paired, offset)
    return [found[names.index(name)] for name in given]


def _from_ordered_files(
    maps: Sequence[ScanLines], paired: Sequence[tuple[Path, Path | None]], offset: float
) -> list[LinePoses]:
    """The files are one for each map, one for all, or parts that are joined end to end."""
    if len(paired) == len(maps):
        pairs = zip(paired, maps, strict=True)
        return [_read(path, times, [each], offset)[0] for (path, times), each in pairs]
    first, first_times = paired[0]
    if len(paired) == 1:
        return _read(first, first_times, maps, offset)
    parts = [_by_lines(path, times, offset) for path, times in paired]
    whole = [part for part in parts if part is not None]
    if len(whole) < len(parts):
        if len(maps) == 1:
            raise InputError(
                f"{maps[0].path}: has {len(paired)} navigation files, of a kind that is not joined "
                f"end to end. Give one --nav for all its {maps[0].lines:,} lines."
            )
        raise InputError(
            f"there are {len(maps)} maps and {len(paired)} navigation files. Give one --nav "
            "for each map, in the same order, or one for all."
        )
    return _split_by_map(first, concatenate_poses(whole), maps)


def _is_series(paths: Sequence[Path]) -> bool:
    """Whether their names differ only in their numbers."""
    return len({(path.parent, re.sub(r"\d+", "0", path.name)) for path in paths}) == 1


def _numeric_order(paths: list[Path]) -> list[Path]:
    return in_order(paths) if _is_series(paths) else paths


def _with_times(files: Sequence[Path]) -> list[tuple[Path, Path | None]]:
    """Each file of poses, with its file of line times: one that is given, or one beside it."""
    for path in files:
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        _refuse_text_log(path)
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


def _refuse_text_log(path: Path) -> None:
    """Mission Planner saves ArduPilot's log as text too, beside the .bin."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    if _ARDUPILOT_TEXT.search(start):
        raise InputError(
            f"{path}: is the text form of ArduPilot's log, which is not read. Give the .bin that "
            "it was made from."
        )


def _read(
    path: Path, times: Path | None, maps: Sequence[ScanLines], offset: float
) -> list[LinePoses]:
    if _is_table(path):
        table = PoseTable(path)
        table.check()
        if table.has("line"):
            return _numbered(table, maps, offset)
        if not times:
            return [_timer(path, m, offset).in_track(table.track(), gps=False) for m in maps]
        timed = at_line_times(table.track(), instruments.read_times(times), offset)
        return _split_by_map(times, timed, maps)
    if (poses := _by_lines(path, times, offset)) is not None:
        return _split_by_map(times or path, poses, maps)
    track = instruments.read_sbet(path)
    return [_timer(path, each, offset).in_track(track, gps=True) for each in maps]


def _is_table(path: Path) -> bool:
    if path.suffix.lower() == ".lcf" or _SBET.fullmatch(path.name):
        return False
    with path.open("rb") as file:
        first = file.readline(_START_BYTES).removeprefix(b"\xef\xbb\xbf").split()
    numbers = all(re.fullmatch(rb"[-+.\deE]+", cell) for cell in first)
    is_hyspex = len(first) == len(instruments.HYSPEX_COLUMNS) and first[0].isdigit() and numbers
    return not is_hyspex


def _by_lines(path: Path, times: Path | None, offset: float) -> LinePoses | None:
    """The poses of a file that says itself which lines there are, with `times` if need be."""
    if path.suffix.lower() == ".lcf":
        return instruments.read_lcf(path, times, offset)
    if _SBET.fullmatch(path.name):
        if not times:
            return None
        track = instruments.read_sbet(path)
        seconds = instruments.gps_week_seconds(track, instruments.read_times(times), unix=False)
        return at_line_times(track, seconds, offset)
    if not _is_table(path):
        return instruments.read_hyspex(path, offset)
    table = PoseTable(path)
    table.check()
    if times and not table.has("line"):
        return at_line_times(table.track(), instruments.read_times(times), offset)
    return None


def _numbered(table: PoseTable, maps: Sequence[ScanLines], offset: float) -> list[LinePoses]:
    lines = sum(each.lines for each in maps)
    described = table.line_range()
    if maps[0].log and table.is_another_flight_s_log(maps[0].log):
        raise InputError(
            f"{table.path}: is the line log of another leg or flight than {maps[0].path}. Leave "
            "out --nav, since that map's own log has its poses."
        )
    if described == range(1, lines + 1):
        raise InputError(f"{table.path}: its lines run from 1 to {lines:,}. Count them from 0.")
    if described.stop < _MIN_SHARE_COVERED * lines:
        remedy = "Give a table for each map, or one that numbers all the lines."
        if len(maps) == 1:
            remedy = "Give one table that numbers all its lines, even if they are in several files."
        raise _length_error(table.path, described.stop, maps, remedy)
    if described.stop > lines + 1:
        _accept_more_lines(table.path, described.stop, maps)
    period = maps[0].log.period() if maps[0].log else None
    return _split_by_map(table.path, table.poses(lines, offset, period), maps)


def _timer(source: Path, line_map: ScanLines, offset: float) -> LineTimer:
    if not (line_map.log and line_map.log.has("time")):
        remedy = "Give a .times file as --nav too, with each line's seconds on that clock."
        if is_autopilot_log(source):
            remedy = f"Put the {line_map.path.stem}.csv that stream wrote in flight beside it."
        raise InputError(
            f"{source}: is by time, and {line_map.path} has no line log with times. {remedy}"
        )
    return LineTimer(line_map.log, line_map.lines, offset)


def _split_by_map(source: Path, poses: LinePoses, maps: Sequence[ScanLines]) -> list[LinePoses]:
    ends = [0, *itertools.accumulate(each.lines for each in maps)]
    if len(poses) < ends[-1]:
        raise _length_error(source, len(poses), maps)
    if len(poses) > ends[-1]:
        _accept_more_lines(source, len(poses), maps)
    return [poses[start:stop] for start, stop in itertools.pairwise(ends)]


def _accept_more_lines(source: Path, lines: int, maps: Sequence[ScanLines]) -> None:
    """A map that `stream` wrote, as its line log shows, may have been stopped or killed."""
    if not maps[-1].log:
        raise _length_error(source, lines, maps)
    mapped = sum(each.lines for each in maps)
    log.warning(
        f"{source}: describes {lines:,} lines. {maps[-1].path} is taken as cut short, and the "
        f"first {mapped:,} are used. If it was not, check that they are of the same flight."
    )


def _length_error(
    source: Path,
    lines: int,
    maps: Sequence[ScanLines],
    remedy: str = _ONE_FOR_EACH_FILE,
) -> InputError:
    names = f"{maps[0].path} with {len(maps) - 1} more" if len(maps) > 1 else maps[0].path
    return InputError(
        f"{source}: describes {lines:,} lines, and {names} has {sum(m.lines for m in maps):,}. Is "
        f"it of another flight? {remedy}"
    )


def _check_against_log(line_map: ScanLines, poses: LinePoses) -> None:
    if not (line_map.log and line_map.log.has(*POSITION)):
        return
    apart = metres_between(poses.position, line_map.log.positions(line_map.lines))
    if np.isfinite(apart).any() and (usual := np.nanmedian(apart)) > _ANOTHER_PLACE_METRES:
        raise InputError(
            f"{line_map.log.path}: has the aircraft {usual:,.0f} m from where --nav has it. Is "
            "that of another flight? If the log is the wrong one, move it away."
        )
