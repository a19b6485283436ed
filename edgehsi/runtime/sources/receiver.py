"""What sources that cannot be made to wait share: a receiving thread, and a bounded queue."""

import dataclasses
import math
import threading
import time
import weakref
from abc import abstractmethod
from collections import deque
from collections.abc import Iterator

import numpy as np

from edgehsi.formats.cubes.cube import Layout
from edgehsi.runtime.backends.native.packing import aligned
from edgehsi.runtime.classifier.rows import Flag, Gap
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.base import (
    POLL_SECONDS,
    Arrivals,
    Lines,
    RawSource,
    lines_to_gather,
)
from edgehsi.runtime.threads import start_worker

_SPARE_SLABS = 2  # more are in use only after a stall, and are then given back to the system
_DRAIN_SECONDS = 2.0  # after a stop, lines that still wait by then are dropped


class Receiver(RawSource):
    """A live source whose own thread always takes what is sent, so the camera is never held up."""

    def __init__(self, name: str, settings: SourceSettings) -> None:
        super().__init__(name, settings.header, settings)
        self._backlog = Backlog(self.queue_limit(settings), settings.gather_ms / 1000)

    @abstractmethod
    def _receive(self, stop: threading.Event) -> None:
        """Call `deliver` with each line and gap, until the end or `stop`."""

    def deliver(self, item: Lines | Gap) -> None:
        self.announce(item)
        self._backlog.put(item)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        enough = lines_to_gather(most, self._backlog.limit, self.settings)
        self.buffers = LineBuffers(self.layout, enough)
        receiving = start_worker("receiver", self._receive, stop)
        deadline = math.inf
        try:
            while True:
                ended = not receiving.is_alive()
                if stop.is_set():
                    deadline = min(deadline, time.monotonic() + _DRAIN_SECONDS)
                if time.monotonic() > deadline:
                    self._backlog.drop_all()
                item = self._backlog.take(enough, most, 0 if ended else POLL_SECONDS)
                self.waiting = self._backlog.waiting
                if item:
                    yield item
                elif ended:
                    return receiving.result()
        finally:
            if receiving.is_alive():
                stop.set()
            receiving.join()


class LineBuffers:
    """Memory to receive lines into, side by side in slabs, so that a step takes them with no copy.

    A slab is used again once nothing refers to any of its lines: new memory costs page faults.
    """

    def __init__(self, layout: Layout, lines: int) -> None:
        self._layout = layout
        self._lines = lines
        self._free: deque[np.ndarray] = deque(maxlen=_SPARE_SLABS)
        self._unused: Iterator[tuple[memoryview, Lines]] = iter(())

    def next(self) -> tuple[memoryview, Lines]:
        """The bytes of one line, and that line. Fill them, and its `arrived`."""
        if room := next(self._unused, None):
            return room
        self._unused = iter(self._new_slab())
        return next(self._unused)

    def _new_slab(self) -> list[tuple[memoryview, Lines]]:
        """All its lines at once: a thread that wakes for each line runs from cold caches."""
        size = self._lines * self._layout.line_bytes
        memory = self._free.pop() if self._free else aligned(size, np.uint8)
        data = np.frombuffer(memory.data, np.uint8)  # which every view of it keeps alive
        weakref.finalize(data, self._free.append, memory)
        slab = self._layout.view(data)
        arrived = np.full((self._lines, 1), np.nan)
        return [
            (row.data, Lines(slab[n : n + 1], arrived[n], None, slab, n))
            for n, row in enumerate(data.reshape(self._lines, -1))
        ]


class Backlog:
    """The queue of lines that wait to be classified. When it is full, all of them are dropped.

    One long gap costs far less than many short ones: each gap empties the look-ahead and takes
    the context from the lines on both sides of it.
    """

    def __init__(self, limit: int, gather_seconds: float) -> None:
        self._gather_seconds = gather_seconds
        self.waiting = 0
        self.limit = limit
        self._enough = 1
        self._items: deque[Lines | Gap] = deque()
        self._changed = threading.Condition()

    def put(self, item: Lines | Gap) -> None:
        """Add one line, or a gap."""
        with self._changed:
            if isinstance(item, Lines):
                if self.waiting >= self.limit:
                    self.drop_all()
                self.waiting += 1
            self._items.append(item)
            if len(self._items) == 1 or self.waiting >= self._enough:
                self._changed.notify()

    def wait_for_room(self, timeout_seconds: float) -> bool:
        """Whether one more line can be put without a drop, by then."""
        with self._changed:
            return self._changed.wait_for(lambda: self.waiting < self.limit, timeout_seconds)

    def drop_all(self) -> None:
        with self._changed:
            gaps: list[Gap] = []
            for item in self._items:
                if isinstance(item, Gap):
                    gap = item
                else:
                    gap = Gap(1, Flag.DROPPED, time.monotonic(), item.counter)
                if gaps and gaps[-1].flag == gap.flag and not _wraps(gaps[-1], gap):
                    gaps[-1] = dataclasses.replace(gaps[-1], lines=gaps[-1].lines + gap.lines)
                else:
                    gaps.append(gap)
            self._items = deque(gaps)
            self.waiting = 0

    def take(self, enough: int, most: int, timeout_seconds: float) -> Lines | Gap | None:
        """The next gap, or up to `most` consecutive lines, or None if nothing comes in time.

        A line waits a moment, from its arrival, for there to be `enough`.
        """
        with self._changed:
            self._enough = enough
            if not self._changed.wait_for(lambda: self._items, timeout_seconds):
                return None
            first = self._items[0]
            if isinstance(first, Lines):
                self._wait_for_more(first)
            run = self._pop_run(most)
            self.waiting -= len(run)
            self._changed.notify()
            if not run:
                return self._items.popleft()  # a gap
        return _joined(run)

    def _wait_for_more(self, first: Lines) -> None:
        if first.slab is not None:  # a run ends where its slab does
            self._enough = min(self._enough, len(first.slab) - first.slab_row)
        rest = first.arrived[0] + self._gather_seconds - time.monotonic()
        seconds = min(rest, self._gather_seconds)
        self._changed.wait_for(lambda: self.waiting >= self._enough, seconds)

    def _pop_run(self, most: int) -> list[Lines]:
        """The lines at the front that can be joined. There are none if a gap is first."""
        run: list[Lines] = []
        while self._items and len(run) < most:
            item = self._items[0]
            if isinstance(item, Gap):
                break
            if run and (_wraps(run[-1], item) or item.slab is not run[0].slab):
                break
            run.append(item)
            self._items.popleft()
        return run


def _joined(run: list[Lines]) -> Lines:
    """Single lines as one array. They are copied only if they do not lie side by side."""
    first, last = run[0], run[-1]
    if len(run) == 1:
        return first
    if first.slab is not None and last.slab_row - first.slab_row == len(run) - 1:
        raw = first.slab[first.slab_row : last.slab_row + 1]
    else:
        raw = np.concatenate([lines.raw.transpose(0, 2, 1) for lines in run]).transpose(0, 2, 1)
    return Lines(raw, np.concatenate([lines.arrived for lines in run]), first.counter)


def _wraps(before: Lines | Gap, after: Lines | Gap) -> bool:
    """Then they are not joined, since only the first of a run keeps its counter."""
    return after.counter is not None and after.counter < (before.counter or 0)
