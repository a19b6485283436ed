"""Warnings of navigation that is read without error, and would still give a wrong mosaic."""

import logging
from pathlib import Path

import numpy as np

from edgehsi.formats.mavlink_poses import too_sparse
from edgehsi.geo.geometry.projection import metres_between
from edgehsi.geo.navigation import repeats
from edgehsi.geo.navigation.poses import LinePoses, wrapped

log = logging.getLogger(__name__)

_SAMPLES = 2000  # rows are thinned to about this many, which is enough to judge a flight by
_MIN_TRAVEL_METRES = 5.0  # less could be a receiver's wander
_SLOWEST_METRES_PER_SECOND = 0.1  # what 100 m/s comes to, if milliseconds are taken for seconds
_FASTEST_METRES_PER_SECOND = 300  # what 5 m/s comes to, if minutes are
_LOWEST_ALTITUDE = -900  # metres: far below any land, and above the fill value -999
_FILLS = (-999, 999, -9999, 9999, -99_999, 99_999)  # what loggers write for no reading
_FEW_DECIMALS = 5  # of a degree: a metre, which is many lines
_SPARSE_LINES = 1.5  # with a pose for every line, nothing is interpolated
_COURSE_METRES = 2.0  # the direction of travel is measured over this distance
_MIN_COURSES = 3  # fewer are too little travel to judge by
_FITS_DEGREES = 15  # a yaw that is this near the course, on average, follows it
_EXACT_DEGREES = 4  # and one that is this near hardly does so by chance
_BETTER_DEGREES = 20  # another reading of the yaw must fit by this much better to be named
_SIDEWAYS_DEGREES = 50  # beyond any crab in a wind that a survey is flown in


def mend_repeats(
    source: Path, seconds: np.ndarray, position: np.ndarray, attitude: np.ndarray, timed: bool
) -> float | None:
    """Blank fill values and frozen positions and interpolate held readings, in place, and say so.

    Gives the seconds between attitudes, if they were held and `seconds` are true ones.
    """
    position[position[:, 2] < _LOWEST_ALTITUDE] = np.nan
    attitude[np.isin(attitude, _FILLS).any(axis=1)] = np.nan
    if timed:
        report_frozen(source, repeats.blank_frozen(seconds, position, None))
    rounded = _is_rounded(position)
    hold = repeats.fill_held_positions(seconds, position, rounded)
    if hold and rounded:
        log.warning(
            f"{source}: its positions are rounded to {_FEW_DECIMALS} decimals or fewer, which is a "
            "metre or more, and are interpolated between changes. Save them with 8."
        )
    elif hold:
        often = f"change only {1 / hold:.2g} times a second" if timed else "repeat between fixes"
        log.info(f"{source}: its positions {often}, so they are interpolated between changes.")
    hold = repeats.fill_held_attitudes(seconds, attitude)
    return hold if timed else None


