"""Lines that a program hands over, as from the callback of a camera's SDK."""

import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.cubes.cube import Layout
from edgehsi.runtime.classifier.counters import LineCounter
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.clocks import CameraClock
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import POLL_SECONDS
from edgehsi.runtime.sources.receiver import Receiver

_LONGEST_BURST_SECONDS = 2.0  # lines that are pushed together are spread over no more than this


class PushedSource(Receiver):
    """The source whose receiving thread is the caller of `push`. It lasts until `end`."""

    def __init__(self, settings: SourceSettings) -> None:
        super().__init__("the pushed lines", settings)
        self.layout = replace(
            self.layout, dtype=self.layout.dtype.newbyteorder("="), interleave="bil"
        )
        self.saturation.given = settings.correction.saturation
        self._counter = LineCounter(256 ** (settings.counter_bytes or 8), settings.rate)
        self._clock = CameraClock()
        self._last_at: float | None = None
        self._pushing = threading.Lock()
        self._ready = threading.Event()  # it is being read, or never will be
        self._ended = threading.Event()

    def _check_storage(self, header_path: Path, layout: Layout) -> None:
        """Arrays are pushed, so it does not matter how the header's own file is stored."""

    def _receive(self, stop: threading.Event) -> None:
        self._ready.set()
        while not (self._ended.wait(POLL_SECONDS) or stop.is_set()):
            if self._pushing.acquire(blocking=False):
                self.silence()
                self._pushing.release()
        self.end()
        with self._pushing:  # a push that is under way comes first
            pass

    def end(self) -> None:
        """No more lines will come, or be taken."""
        self._ended.set()
        self._ready.set()

    def push(
        self, lines: np.ndarray, counter: int | None, timestamp: float | None, wait: bool
    ) -> bool:
        """See `Flight.push`. It is False if the flight has ended."""
        arrived = time.monotonic()
        lines = self._checked(lines)
        wait = wait or len(lines) > self._backlog.limit  # or they could only be dropped
        self._ready.wait()
        with self._pushing, self._board.in_use():
            if self._ended.is_set():
                return False
            if not len(lines):
                return True
            last = self._clock.time_of(timestamp, arrived)
            missing = None
            if counter is not None:
                counter = int(counter)
                missing = self._counter.skipped(counter, len(lines), last)
            times = self._times(len(lines), missing or 0, last)
            if missing is not None:
                self.deliver(Gap(missing, Flag.MISSING, times[0]))
            for n, line in enumerate(lines):
                if wait and not self._wait_for_room():
                    return False
                room = self.buffers.next()[1]
                room.raw[0] = line
                room.arrived[0] = times[n]
                self.deliver(room if counter is None else replace(room, counter=counter + n))
            self.heard()
        return True

    def _checked(self, lines: np.ndarray) -> np.ndarray:
        layout = self.layout
        if lines.ndim not in (2, 3) or lines.shape[-2:] != (layout.samples, layout.bands):
            raise InputError(
                f"{self.name}: have the shape {lines.shape}, but {self.header.path} says "
                f"{layout.samples} samples of {layout.bands} bands. Push (samples, bands) or "
                "(lines, samples, bands); for a frame of (bands, samples), push frame.T."
            )
        if not np.can_cast(lines.dtype, layout.dtype):
            raise InputError(
                f"{self.name}: are {lines.dtype}, but {self.header.path} says {layout.dtype}. "
                "Correct its 'data type', or convert them."
            )
        return lines[None] if lines.ndim == 2 else lines

    def _times(self, lines: int, missing: int, last: float) -> list[float]:
        """They share the time since the last push with those that went missing before them."""
        before = self._last_at or last
        self._last_at = last
        step = min(max(last - before, 0), _LONGEST_BURST_SECONDS) / (missing + lines)
        return [last - step * later for later in reversed(range(lines))]

    def _wait_for_room(self) -> bool:
        while not self._backlog.wait_for_room(POLL_SECONDS):
            if self._ended.is_set():
                return False
        return True
