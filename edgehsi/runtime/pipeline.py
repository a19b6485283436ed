"""Reading, inference and writing, overlapped, with bounded queues between them."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from edgehsi.radiometry.correction import Corrector
from edgehsi.runtime.backends.base import STEP_PIXELS, Backend
from edgehsi.runtime.feeder import Feeder
from edgehsi.runtime.rows import Classified, RowMaker, joined
from edgehsi.runtime.sinks.base import Sink
from edgehsi.runtime.sinks.tally import Status, Tally
from edgehsi.runtime.sources.base import Gap, Source
from edgehsi.runtime.stepper import Stepper

SYNC_SECONDS = 0.5

_READS_WAITING = 3
# Rows are small, so this many parts can wait out an SD card's long pauses.
_PARTS_WAITING = 512
_GAP_ROWS = 16


@dataclass(frozen=True, eq=False)
class _Corrected:
    values: np.ndarray
    valid: np.ndarray
    arrived: np.ndarray
    counter: int | None


@dataclass
class Pipeline:
    """One flight. Inference stays on the calling thread, which is the one that owns the GPU.

    Whatever stage fails, the others finish the lines that they hold, and then the error is raised.
    """

    source: Source
    corrector: Corrector
    backend: Backend
    min_confidence: float
    sink: Sink
    tally: Tally
    stop: threading.Event
    on_status: Callable[[Status], None]

    def __post_init__(self) -> None:
        backend = self.backend
        # Lines that are already there travel together, even if they are then stepped singly.
        wanted = max(backend.block, STEP_PIXELS // backend.samples)
        self._most = min(wanted, backend.manifest.block_limit(backend.samples))
        self._corrected: queue.Queue[_Corrected | Gap | None] = queue.Queue(_READS_WAITING)
        self._stepped: queue.Queue[Callable[[], Classified] | None] = queue.Queue(_PARTS_WAITING)

    def run(self) -> None:
        with ThreadPoolExecutor(2) as threads:
            reading, writing = threads.submit(self._read), threads.submit(self._write)
            try:
                self._infer()
            finally:
                self._stepped.put(None)
        writing.result()
        reading.result()

    def _read(self) -> None:
        try:
            feed = Feeder(self.corrector, self.backend)
            with closing(self.source.read(self._most, self.stop)) as items:
                for item in items:
                    if isinstance(item, Gap):
                        self._corrected.put(item)
                    elif len(item.raw):
                        self._corrected.put(_Corrected(*feed(item.raw), item.arrived, item.counter))
        finally:
            self._corrected.put(None)

    def _infer(self) -> None:
        """Step the graph, and queue the making of rows for the writer.

        Each NumPy call here would let go of the interpreter's lock, and getting that back costs
        more than the call.
        """
        stepper, rows = Stepper(self.backend), RowMaker(self.backend, self.min_confidence)
        items = iter(self._corrected.get, None)
        try:
            for item in items:
                if isinstance(item, Gap):
                    self._stepped.put(partial(rows.flush, stepper.finish()))
                    self._queue_lost(rows, item)
                    continue
                outputs = stepper.feed(item.values, item.valid)
                self._stepped.put(
                    partial(rows.add, item.valid, item.counter, item.arrived, outputs)
                )
        except BaseException:
            self.stop.set()
            for _ in items:  # or the reader would wait for ever
                pass
            raise
        self._stepped.put(partial(rows.flush, stepper.finish()))

    def _queue_lost(self, rows: RowMaker, gap: Gap) -> None:
        """A few rows at a time, since a gap can be minutes long."""
        for done in range(0, gap.lines, _GAP_ROWS):
            lines, counter = min(_GAP_ROWS, gap.lines - done), None if done else gap.counter
            self._stepped.put(partial(rows.lost, lines, gap.flag, counter, gap.noticed))

    def _write(self) -> None:
        ended, sync_at = False, time.monotonic() + SYNC_SECONDS
        try:
            while not ended:
                parts, ended = self._collect(sync_at - time.monotonic())
                if parts and len(rows := joined([make() for make in parts])):
                    self.sink.write(rows)
                    self.tally.add(rows)
                if time.monotonic() >= sync_at:
                    sync_at = time.monotonic() + SYNC_SECONDS
                    self.sink.sync()
                    self.on_status(self.tally.status(self.source.waiting))
        finally:
            self.stop.set()
            while not ended:
                ended = self._collect(SYNC_SECONDS)[1]

    def _collect(self, timeout_seconds: float) -> tuple[list[Callable[[], Classified]], bool]:
        """The parts that are waiting, and whether they are the last."""
        try:
            items = [self._stepped.get(timeout=max(0, timeout_seconds))]
        except queue.Empty:
            return [], False
        items += [self._stepped.get() for _ in range(min(self._stepped.qsize(), 16))]
        return [item for item in items if item is not None], items[-1] is None
