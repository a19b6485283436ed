"""A map's line log, or any CSV with its column names."""

import logging
from collections import defaultdict
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.tables import read_long_table
from edgehsi.formats.outputs.line_log import ATTITUDE, GAP_INTERVALS, GAP_SECONDS, POSITION, SPAN
from edgehsi.geo.navigation.poses import LinePoses, Trajectory, attitudes_at, positions_at

log = logging.getLogger(__name__)

COLUMNS_WANTED = f"line or time, {', '.join(POSITION + ATTITUDE)}"

_AGES = ("position_age_ms", "attitude_age_ms")
_NUMBERS = ("line", "time", "height_m", *POSITION, *ATTITUDE, *_AGES)
_ROWS_TO_TIME = 256  # the line period is measured over this many rows, to span any burst
_BURST_PERIODS = 0.25  # lines closer than this share of a period came together, out of a buffer
_BURSTY_SHARE = 0.2  # with more such lines than this, the source sends in bursts


class PoseTable:
    """A line log or navigation CSV, read as poses. A column that it lacks is all NaN."""

    def __init__(self, path: Path) -> None:
        self.path, parts = path, defaultdict(list)
        for table in read_long_table(path):
            self._names, blank = set(table.columns), np.full(len(table), np.nan)
            for name in _NUMBERS:
                parts[name].append(table.numbers(name) if name in self._names else blank)
            flags = table.columns.get("flags") or [""] * len(table)
            parts["lost"].append(np.array([flag in ("dropped", "missing") for flag in flags]))
            parts["restart"].append(np.array([flag == "restart" for flag in flags]))
        self._columns = {name: np.concatenate(each) for name, each in parts.items()}
        self._is_log = "latency_ms" in self._names
        self._columns["time"][self._columns["lost"]] = np.nan  # that of noticing the loss

    def has(self, *names: str) -> bool:
        return all(np.isfinite(self._columns[name]).any() for name in names)

    def check(self) -> None:
        """Refuse a table that cannot give poses."""
        absent = [name for name in POSITION + ATTITUDE if not self.has(name)]
        if not (self.has("line") or self.has("time")):
            absent.append("line or time")
        if absent:
            raise InputError(
                f"{self.path}: has no {', '.join(absent)}. Give --nav a Resonon .lcf, HySpex text, "
                f"an SBET, or a CSV with the columns {COLUMNS_WANTED}."
            )
        if np.nanmedian(abs(self._columns["latitude_deg"])) > 90:
            raise InputError(
                f"{self.path}: its latitudes are beyond 90. Give degrees, and check that latitude "
                "and longitude are not swapped."
            )

    def line_range(self) -> range:
        """From its first line's number to its last."""
        line = self._columns["line"]
        return range(int(np.nanmin(line)), int(np.nanmax(line)) + 1)

    def line_times(self, lines: int) -> np.ndarray:
        """(lines,) with NaN for a line that it does not time."""
        return self._by_line(self._columns["time"], lines, np.nan)

    def positions(self, lines: int) -> np.ndarray:
        """(lines, 3) just as they are written."""
        return np.column_stack([self._by_line(c, lines, np.nan) for c in self._readings()[0].T])

    def breaks(self, lines: int) -> np.ndarray:
        """(lines,) whether an unknown number of lines was lost before each."""
        lost, restart = (self._by_line(self._columns[n], lines, False) for n in ("lost", "restart"))
        return restart & ~np.roll(lost, 1)

    def lost(self, lines: int) -> np.ndarray:
        return self._by_line(self._columns["lost"], lines, False)

    def _by_line(self, values: np.ndarray, lines: int, otherwise: float) -> np.ndarray:
        result, line = np.full(lines, otherwise), self._columns["line"]
        inside = (line >= 0) & (line < lines)
        result[line[inside].astype(int)] = values[inside]
        return result

    def track(self) -> Trajectory:
        """Its poses by their times."""
        return Trajectory(self.path, self._columns["time"], *self._readings(), self._take_off())

    def poses(self, lines: int, offset: float, period: float | None = None) -> LinePoses:
        """Its poses by their line numbers, which a step of the wall clock does not disturb.

        `period` is for a table that has no times of its own.
        """
        period = self.period() or period
        if offset and not period:
            raise InputError(f"{self.path}: has no times, which --time-offset needs. Add 'time'.")
        breaks = self.breaks(lines) | self._pauses(lines, period)
        breaks[0] = True
        # Setting the stretches far apart keeps a pose from being interpolated between two.
        keys = np.arange(lines) + 4.0 * lines * np.cumsum(breaks)
        line = self._columns["line"]
        own = np.interp(line, np.arange(lines), keys) + (line - line.clip(0, lines - 1))
        position, attitude = self._readings()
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
            position_keys = attitude_keys = np.where(self._correctly_timed(period), own, np.nan)
        wanted, gap = (keys + offset / period, GAP_SECONDS / period) if period else (keys, 0)
        return LinePoses(
            positions_at(wanted, position_keys, position, gap),
            attitudes_at(wanted, attitude_keys, attitude, gap),
            ~breaks,
            period,
            self._take_off(),
        )

    def _readings(self) -> tuple[np.ndarray, np.ndarray]:
        position = np.column_stack([self._columns[name] for name in POSITION])
        attitude = np.column_stack([self._columns[name] for name in ATTITUDE])
        unsure = self._columns["lost"].copy()
        if self._is_log and self.has(_AGES[1]):  # a power cut may have torn the last row
            unsure[-1] |= np.isnan(self._columns[_AGES[1]][-1])
        position[unsure] = attitude[unsure] = np.nan
        return position, attitude

    def _take_off(self) -> float | None:
        heights = self._columns["altitude_m"] - self._columns["height_m"]
        return float(np.nanmedian(heights)) if np.isfinite(heights).any() else None

    def period(self) -> float | None:
        """Seconds a line, measured over many, since lines may arrive in bursts."""
        timed = np.isfinite(self._columns["time"] + self._columns["line"])
        times, line = self._columns["time"][timed], self._columns["line"][timed]
        apart = max(1, min(_ROWS_TO_TIME, len(times) // 8))
        seconds, lines = times[apart:] - times[:-apart], line[apart:] - line[:-apart]
        periods = seconds[lines != 0] / lines[lines != 0]
        return float(np.median(periods[periods > 0])) if (periods > 0).any() else None

    def _pauses(self, lines: int, period: float | None) -> np.ndarray:
        """(lines,) whether the camera was silent before each for far longer than is usual."""
        steps = np.diff(self.line_times(lines), prepend=np.nan)
        if not period or not (apart := steps[steps > _BURST_PERIODS * period]).size:
            return np.zeros(lines, bool)
        return steps > max(GAP_SECONDS, GAP_INTERVALS * float(np.median(apart)))

    def _correctly_timed(self, period: float | None) -> np.ndarray:
        """The rows to believe. Of lines that came in a burst, only the last was timed rightly."""
        together = np.diff(self._columns["time"], append=np.inf) < _BURST_PERIODS * (period or 0)
        return ~(together & self._is_log & (together.mean() > _BURSTY_SHARE))

    @staticmethod
    def _message_keys(
        keys: np.ndarray, ages_ms: np.ndarray, rows: np.ndarray, period: float
    ) -> np.ndarray:
        """The key of each message, on the first row that holds it."""
        repeated = (np.diff(ages_ms, prepend=np.nan) > 0) & (rows == np.roll(rows, 1, 0)).all(1)
        return np.where(repeated, np.nan, keys - ages_ms / 1000 / period)
