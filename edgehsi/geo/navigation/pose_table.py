"""A map's line log, or any CSV with its column names."""

import logging
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import get_args

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.tables import Table, read_long_table
from edgehsi.formats.mavlink_poses import is_place
from edgehsi.formats.outputs.line_log import (
    ARMED,
    ATTITUDE,
    BOOT_TIME,
    CLOCK_STEP,
    GAP_SECONDS,
    GIMBAL,
    MOUNT,
    POSITION,
    SPAN,
    UTC_TIME,
    Mount,
)
from edgehsi.geo.navigation import checks, clock_steps, repeats
from edgehsi.geo.navigation.autopilots.take_off import AIRBORNE_METRES, checked_take_off
from edgehsi.geo.navigation.poses import (
    LinePoses,
    Trajectory,
    attitudes_at,
    positions_at,
    usual_step,
)

log = logging.getLogger(__name__)

COLUMNS_WANTED = f"line or time, {', '.join(POSITION + ATTITUDE)}"

_AGES = ("position_age_ms", "attitude_age_ms")
_EXACT = ("line", "time", BOOT_TIME, UTC_TIME, CLOCK_STEP)
_COARSE = ("height_m", "latency_ms", SPAN, ARMED, *_AGES)  # four bytes are enough for these
_TRIPLES = {"position": POSITION, "attitude": ATTITUDE, "gimbal": GIMBAL}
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
        growing: dict[str, _GrowingColumn] = defaultdict(_GrowingColumn)
        self.mount: Mount | None = None
        for table in read_long_table(path):
            self._names = set(table.columns)
            for name, values in _arrays(table).items():
                growing[name].append(values)
            mounts = set(table.columns.get(MOUNT, ()))
            self.mount = next((each for each in get_args(Mount) if each in mounts), self.mount)
        self._columns = {name: column.array() for name, column in growing.items()}
        for triple, names in _TRIPLES.items():
            self._columns |= dict(zip(names, self._columns[triple].T, strict=True))
        self._is_log = "latency_ms" in self._names
        self.clock_steps: list[clock_steps.ClockStep] = []
        self._frozen = 0
        if self._is_log:
            self._mend_log()

    def _mend_log(self) -> None:
        """Undo what an older flight logged in good faith: a clock's steps, and false positions."""
        columns = self._columns
        for name in ("time", "position", "attitude"):  # a lost line's are those of noticing it
            if columns[name].flags.writeable:
                columns[name][columns["lost"]] = np.nan
        position = columns["position"]
        odd = np.flatnonzero((position[:, 2] == 0) | (abs(position[:, :2]) < 1).all(axis=1))
        if unfixed := [row for row in odd if not is_place(*position[row])]:
            position[unfixed] = np.nan
        if self.has(*POSITION):
            airborne = columns["height_m"] > AIRBORNE_METRES
            self._frozen = repeats.blank_frozen(self._seconds(), position, airborne)
        if self.has(CLOCK_STEP) and not self.has(BOOT_TIME):
            rows = np.flatnonzero(np.isfinite(columns[CLOCK_STEP]))
            self.clock_steps = [clock_steps.ClockStep(rows[0], columns[CLOCK_STEP][rows[-1]])]
            columns["time"][rows[0] :] += self.clock_steps[0].seconds
        elif not self._names & {BOOT_TIME, CLOCK_STEP} and (period := self.period()):
            self.clock_steps = clock_steps.find_steps(
                *(columns["line"], columns["time"], period, position),
                *(columns["latency_ms"] / 1000, columns["restart"]),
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
        times, position = self._columns["time"], self._columns["position"]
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
        lost, restart = (self._by_line(self._columns[n], lines, False) for n in ("lost", "restart"))
        return restart & ~np.roll(lost, 1) | self._pauses(lines)

    def lost(self, lines: int) -> np.ndarray:
        return self._by_line(self._columns["lost"], lines, False)

    def _by_line(self, values: np.ndarray, lines: int, otherwise: float) -> np.ndarray:
        result, line = np.full((lines, *values.shape[1:]), otherwise), self._columns["line"]
        inside = (line >= 0) & (line < lines)
        result[line[inside].astype(int)] = values if inside.all() else values[inside]
        return result

    def track(self) -> Trajectory:
        """Its poses by their times."""
        times, position, attitude = (self._columns[n] for n in ("time", "position", "attitude"))
        gimbal = self._columns["gimbal"] if self.has(*GIMBAL) else None
        held = self._attitude_hold
        return Trajectory(self.path, times, position, attitude, self._take_off, gimbal, held)

    def poses(self, lines: int, offset: float, period: float | None = None) -> LinePoses:
        """Its poses by their line numbers, which a step of the wall clock does not disturb.

        `period` is for a table that has no times of its own.
        """
        period = self.period() or period
        if offset and not period:
            raise InputError(f"{self.path}: has no times, which --time-offset needs. Add 'time'.")
        interval, breaks = self._attitude_hold, self.breaks(lines)
        breaks[0] = True
        # Setting the stretches far apart keeps a pose from being interpolated between two.
        keys = np.arange(lines) + 4.0 * lines * np.cumsum(breaks)
        line = self._columns["line"]
        own = np.interp(line, np.arange(lines), keys) + (line - line.clip(0, lines - 1))
        position, attitude = self._columns["position"], self._columns["attitude"]
        if self._is_log and period and SPAN not in self._names and self.has(*_AGES):
            log.warning(
                "%s: is an older log, with the last pose heard before each line. The poses are "
                "interpolated by their arrival, so the mosaic is less exact.",
                self.path,
            )
            position_keys, attitude_keys = (
                self._message_keys(own, self._columns[age], rows, period)
                for age, rows in zip(_AGES, (position, attitude), strict=True)
            )
        else:
            own[~self._correctly_timed(period)] = np.nan
            position_keys = attitude_keys = own
        if self.has(SPAN):
            interval = float(np.nanmedian(self._columns[SPAN])) / 1000
        elif period and not interval:
            read = attitude_keys[np.isfinite(attitude_keys + attitude[:, 0])]
            interval = period * (usual_step(np.sort(read)) or 0)
        wanted, gap = (keys + offset / period, GAP_SECONDS / period) if period else (keys, 0)
        gimbal = self._columns["gimbal"]
        return LinePoses(
            positions_at(wanted, position_keys, position, gap),
            attitudes_at(wanted, attitude_keys, attitude, gap),
            ~breaks,
            period,
            self._take_off,
            attitudes_at(wanted, attitude_keys, gimbal, gap) if self.has(*GIMBAL) else None,
            interval,
        )

    @cached_property
    def _attitude_hold(self) -> float | None:
        """The seconds between attitudes, if held. Asking mends and reports the poses, once."""
        if self._is_log:
            self.report_steps()
            checks.report_frozen(self.path, self._frozen)
            return None
        timed = self.has("time")
        position, attitude = self._columns["position"], self._columns["attitude"]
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
        times, line = self._columns["time"][timed], self._columns["line"][timed]
        apart = max(1, min(_ROWS_TO_TIME, len(times) // 8))
        seconds, lines = times[apart:] - times[:-apart], line[apart:] - line[:-apart]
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
        return ~(together & self._is_log & (together.mean() > _BURSTY_SHARE))

    @staticmethod
    def _message_keys(
        keys: np.ndarray, ages_ms: np.ndarray, rows: np.ndarray, period: float
    ) -> np.ndarray:
        """The key of each message, on the first row that holds it."""
        repeated = (np.diff(ages_ms, prepend=np.nan) > 0) & (rows == np.roll(rows, 1, 0)).all(1)
        return np.where(repeated, np.nan, keys - ages_ms / 1000 / period)


def _arrays(table: Table) -> dict[str, np.ndarray]:
    """Some rows' columns. One that is all blank is a view of one NaN, and takes no memory."""

    def numbers(names: tuple[str, ...], dtype: type) -> np.ndarray:
        blank = np.broadcast_to(dtype(np.nan), (len(table), len(names)))
        if not any(any(table.columns.get(name, ())) for name in names):
            return blank
        columns = [table.numbers(n) if n in table.columns else blank[:, 0] for n in names]
        return np.column_stack(columns).astype(dtype)

    flags = table.columns.get("flags") or [""] * len(table)
    return {
        **{name: numbers((name,), np.float64)[:, 0] for name in _EXACT},
        **{name: numbers((name,), np.float32)[:, 0] for name in _COARSE},
        "position": numbers(POSITION, np.float64),
        "attitude": numbers(ATTITUDE, np.float32),
        "gimbal": numbers(GIMBAL, np.float32),
        "lost": np.array([flag in ("dropped", "missing") for flag in flags]),
        "restart": np.array([flag == "restart" for flag in flags]),
    }


class _GrowingColumn:
    """Joins the parts that `_arrays` gives as they come, so that none is held twice."""

    def __init__(self) -> None:
        self._data, self._rows = bytearray(), 0

    def append(self, values: np.ndarray) -> None:
        self._like = values[:1].copy()
        if values.flags.writeable and not self._data:  # all before it were blank
            self._data += np.full((self._rows, *values.shape[1:]), np.nan, values.dtype).tobytes()
        if values.flags.writeable or self._data:
            self._data += values.tobytes()
        self._rows += len(values)

    def array(self) -> np.ndarray:
        shape = (self._rows, *self._like.shape[1:])
        if not self._data:
            return np.broadcast_to(self._like, shape)
        return np.frombuffer(self._data, self._like.dtype).reshape(shape)
