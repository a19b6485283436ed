"""Puts a map's lines on the clock of a navigation file, by the times and poses in its line log."""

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


@dataclass(frozen=True, eq=False)
class _Timing:
    """One way to time the lines on a track's clock, how well it fits, and what to say of it."""

    times: np.ndarray
    misfit: float
    covered: int
    words: str
    level: int = logging.INFO

    @property
    def rank(self) -> tuple[bool, float, int]:
        """The best is the least. Fits within a decimetre are alike."""
        return not self.covered, round(self.misfit, 1), -self.covered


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
        clocks = self._wall_clocks()
        for column, words in ((UTC_TIME, "UTC"), (BOOT_TIME, "boot time")):
            if self._log.has(column) and not (gps and column == BOOT_TIME):
                times = self._bridged(self._log.line_times(self._lines, column))
                # GPS time is tied to UTC. A table is on the wall clock, unless another fits better.
                clocks.insert(0 if gps else len(clocks), (times, f"the autopilot's {words}"))
        if gps:
            clocks = [(gps_week_seconds(track, times, unix=True), words) for times, words in clocks]
        timings = [self._timing(track, times, words) for times, words in clocks]
        best = min(timings, key=lambda timing: timing.rank)
        self._check_clock(track, best)
        return self._poses(track, best, self._offset)

    def in_autopilot_logs(self, logs: Sequence[AutopilotLog]) -> LinePoses:
        """From whichever of the logs holds this flight."""
        timings = [(timing, each) for each in logs if (timing := self._in_autopilot_log(each))]
        if not timings:
            raise InputError(
                f"{logs[0].track.source}: does not hold the times or the poses of "
                f"{self._log.path}. Is it of another flight? If the line log has no poses and its "
                "clock was wrong, give the difference as --time-offset."
            )
        best, chosen = min(timings, key=lambda pair: pair[0].rank)
        offset = self._offset
        shift = float(np.nanmedian(best.times - self._wall))
        aligned = not self._log.has(BOOT_TIME) and self._logged.moves
        if aligned and abs(shift) > _NOTICED_SECONDS > abs(offset - shift):
            log.warning(
                f"{self._log.path}: --time-offset {offset:g} is the difference of the clocks, "
                "which the poses gave already, so it is not added again. Give only the camera's "
                "own delay."
            )
            offset = 0
        poses = self._poses(chosen.track, best, offset)
        return replace(poses, take_off=chosen.take_off(best.times + offset))

    def _in_autopilot_log(self, flight: AutopilotLog) -> _Timing | None:
        track = flight.track
        if self._log.has(BOOT_TIME):
            timing = self._timing(track, self._by_boot_time(flight), "the autopilot's boot time")
            if timing.covered and timing.misfit < _SAME_FLIGHT_METRES:
                return timing
            if self._log.has(UTC_TIME) and flight.in_utc:
                return None
        if self._logged.moves:
            aligned = self._aligned(flight)
            if aligned or self._logged.within(track, self._wall):
                return aligned
        # The link failed before the aircraft moved, or before this log began.
        remedy = "Nothing checks that clock: if edges waver, or legs disagree, set --time-offset"
        timings = [
            self._timing(track, times, f"{words or 'the wall clock'}, taken as UTC. {remedy}")
            for times, words in self._wall_clocks()
        ]
        best = min(timings, key=lambda timing: timing.rank)
        return replace(best, level=logging.WARNING) if best.covered else None

    def _by_boot_time(self, flight: AutopilotLog) -> np.ndarray:
        """Each boot in the line log is looked for among those of the autopilot's log."""
        boot, utc = (self._log.line_times(self._lines, name) for name in (BOOT_TIME, UTC_TIME))
        stamped = np.flatnonzero(np.isfinite(boot + self._wall))
        reboots = abs(np.diff((boot - self._wall)[stamped])) > REBOOT_SECONDS
        result = np.full(self._lines, np.nan)
        runs = np.split(stamped, np.flatnonzero(reboots) + 1) if stamped.size else []
        bounds = [0, *(lines[0] for lines in runs[1:]), self._lines]
        for lines, first, stop in zip(runs, bounds, bounds[1:], strict=False):
            starts = flight.boots
            known = lines[np.isfinite(utc[lines])]
            if flight.in_utc and known.size:
                began = np.median(utc[known] - boot[known])
                starts = [start for start in starts if abs(start - began) < REBOOT_SECONDS]
            own = np.full(self._lines, np.nan)
            own[lines] = boot[lines]
            own = self._bridged(own)
            own[:first] = own[stop:] = np.nan
            timings = [self._timing(flight.track, own + start, "") for start in starts]
            best = min(timings, key=lambda timing: timing.rank, default=None)
            if best and best.covered and best.misfit < _SAME_FLIGHT_METRES:
                result[first:stop] = best.times[first:stop]
        return result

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

    def _wall_clocks(self) -> list[tuple[np.ndarray, str]]:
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
            if self._logged.moves:
                now, then = (self._logged.misfit(track, times + shift) for shift in (0, leap))
                off = then < now / 4 or (math.isnan(now) and then < 2 * _SAME_FLIGHT_METRES)
            else:
                off = _ends_fit_better(track, times, leap, self._log.period())
            if off:
                _warn_of_leap(track, leap, self._offset)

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


def _check_unit(track: Trajectory, times: np.ndarray) -> None:
    for unit, factor in _UNITS.items() if not track.covers(times).any() else ():
        if track.covers(times * factor).any():
            raise InputError(f"{track.source}: its times are in {unit}. Give them in seconds.")


def _ends_fit_better(track: Trajectory, times: np.ndarray, leap: int, period: float | None) -> bool:
    """Whether the track misses lines, and would cover them all if they were `leap` later."""
    missed = np.isfinite(times).sum() - track.covers(times).sum()
    ends = [bound(times) + leap - bound(track.times) for bound in (np.nanmin, np.nanmax)]
    whole = ends[0] > -_LEAP_SLACK_SECONDS and ends[1] < _LEAP_SLACK_SECONDS
    return bool(whole and missed * (period or 0) > _LEAP_SLACK_SECONDS / 2)


def _warn_of_leap(track: Trajectory, leap: int, offset: float) -> None:
    log.warning(
        f"{track.source}: fits the lines better {LEAP_SECONDS} s "
        f"{'later' if leap > 0 else 'earlier'}, which is the leap seconds between GPS time and "
        f"UTC. If so, give --time-offset {offset + leap:g}."
    )
