"""Reading, inference and writing, overlapped, with bounded queues between them."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.correction import Corrector
from edgehsi.runtime.rows import Classified, RowMaker, joined
from edgehsi.runtime.sinks.base import Sink
from edgehsi.runtime.sinks.tally import Status, Tally
from edgehsi.runtime.sources.base import Gap, Source

SYNC_SECONDS = 0.5

_BUFFERS = 3
_READ_PIXELS = 5120
# Rows are small, so this many parts can wait out an SD card's long pauses.
_PARTS_WAITING = 1024
_GAP_ROWS = 16

Buffers = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class _Corrected:
    buffers: Buffers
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
        # Lines that are already there are read together, even if they are then stepped singly.
        wanted = max(backend.block, _READ_PIXELS // backend.samples)
        self._most = min(wanted, backend.manifest.block_limit(backend.samples))
        self._free: queue.SimpleQueue[Buffers] = queue.SimpleQueue()
        for _ in range(_BUFFERS):
            self._free.put(backend.input_buffers(self._most))
        self._corrected: queue.Queue[_Corrected | Gap | None] = queue.Queue(_BUFFERS)
        self._classified: queue.Queue[Classified | None] = queue.Queue(_PARTS_WAITING)

    def run(self) -> None:
        with ThreadPoolExecutor(2) as threads:
            reading, writing = threads.submit(self._read), threads.submit(self._write)
            try:
                self._infer()
            finally:
                self._classified.put(None)
        writing.result()
        reading.result()

    def _read(self) -> None:
        try:
            with closing(self.source.read(self._most, self.stop)) as items:
                for item in items:
                    if isinstance(item, Gap):
                        self._corrected.put(item)
                    elif lines := len(item.raw):
                        values, valid = buffers = self._free.get()
                        self.corrector.apply(item.raw, values[:lines], valid[:lines])
                        self._corrected.put(_Corrected(buffers, item.arrived, item.counter))
        finally:
            self._corrected.put(None)

    def _infer(self) -> None:
        rows = RowMaker(self.backend, self.min_confidence)
        try:
            while (item := self._corrected.get()) is not None:
                if isinstance(item, Gap):
                    self._pass_gap(rows, item)
                    continue
                values, valid = (buffer[: len(item.arrived)] for buffer in item.buffers)
                try:
                    ready = rows.classify(values, valid, item.counter, item.arrived)
                finally:
                    self._free.put(item.buffers)
                self._classified.put(ready)
        except BaseException:
            self.stop.set()
            while (item := self._corrected.get()) is not None:  # or the reader would wait for ever
                if isinstance(item, _Corrected):
                    self._free.put(item.buffers)
            raise
        self._classified.put(rows.flush())

    def _pass_gap(self, rows: RowMaker, gap: Gap) -> None:
        for done in range(0, max(gap.lines, 1), _GAP_ROWS):
            lines, counter = min(_GAP_ROWS, gap.lines - done), None if done else gap.counter
            self._classified.put(rows.gap(lines, gap.flag, counter, gap.noticed))

    def _write(self) -> None:
        ended, sync_at = False, time.monotonic() + SYNC_SECONDS
        try:
            while not ended:
                parts, ended = self._collect(sync_at - time.monotonic())
                if parts and len(rows := joined(parts)):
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

    def _collect(self, timeout_seconds: float) -> tuple[list[Classified], bool]:
        """The parts that are waiting, and whether they are the last."""
        try:
            items = [self._classified.get(timeout=max(0, timeout_seconds))]
        except queue.Empty:
            return [], False
        items += [self._classified.get() for _ in range(min(self._classified.qsize(), 64))]
        return [item for item in items if item is not None], items[-1] is None
