"""A map's line log, or any CSV with its column names."""

import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.mavlink_poses import is_place
from edgehsi.formats.outputs.line_log import (
    ARMED,
    ATTITUDE,
    BOOT_TIME,
    CLOCK_STEP,
    GAP_SECONDS,
    GIMBAL,
    POSITION,
    SPAN,
)
from edgehsi.geo.navigation import checks, clock_steps, repeats
from edgehsi.geo.navigation.autopilots.take_off import AIRBORNE_METRES, checked_take_off
from edgehsi.geo.navigation.pose_columns import AGES, read_pose_columns
from edgehsi.geo.navigation.poses import (
    LinePoses,
    Trajectory,
    attitudes_at,
    positions_at,
    usual_step,
)

log = logging.getLogger(__name__)

COLUMNS_WANTED = f"line or time, {', '.join(POSITION + ATTITUDE)}"

_ROWS_TO_TIME = 256  # the line period is measured over this many rows, to span any burst
_BURSTY_SHARE = 0.2  # with more lines in bursts than this, the source sends so
_SAME_START_SECONDS = 1.0  # two legs begin further apart than this
_NOMINAL_PERIOD_SECONDS = 0.002  # a fast camera's, so that a table with no times seems brief


class PoseTable:
    """A line log or navigation CSV, read as poses. A column that it lacks is all NaN.

    Attributes:
        mount: How the camera was held, if the flight's profile said.
        clock_steps: Where the wall clock jumped. The times are put on the clock that it ended with.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        read = read_pose_columns(path)
        self.mount = read.mount
        self.clock_steps: list[clock_steps.ClockStep] = []
        self._columns = read.arrays
        self._headings = read.headings
        self._is_log = "latency_ms" in read.headings
        self._frozen = 0
        if self._is_log:  # undo what an older flight logged in good faith
            self._blank_lost_lines()
            self._blank_false_positions()
            self._undo_clock_steps()

    def _blank_lost_lines(self) -> None:
        """A lost line's time and pose are those of noticing the loss."""
        for name in ("time", "position", "attitude"):
            if self._columns[name].flags.writeable:  # or else it is all blank
                self._columns[name][self._columns["lost"]] = np.nan

    def _blank_false_positions(self) -> None:
        """Those from before a fix, and those that stood still while the aircraft flew."""
        position = self._columns["position"]
        near_zero = (position[:, 2] == 0) | (abs(position[:, :2]) < 1).all(axis=1)
        if unfixed := [row for row in np.flatnonzero(near_zero) if not is_place(*position[row])]:
            position[unfixed] = np.nan
        if self.has(*POSITION):
            airborne = self._columns["height_m"] > AIRBORNE_METRES
            self._frozen = repeats.blank_frozen(self._seconds(), position, airborne)

    def _undo_clock_steps(self) -> None:
        """Put all the times on the clock that the flight ended with."""
        columns = self._columns
        if self.has(CLOCK_STEP) and not self.has(BOOT_TIME):
            rows = np.flatnonzero(np.isfinite(columns[CLOCK_STEP]))
            logged = clock_steps.ClockStep(rows[0], columns[CLOCK_STEP][rows[-1]])
            self.clock_steps = [logged]
            columns["time"][logged.row :] += logged.seconds
        elif not self._headings & {BOOT_TIME, CLOCK_STEP} and (period := self.period()):
            self.clock_steps = clock_steps.find_steps(
                columns["line"],
                columns["time"],
                period,
                columns["position"],
                columns["latency_ms"] / 1000,
                columns["restart"],
            )
        for step in self.clock_steps:
            columns["time"][: step.row] += step.seconds

    def report_steps(self) -> None:
        """For a caller that goes by the times. A map made from a file has meaningless ones."""
        for step in self.clock_steps:
            log.warning(
                f"{self.path}: its clock stepped by {step.seconds:+,.1f} s at line "
                f"{self._columns['line'][step.row]:.0f}. The lines are timed as if it had not."
            )

    def is_another_flight_s_log(self, other: "PoseTable") -> bool:
        """Whether both were written in flight, with poses, and at different times."""
        if not all(each._is_log and each.has("time", *POSITION) for each in (self, other)):
            return False
        began = [np.nanmin(each._columns["time"]) for each in (self, other)]
        return bool(abs(began[0] - began[1]) > _SAME_START_SECONDS)

    def has(self, *names: str) -> bool:
        return all(np.isfinite(self._columns[name]).any() for name in names)

    def check(self) -> None:
        """Refuse a table that cannot give poses."""
        absent = [name for name in POSITION + ATTITUDE if not self.has(name)]
        if not (self.has("line") or self.has("time")):
            absent.append("line or time")
        if absent:
            raise InputError(
                f"{self.path}: has no {', '.join(absent)}. Give --nav an autopilot's log, a "
                f"Resonon .lcf, HySpex text, an SBET, or a CSV with the columns {COLUMNS_WANTED}."
            )
        if np.nanmedian(abs(self._columns["latitude_deg"])) > 90:
            raise InputError(
                f"{self.path}: its latitudes are beyond 90. Give degrees, and check that latitude "
                "and longitude are not swapped."
            )
        times = self._columns["time"]
        position = self._columns["position"]
        in_seconds = self._is_log or checks.is_in_seconds(self.path, times, position)
        if not in_seconds and self.has("line"):
            times[:] = np.nan

    def line_range(self) -> range:
        """From its first line's number to its last."""
        line = self._columns["line"]
        return range(int(np.nanmin(line)), int(np.nanmax(line)) + 1)

    def line_times(self, lines: int, clock: str = "time") -> np.ndarray:
        """(lines,) by one of its three clocks, with NaN for a line that it does not time."""
        return self._by_line(self._columns[clock], lines, np.nan)

    def positions(self, lines: int) -> np.ndarray:
        """(lines, 3) as they are written, with NaN for those that cannot be true."""
        return self._by_line(self._columns["position"], lines, np.nan)

    def attitudes(self, lines: int) -> np.ndarray:
        return self._by_line(self._columns["attitude"], lines, np.nan)

    def breaks(self, lines: int) -> np.ndarray:
        """(lines,) whether an unknown number of lines was lost before each."""
        restart = self._by_line(self._columns["restart"], lines, False)
        follows_counted_loss = np.roll(self.lost(lines), 1)
        return (restart & ~follows_counted_loss) | self._pauses(lines)

    def lost(self, lines: int) -> np.ndarray:
        return self._by_line(self._columns["lost"], lines, False)

    def _by_line(self, values: np.ndarray, lines: int, otherwise: float) -> np.ndarray:
        """From a value for each row to one for each line. A line with no row gets `otherwise`."""
        result = np.full((lines, *values.shape[1:]), otherwise)
        line = self._columns["line"]
        inside = (line >= 0) & (line < lines)
        result[line[inside].astype(int)] = values if inside.all() else values[inside]
        return result

    def track(self) -> Trajectory:
        """Its poses by their times."""
        held = self._attitude_hold
        return Trajectory(
            self.path,
            self._columns["time"],
            self._columns["position"],
            self._columns["attitude"],
            self._take_off,
            self._columns["gimbal"] if self.has(*GIMBAL) else None,
            held,
        )

    def poses(self, lines: int, offset: float, period: float | None = None) -> LinePoses:
        """Its poses by their line numbers, which a step of the wall clock does not disturb.

        `period` is for a table that has no times of its own.
        """
        period = self.period() or period
        if offset and not period:
            raise InputError(f"{self.path}: has no times, which --time-offset needs. Add 'time'.")
        held = self._attitude_hold
        breaks = self.breaks(lines)
        breaks[0] = True
        # Poses are interpolated along keys. A line's key is its number, but the stretches between
        # breaks are set far apart, so that no pose is interpolated from two of them.
        line_keys = np.arange(lines) + 4.0 * lines * np.cumsum(breaks)
        position_keys, attitude_keys = self._row_keys(line_keys, period)
        wanted = line_keys + offset / period if period else line_keys
        gap = GAP_SECONDS / period if period else 0
        gimbal = None
        if self.has(*GIMBAL):
            gimbal = attitudes_at(wanted, attitude_keys, self._columns["gimbal"], gap)
        return LinePoses(
            positions_at(wanted, position_keys, self._columns["position"], gap),
            attitudes_at(wanted, attitude_keys, self._columns["attitude"], gap),
            ~breaks,
            period,
            self._take_off,
            gimbal,
            self._attitude_interval(held, attitude_keys, period),
        )

    def _row_keys(
        self, line_keys: np.ndarray, period: float | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The key of each row's position, and of its attitude. NaN for one that is not used."""
        lines = len(line_keys)
        line = self._columns["line"]
        beyond_the_map = line - line.clip(0, lines - 1)
        keys = np.interp(line, np.arange(lines), line_keys) + beyond_the_map
        if self._is_log and period and SPAN not in self._headings and self.has(*AGES):
            log.warning(
                "%s: is an older log, with the last pose heard before each line. The poses are "
                "interpolated by their arrival, so the mosaic is less exact.",
                self.path,
            )
            position_ages, attitude_ages = (self._columns[name] for name in AGES)
            return (
                _message_keys(keys, position_ages, self._columns["position"], period),
                _message_keys(keys, attitude_ages, self._columns["attitude"], period),
            )
        keys[~self._correctly_timed(period)] = np.nan
        return keys, keys

    def _attitude_interval(
        self, held: float | None, keys: np.ndarray, period: float | None
    ) -> float | None:
        """The seconds between attitudes: as logged, as they were held, or as their keys show."""
        if self.has(SPAN):
            return float(np.nanmedian(self._columns[SPAN])) / 1000
        if held or not period:
            return held
        known = keys[np.isfinite(keys + self._columns["attitude"][:, 0])]
        return period * (usual_step(np.sort(known)) or 0)

    @cached_property
    def _attitude_hold(self) -> float | None:
        """The seconds between attitudes, if held. Asking mends and reports the poses, once."""
        if self._is_log:
            self.report_steps()
            checks.report_frozen(self.path, self._frozen)
            return None
        timed = self.has("time")
        position = self._columns["position"]
        attitude = self._columns["attitude"]
        return checks.mend_repeats(self.path, self._seconds(), position, attitude, timed)

    def _seconds(self) -> np.ndarray:
        """When each row was, by a clock that neither steps nor comes in bursts."""
        if not self.has("line"):
            return self._columns["time"]
        return self._columns["line"] * (self.period() or _NOMINAL_PERIOD_SECONDS)

    @cached_property
    def _take_off(self) -> float | None:
        readings = (self._columns[name] for name in ("altitude_m", "height_m", ARMED))
        return checked_take_off(self.path, *readings)

    def period(self) -> float | None:
        """Seconds a line, measured over many, since lines may arrive in bursts."""
        timed = np.isfinite(self._columns["time"] + self._columns["line"])
        times = self._columns["time"][timed]
        line = self._columns["line"][timed]
        apart = max(1, min(_ROWS_TO_TIME, len(times) // 8))
        seconds = times[apart:] - times[:-apart]
        lines = line[apart:] - line[:-apart]
        periods = seconds[lines != 0] / lines[lines != 0]
        return float(np.median(periods[periods > 0])) if (periods > 0).any() else None

    def _pauses(self, lines: int) -> np.ndarray:
        """(lines,) whether the camera was silent before each for far longer than is usual."""
        if not (period := self.period()):
            return np.zeros(lines, bool)
        steps = np.diff(self.line_times(lines), prepend=np.nan)
        return steps > clock_steps.longest_wait(steps, period)

    def _correctly_timed(self, period: float | None) -> np.ndarray:
        """The rows to believe. Of lines that came in a burst, only the last was timed rightly."""
        together = clock_steps.came_together(self._columns["time"], period or 0)
        source_is_bursty = self._is_log and together.mean() > _BURSTY_SHARE
        return ~(together & source_is_bursty)


def _message_keys(
    keys: np.ndarray, ages_ms: np.ndarray, values: np.ndarray, period: float
) -> np.ndarray:
    """The key of each message, on the first row that holds its (rows, 3) values."""
    is_older = np.diff(ages_ms, prepend=np.nan) > 0
    is_unchanged = (values == np.roll(values, 1, axis=0)).all(axis=1)
    return np.where(is_older & is_unchanged, np.nan, keys - ages_ms / 1000 / period)
