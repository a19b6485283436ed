"""Puts a map's lines on the clock of a navigation file, by the times and poses in its line log."""

import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.mavlink_poses import REBOOT_SECONDS
from edgehsi.formats.outputs.line_log import BOOT_TIME, UTC_TIME
from edgehsi.geo.navigation.alignment import LoggedPoses
from edgehsi.geo.navigation.autopilots.records import AutopilotLog
from edgehsi.geo.navigation.instruments import LEAP_SECONDS, gps_week_seconds
from edgehsi.geo.navigation.pose_table import PoseTable
from edgehsi.geo.navigation.poses import LinePoses, Trajectory, usual_step

log = logging.getLogger(__name__)

_UNITS = {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_LEAP_SLACK_SECONDS = 3.0  # a wall clock's own error, and a logger's lead on the camera
_SAME_FLIGHT_METRES = 5.0  # one autopilot's two logs differ by less, even at a pose a second
_WALL_CLOCK_SECONDS = 5.0  # a clock that was ever set is nearer UTC than this
_NOTICED_SECONDS = 0.25  # a smaller difference of clocks could as well be a camera's delay

_Clock = tuple[np.ndarray, str]  # (lines,) seconds, and what a message calls that clock


@dataclass(frozen=True, eq=False)
class _Timing:
    """One way to time the lines on a track's clock.

    Attributes:
        times: (lines,) seconds on that clock.
        misfit: The usual metres from the line log's poses to the track's, or 0 if not known.
        covered: How many lines lie within the track's time.
        words: How the lines were found, for a message of that `level`. Empty for no message.
    """

    times: np.ndarray
    misfit: float
    covered: int
    words: str
    level: int = logging.INFO

    @property
    def is_same_flight(self) -> bool:
        return self.covered > 0 and self.misfit < _SAME_FLIGHT_METRES


def _rank(timing: _Timing) -> tuple[bool, float, int]:
    """The best is the least. Fits within a decimetre are alike."""
    return not timing.covered, round(timing.misfit, 1), -timing.covered


class LineTimer:
    """Finds the poses of a map's lines in navigation that is by time."""

    def __init__(self, line_log: PoseTable, lines: int, offset: float) -> None:
        self._log = line_log
        self._lines = lines
        self._offset = offset
        line_log.report_steps()
        self._wall = line_log.line_times(lines)
        self._logged = LoggedPoses(line_log.positions(lines), line_log.attitudes(lines))

    def in_track(self, track: Trajectory, gps: bool) -> LinePoses:
        """For a table on one of the line log's clocks, or with `gps` for seconds of the week."""
        wall = self._wall_clocks()
        utc = self._autopilot_clock(UTC_TIME, "the autopilot's UTC")
        # Of clocks that fit alike, the first is taken.
        if gps:  # its time is tied to UTC
            clocks = [
                (gps_week_seconds(track, times, unix=True), words) for times, words in utc + wall
            ]
        else:
            clocks = wall + utc + self._autopilot_clock(BOOT_TIME, "the autopilot's boot time")
        timings = [self._timing(track, times, words) for times, words in clocks]
        best = min(timings, key=_rank)
        self._check_clock(track, best)
        return self._poses(track, best, self._offset)

    def in_autopilot_logs(self, logs: Sequence[AutopilotLog]) -> LinePoses:
        """From whichever of the logs holds this flight."""
        found = []
        for flight in logs:
            if timing := self._in_autopilot_log(flight):
                found.append((timing, flight))
        if not found:
            raise InputError(
                f"{logs[0].track.source}: does not hold the times or the poses of "
                f"{self._log.path}. Is it of another flight? If the line log has no poses and its "
                "clock was wrong, give the difference as --time-offset."
            )
        best, chosen = min(found, key=lambda pair: _rank(pair[0]))
        offset = self._offset
        if self._has_offset_already(best):
            log.warning(
                f"{self._log.path}: --time-offset {offset:g} is the difference of the clocks, "
                "which the poses gave already, so it is not added again. Give only the camera's "
                "own delay."
            )
            offset = 0
        poses = self._poses(chosen.track, best, offset)
        return replace(poses, take_off=chosen.take_off(best.times + offset))

    def _has_offset_already(self, timing: _Timing) -> bool:
        """Whether matching the poses has moved the lines' times by just the user's offset."""
        was_aligned = not self._log.has(BOOT_TIME) and self._logged.moves
        shift = float(np.nanmedian(timing.times - self._wall))
        is_noticed = abs(shift) > _NOTICED_SECONDS
        return was_aligned and is_noticed and abs(self._offset - shift) < _NOTICED_SECONDS

    def _in_autopilot_log(self, flight: AutopilotLog) -> _Timing | None:
        """By the surest way that applies: boot time, the poses, or the wall clock."""
        track = flight.track
        if self._log.has(BOOT_TIME):
            timing = self._timing(track, self._by_boot_time(flight), "the autopilot's boot time")
            if timing.is_same_flight:
                return timing
            if self._log.has(UTC_TIME) and flight.in_utc:  # both would have shown a match
                return None
        if self._logged.moves:
            aligned = self._aligned(flight)
            if aligned or self._logged.within(track, self._wall):
                return aligned
        # The link failed before the aircraft moved, or before this log began.
        return self._by_wall_clock(track)

    def _by_wall_clock(self, track: Trajectory) -> _Timing | None:
        remedy = "Nothing checks that clock: if edges waver, or passes disagree, set --time-offset"
        timings = []
        for times, words in self._wall_clocks():
            clock = words or "the wall clock"
            timings.append(self._timing(track, times, f"{clock}, taken as UTC. {remedy}"))
        best = min(timings, key=_rank)
        return replace(best, level=logging.WARNING) if best.covered else None

    def _by_boot_time(self, flight: AutopilotLog) -> np.ndarray:
        """Each boot in the line log is looked for among those of the autopilot's log."""
        boot = self._log.line_times(self._lines, BOOT_TIME)
        utc = self._log.line_times(self._lines, UTC_TIME)
        result = np.full(self._lines, np.nan)
        for stamped, lines in self._boots(boot):
            stamps = np.full(self._lines, np.nan)
            stamps[stamped] = boot[stamped]
            since_boot = np.full(self._lines, np.nan)
            since_boot[lines] = self._bridged(stamps)[lines]
            starts = _possible_starts(flight, utc[stamped] - boot[stamped])
            timings = [self._timing(flight.track, since_boot + start, "") for start in starts]
            best = min(timings, key=_rank, default=None)
            if best and best.is_same_flight:
                result[lines] = best.times[lines]
        return result

    def _boots(self, boot: np.ndarray) -> list[tuple[np.ndarray, slice]]:
        """For each boot in the line log: the lines that have its stamps, and all of its lines."""
        stamped = np.flatnonzero(np.isfinite(boot + self._wall))
        if not stamped.size:
            return []
        ahead = (boot - self._wall)[stamped]
        reboots = np.flatnonzero(abs(np.diff(ahead)) > REBOOT_SECONDS) + 1
        bounds = [0, *stamped[reboots], self._lines]
        spans = [slice(first, stop) for first, stop in itertools.pairwise(bounds)]
        return list(zip(np.split(stamped, reboots), spans, strict=True))

    def _aligned(self, flight: AutopilotLog) -> _Timing | None:
        times = self._logged.aligned(flight.track, self._wall, _SAME_FLIGHT_METRES)
        if times is None:
            return None
        ahead = float(np.nanmedian(self._wall - times))
        timing = self._timing(flight.track, times, "matching the line log's poses to its own")
        words = f"{timing.words}, which fit to {timing.misfit:.2f} m"
        if not flight.in_utc:
            return replace(timing, words=words)
        way = "ahead of" if ahead > 0 else "behind"
        words += f". The line log's clock was {abs(ahead):,.2f} s {way} the autopilot's UTC"
        if abs(ahead) < _WALL_CLOCK_SECONDS:
            return replace(timing, words=words)
        words += ": if it was right, this log is of another flight over the same route"
        return replace(timing, words=words, level=logging.WARNING)

    def _autopilot_clock(self, column: str, words: str) -> list[_Clock]:
        """One of the autopilot's clocks, if the line log has it."""
        if not self._log.has(column):
            return []
        return [(self._bridged(self._log.line_times(self._lines, column)), words)]

    def _wall_clocks(self) -> list[_Clock]:
        """The wall clock as it ended, which is likelier right, and as it was before each step."""
        clocks = [(self._wall, "")]
        times = self._wall
        for step in reversed(self._log.clock_steps):
            times = times - step.seconds
            clocks.append((times, "the wall clock as it was before its step"))
        return clocks

    def _bridged(self, times: np.ndarray) -> np.ndarray:
        """With the lines that the autopilot did not time, as when the link was down, filled in."""
        lines = np.flatnonzero(np.isfinite(times + self._wall))
        if not lines.size:
            return times
        ahead = np.interp(np.arange(self._lines), lines, (times - self._wall)[lines])
        return np.where(np.isfinite(times), times, self._wall + ahead)

    def _timing(self, track: Trajectory, times: np.ndarray, words: str) -> _Timing:
        misfit = self._logged.misfit(track, times)
        covered = int(track.covers(times + self._offset).sum())
        return _Timing(times, 0 if math.isnan(misfit) else misfit, covered, words)

    def _check_clock(self, track: Trajectory, timing: _Timing) -> None:
        """Name a wrong unit, or GPS time that was taken for UTC."""
        times = timing.times + self._offset
        _check_unit(track, times)
        for leap in (LEAP_SECONDS, -LEAP_SECONDS):
            if self._fits_better(track, times, leap):
                _warn_of_leap(track, leap, self._offset)

    def _fits_better(self, track: Trajectory, times: np.ndarray, leap: int) -> bool:
        """Whether the lines fit the track clearly better if they are `leap` seconds later."""
        if not self._logged.moves:
            return _ends_fit_better(track, times, leap, self._log.period())
        misfit = self._logged.misfit(track, times)
        leapt_misfit = self._logged.misfit(track, times + leap)
        if math.isnan(misfit):  # the track covers none of them as they are
            return leapt_misfit < 2 * _SAME_FLIGHT_METRES
        return leapt_misfit < misfit / 4

    def _poses(self, track: Trajectory, timing: _Timing, offset: float) -> LinePoses:
        poses = track.at(timing.times, offset)
        if timing.words:
            found = f"its lines are found in {track.source.name} by {timing.words}"
            log.log(timing.level, f"{self._log.path}: {found}.")
        # These times are arrivals, whose jitter does not mean that lines were lost.
        return replace(poses, joined=~self._log.breaks(self._lines), period=self._log.period())


def at_line_times(track: Trajectory, times: np.ndarray, offset: float) -> LinePoses:
    """The poses of lines whose times, from a file of their own, should be on the track's clock."""
    _check_unit(track, times + offset)
    for leap in (LEAP_SECONDS, -LEAP_SECONDS):
        if _ends_fit_better(track, times + offset, leap, usual_step(times)):
            _warn_of_leap(track, leap, offset)
    return track.at(times, offset)


def _possible_starts(flight: AutopilotLog, began: np.ndarray) -> Sequence[float]:
    """The log's boots that could be one whose UTC some lines give as `began`, or as NaN."""
    known = began[np.isfinite(began)]
    if not (flight.in_utc and known.size):
        return flight.boots
    utc = np.median(known)
    return [start for start in flight.boots if abs(start - utc) < REBOOT_SECONDS]


def _check_unit(track: Trajectory, times: np.ndarray) -> None:
    if track.covers(times).any():
        return
    for unit, factor in _UNITS.items():
        if track.covers(times * factor).any():
            raise InputError(f"{track.source}: its times are in {unit}. Give them in seconds.")


def _ends_fit_better(track: Trajectory, times: np.ndarray, leap: int, period: float | None) -> bool:
    """Whether the track misses lines, and would cover them all if they were `leap` later."""
    missed = np.isfinite(times).sum() - track.covers(times).sum()
    before_start = np.nanmin(track.times) - (np.nanmin(times) + leap)
    after_end = np.nanmax(times) + leap - np.nanmax(track.times)
    would_cover = before_start < _LEAP_SLACK_SECONDS and after_end < _LEAP_SLACK_SECONDS
    return bool(would_cover and missed * (period or 0) > _LEAP_SLACK_SECONDS / 2)


def _warn_of_leap(track: Trajectory, leap: int, offset: float) -> None:
    log.warning(
        f"{track.source}: fits the lines better {LEAP_SECONDS} s "
        f"{'later' if leap > 0 else 'earlier'}, which is the leap seconds between GPS time and "
        f"UTC. If so, give --time-offset {offset + leap:g}."
    )
