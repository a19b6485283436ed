"""Recent readings of one message, and their value at any moment between two."""

import bisect
import itertools
import math
import statistics
from typing import NamedTuple

from edgehsi.formats.outputs.line_log import GAP_INTERVALS, GAP_SECONDS

LONGEST_GAP_SECONDS = 2.5  # at 1 Hz, one message may be lost

_READINGS_KEPT = 4096  # over a minute at 50 Hz, for lines that wait behind a slow disk
_INTERVALS_JUDGED = 16  # their median is not moved by a lost message
_LATEST_SECONDS = 0.5  # a message that is later than this is given up

Reading = tuple[float, ...]


class Interpolated(NamedTuple):
    """Values at a moment, with the seconds since the message before it and between the two."""

    values: Reading
    age: float
    span: float


class History:
    """Recent readings of one message, by its sender's clock.

    The values at `circular` are degrees that wrap.

    Attributes:
        heard_at: When the last reading with values arrived, on the monotonic clock.
        gap_at: When the last one arrived that was too far from the one before to interpolate.
    """

    def __init__(self, circular: tuple[int, ...] = ()) -> None:
        self._circular = circular
        self._stamps: list[float] = []
        self._readings: list[Reading | None] = []
        self._longest_gap = LONGEST_GAP_SECONDS
        self.heard_at = -math.inf
        self.gap_at = -math.inf

    def clear(self) -> None:
        self._stamps = []
        self._readings = []

    def add(self, stamp: float, reading: Reading | None, arrived: float) -> None:
        """None is a reading which says that nothing is known."""
        if len(self._stamps) > 2 * _READINGS_KEPT:
            del self._stamps[:_READINGS_KEPT], self._readings[:_READINGS_KEPT]
        if self._longest_gap < stamp - self.newest_stamp <= LONGEST_GAP_SECONDS:
            self.gap_at = arrived
        place = bisect.bisect(self._stamps, stamp)
        if not place or self._stamps[place - 1] < stamp:  # a router may repeat a message
            self._stamps.insert(place, stamp)
            self._readings.insert(place, reading)
        if intervals := self._intervals():
            gap = max(GAP_INTERVALS * statistics.median(intervals), GAP_SECONDS)
            self._longest_gap = min(gap, LONGEST_GAP_SECONDS)
        if reading:
            self.heard_at = arrived

    def _intervals(self) -> list[float]:
        return [b - a for a, b in itertools.pairwise(self._stamps[-_INTERVALS_JUDGED:])]

    @property
    def newest_stamp(self) -> float:
        return self._stamps[-1] if self._stamps else -math.inf

    @property
    def newest(self) -> Reading | None:
        return self._readings[-1] if self._readings else None

    def rate(self, now: float) -> float:
        """How many readings come in a second, apart from gaps. It is 0 once they have stopped."""
        usual = [interval for interval in self._intervals() if interval <= self._longest_gap]
        if not usual or now - self.heard_at > LONGEST_GAP_SECONDS:
            return 0.0
        return len(usual) / sum(usual)

    def awaits(self, moment: float, now: float) -> bool:
        """Whether the reading that follows that moment may yet come."""
        last = self.newest_stamp
        return last <= moment and now < last + self._longest_gap + _LATEST_SECONDS

    def before(self, moment: float) -> Reading | None:
        """The last reading up to that moment, unless it is stale."""
        after = bisect.bisect(self._stamps, moment)
        fresh = after and moment - self._stamps[after - 1] < LONGEST_GAP_SECONDS
        return self._readings[after - 1] if fresh else None

    def at(self, moment: float) -> Interpolated | None:
        after = bisect.bisect(self._stamps, moment)
        if not 0 < after < len(self._stamps):
            return None
        first, second = self._readings[after - 1 : after + 1]
        age = moment - self._stamps[after - 1]
        span = self._stamps[after] - self._stamps[after - 1]
        if not (first and second) or span > self._longest_gap:
            return None
        values = [a + (b - a) * age / span for a, b in zip(first, second, strict=True)]
        for n in self._circular:
            turned = math.remainder(second[n] - first[n], 360)
            values[n] = math.remainder(first[n] + turned * age / span, 360)
        return Interpolated(tuple(values), age, span)