def _is_rounded(position: np.ndarray) -> bool:
    some = position[:: len(position) // _SAMPLES + 1, :2]
    return not (abs(some - some.round(_FEW_DECIMALS)) > 1e-11).any()


def report_frozen(source: Path, rows: int) -> None:
    if rows:
        log.warning(
            f"{source}: {rows:,} rows repeat one place, as when GPS is lost, so they have no "
            "position. The 15 s before may have been dead reckoning: check that part of the mosaic."
        )


def is_in_seconds(source: Path, times: np.ndarray, position: np.ndarray) -> bool:
    """Warn if the times would have the aircraft crawl or race."""
    rows = np.flatnonzero(np.isfinite(times + position[:, 0]) & position[:, :2].any(axis=1))
    rows = rows[:: len(rows) // 64 + 1]  # far enough apart to span positions that are held
    metres = metres_between(position[rows[1:]], position[rows[:-1]])
    seconds = abs(np.diff(times[rows]))
    if np.nansum(metres) < _MIN_TRAVEL_METRES or not seconds.any():
        return True
    speeds = metres[seconds > 0] / seconds[seconds > 0]
    fast, usual = np.nanpercentile(speeds, (95, 50))
    if fast > _SLOWEST_METRES_PER_SECOND and usual < _FASTEST_METRES_PER_SECOND:
        return True
    unit = "minutes, hours or days" if usual > 1 else "milliseconds or microseconds"
    log.warning(
        f"{source}: by its 'time' the aircraft moves at {usual or fast:.2g} m/s. Is that column in "
        f"{unit}? Give it in seconds."
    )
    return False


def warn_if_place_in_radians(name: Path, poses: LinePoses) -> None:
    """Taken as degrees, any place in radians lies in the Gulf of Guinea."""
    latitude, longitude = np.median(poses.position[poses.known, :2], axis=0)
    if abs(latitude) <= np.pi / 2 and abs(longitude) <= 2 * np.pi:
        log.warning(
            f"{name}: its place, {latitude:.5f}, {longitude:.5f}, is at sea in the Gulf of Guinea. "
            "Are the latitudes and longitudes in radians? Give degrees."
        )


def warn_if_sparse(name: Path, poses: LinePoses) -> None:
    interval = poses.interval
    if interval and too_sparse(1 / interval) and interval > _SPARSE_LINES * (poses.period or 0):
        log.warning(
            f"{name}: its poses are sparse, at {1 / interval:.2g} a second, so the aircraft's "
            "rocking is missed and edges will waver. Give the autopilot's own log as --nav, and "
            "next time ask for more, with 'mavlink_pose_rate'."
        )


def warn_if_yaw_misfits(name: Path, poses: LinePoses, boresight_yaw: float, units: bool) -> None:
    """Compare the yaw with the direction of travel. With `units`, its convention is in doubt.

    Flying backwards is sound, and so is flying sideways with a camera that is turned to match.
    """
    lines, course = _courses(poses)
    if len(lines) < _MIN_COURSES:
        return
    remedy = "Give degrees, clockwise from true north."
    if units and not _is_sideways(boresight_yaw):
        convention = _other_convention(poses.attitude[lines, 2], course)
        if convention:
            log.warning(
                f"{name}: the yaw does not fit the direction of travel, and seems {convention}. "
                f"{remedy} If it was flown sideways or backwards on purpose, the yaw may be right."
            )
            return
    sideways = _is_sideways(poses.camera_attitude[lines, 2] + boresight_yaw - course).mean()
    if sideways > 0.5:
        log.warning(
            f"{name}: the yaw does not fit the direction of travel: for {sideways:.0%} of the way "
            f"the scan line lies along the track. {remedy} If it was flown sideways on purpose, "
            "with the camera turned, give that turn in --boresight."
        )


def _is_sideways(degrees: np.ndarray | float) -> np.ndarray:
    return abs(np.sin(np.radians(degrees))) > np.sin(np.radians(_SIDEWAYS_DEGREES))


def _other_convention(yaw: np.ndarray, course: np.ndarray) -> str | None:
    """How else the yaw could be read, if it would then follow the course clearly better."""

    def misfit(heading: np.ndarray) -> float:
        return float(abs(wrapped(heading - course)).mean())

    as_given = misfit(yaw)
    allowed = min(_FITS_DEGREES, as_given - _BETTER_DEGREES)
    if abs(yaw).max() <= 2 * np.pi:
        # No true yaw is so steady that 57 times it follows the course exactly.
        exactly = min(_EXACT_DEGREES, as_given - _EXACT_DEGREES)
        if misfit(np.degrees(yaw)) < max(allowed, exactly):
            return "in radians"
    if as_given < _SIDEWAYS_DEGREES:  # on some courses, crabbing into a wind looks the same
        allowed = min(allowed, _EXACT_DEGREES)
    return "counted anticlockwise from east" if misfit(90 - yaw) < allowed else None


def _courses(poses: LinePoses) -> tuple[np.ndarray, np.ndarray]:
    """Lines at even distances along the track, and the direction of travel at each, in degrees."""
    lines = np.flatnonzero(poses.known)
    lines = lines[:: len(lines) // _SAMPLES + 1]
    level = poses.position[lines] * (1, 1, 0)
    marks = [0]
    for n in range(1, len(lines)):
        if metres_between(level[n], level[marks[-1]]) >= _COURSE_METRES:
            marks.append(n)
    if len(marks) < 2:
        return lines[:0], np.zeros(0)
    north, east, _ = np.diff(level[marks], axis=0).T
    east = wrapped(east) * np.cos(np.radians(level[marks[1:], 0]))
    middles = (np.array(marks[1:]) + marks[:-1]) // 2
    return lines[middles], np.degrees(np.arctan2(east, north))
