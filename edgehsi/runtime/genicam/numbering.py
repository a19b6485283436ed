"""From frames, with their ids and stamps, to lines and the gaps between them."""

from collections.abc import Iterator

import numpy as np

from edgehsi.runtime.clocks import Clock
from edgehsi.runtime.counters import CounterWatch
from edgehsi.runtime.genicam.device import Frame
from edgehsi.runtime.rows import Flag, Gap
from edgehsi.runtime.sources.base import Lines

# GigE Vision's ids go from this to 1. Longer ids, taken modulo this, show the same gaps.
_LAST_ID = 65_535
_DAMAGED_AHEAD = 1000
_LATEST_SECONDS = 2.0


class Numbering:
    """For one connection, since a camera may count and time anew after each."""

    def __init__(self, rate: float | None) -> None:
        self._watch, self._clock = CounterWatch(_LAST_ID, rate), Clock()
        self._last: int | None = None

    def take(self, frame: Frame, arrived: float) -> Iterator[Lines | Gap]:
        """A damaged frame is a missing line."""
        if frame.line is None and not self._is_believable(frame.id):
            return  # the next frame's id will show that it is missing
        when = arrived if frame.line is None else self._time(frame.stamp, arrived)
        missing = self._watch.skipped(frame.id - 1, 1, when)
        if missing is not None and self._last is not None:
            before_wrap = min(missing, _LAST_ID - self._last) if frame.id < self._last else missing
            if before_wrap or not missing:
                yield Gap(before_wrap, Flag.MISSING, when, self._last + 1)
            if missing > before_wrap:
                yield Gap(missing - before_wrap, Flag.MISSING, when, 1)
        self._last = frame.id
        if frame.line is None:
            yield Gap(1, Flag.MISSING, when, frame.id)
        else:
            yield Lines(frame.line, np.array([when]), frame.id)

    def _is_believable(self, damaged_id: int) -> bool:
        """A buffer whose first packet was lost may still bear the id of its last frame, or none."""
        ahead = 1 if self._last is None else (damaged_id - self._last) % _LAST_ID
        return damaged_id > 0 and 0 < ahead <= _DAMAGED_AHEAD

    def _time(self, stamp: float, arrived: float) -> float:
        if stamp and arrived - (when := self._clock.hear(stamp, arrived)) < _LATEST_SECONDS:
            return when
        self._clock = Clock()  # the camera has no clock, or has set it back
        return arrived
