"""Measuring the rate at which a live source's lines come, and comparing it with the profile's."""

import math

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind

_TOLERANCE = 0.05  # a camera rounds its rate by much less; a wrong setting is off by more
_TRICKLE = 0.1  # of its earlier rate; automatic exposure changes a rate by less
_SETTLE_SECONDS = 0.25  # the first lines may have waited in a buffer, and so come too fast
_SHORTEST_SECONDS = 1.0  # of a measurement; two of these fit in the time that doctor listens
_LONGEST_SECONDS = 10.0  # then it begins again, so that a long flight cannot hide a change


class LineRate:
    """Measures the rate of the lines, and says whether it is the one that was asked for.

    Lines that are known to be lost count as sent. Lines may come in bursts, so a measurement is
    taken to be unsure by its longest pause. A pause of over `stall_seconds` is an outage, which the
    source reports, and not a low rate.

    Attributes:
        measured: Lines a second, lately, or None if too few have come.
        remedy: What to do about a rate that is too low.
    """

    def __init__(self, name: str, rate: float | None, stall_seconds: float) -> None:
        self._name = name
        self._rate = rate
        self._stall_seconds = stall_seconds
        self.measured: float | None = None
        self.remedy = "Check the camera's rate and exposure, and whatever passes its lines on."
        self._last = self._settled_at = self._began = -math.inf
        self._lines = 0
        self._pause = 0.0
        self._was_right = False
        self._best = 0.0
        self._board = current_board()

    def count_lost(self, lines: int) -> None:
        self._lines += lines

    def count(self, lines: int, when: float) -> None:
        """Count lines, of which the last came at `when`, or at NaN if that is not known."""
        if math.isnan(when):
            return
        pause = when - self._last
        self._last = when
        if pause > self._stall_seconds:
            self._settled_at = when + _SETTLE_SECONDS
            pause = 0
        if self._began < self._settled_at:
            self._begin(when, pause)
            return
        self._lines += lines
        self._pause = max(self._pause, pause)
        seconds = when - self._began
        if seconds < _SHORTEST_SECONDS:
            return
        self.measured = found = self._lines / seconds
        is_wrong = False
        if self._rate:
            is_wrong = self._compare_with_rate(found, self._rate, seconds)
        else:
            self._compare_with_earlier(found, found * self._pause / seconds)
        if is_wrong or seconds > _LONGEST_SECONDS:
            self._begin(when, pause)

    def _compare_with_rate(self, found: float, rate: float, seconds: float) -> bool:
        """Judge a measurement of so many seconds. Says whether it is surely not `rate`."""
        error = abs(found - rate)
        unsure = max(rate, found) * self._pause / seconds
        if error > _TOLERANCE * rate + unsure:
            if not self._was_right:  # or this one has lines from before the change: measure again
                self._warn(found, rate, f"lines come at {found:,.1f} a second")
            self._was_right = False
            return True
        self._was_right |= max(error, unsure) < _TOLERANCE * rate
        if seconds > _LONGEST_SECONDS and error < _TOLERANCE * rate / 2:
            long = f"{self._name}: lines come at {found:,.1f} a second again."
            self._board.clear(AlarmKind.WRONG_RATE, long, rate=rate)
        return False

    def _compare_with_earlier(self, found: float, unsure: float) -> None:
        """With no 'rate' to hold it to, notice a source that has dwindled to a trickle."""
        self._best = max(self._best, found - unsure)
        if found + unsure < _TRICKLE * self._best:
            long = f"lines come at {found:,.1f} a second, and came at {self._best:,.0f} before."
            long = f"{self._name}: {long} {self.remedy}"
            self._board.set(AlarmKind.WRONG_RATE, long, found=found, rate=round(self._best))
        elif found > self._best / 2:
            long = f"{self._name}: lines come at {found:,.1f} a second again."
            self._board.clear(AlarmKind.WRONG_RATE, long, rate=round(found))

    def compare(self, stated: float | None) -> None:
        """Take a camera's own word for its rate, which is known before any line is."""
        if stated and self._rate and abs(stated / self._rate - 1) > _TOLERANCE / 2:
            self._warn(stated, self._rate, f"says that it runs at {stated:,.1f} lines/s")

    def _begin(self, when: float, pause: float) -> None:
        self._began = when
        self._lines = 0
        self._pause = pause

    def _warn(self, found: float, rate: float, finding: str) -> None:
        remedy = self.remedy if found < rate else "Check the camera's rate, or correct 'rate'."
        long = f"{self._name}: {finding}, and 'rate' is {rate:g}. {remedy}"
        self._board.set(AlarmKind.WRONG_RATE, long, found=found, rate=rate)
