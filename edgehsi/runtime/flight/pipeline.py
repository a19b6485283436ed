"""Reading, inference and writing, overlapped, with bounded queues between them."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError
from edgehsi.runtime.backends.base import BATCHES_IN_FLIGHT
from edgehsi.runtime.classifier.core import Core, PendingRows, PreparedLines
from edgehsi.runtime.classifier.rows import Classified, Flag, Gap, joined
from edgehsi.runtime.sources.base import Lines, Source
from edgehsi.runtime.threads import start_worker

# Rows are small, so this many pixels of them can wait out an SD card's long pauses.
_PIXELS_WAITING = 2**21
_PARTS_AT_ONCE = 6  # steps' rows are joined for one write, up to this many
_REST_SECONDS = 0.01  # the writer rests, so as not to wake for each step
_LONG_REST_SECONDS = 0.02  # and for longer, when it has had `_MANY_PIXELS`
_HOLD_SECONDS = 0.1  # a source that pauses for longer has stalled, so no step waits to fill
_MANY_PIXELS = 2**14  # more than any camera gives in one rest


class Pipeline:
    """Runs a flight's reading, inference and writing at once, each on a thread.

    Inference stays on the calling thread, which is the one that owns the GPU.
    Whatever stage fails, the others finish the lines that they hold, and then the error is raised.
    But lines cannot be had again, and a map can: while `is_recording`, the source is read on.

    Attributes:
        failure: What stopped the map, if the recording outlived it. It is not raised.
        lines_taken: How many lines, lost ones too, have come from the source so far.
        lines_stepped: How many of those have been through the graph.
    """

    def __init__(
        self,
        source: Source,
        core: Core,
        writers: Sequence[Callable[[Classified], None]],
        stop: threading.Event,
        is_recording: Callable[[], bool] = lambda: False,
    ) -> None:
        self._is_recording = is_recording
        self._board = current_board()
        self.failure: Exception | None = None
        self._source = source
        self._core = core
        self._writers = writers
        self._stop = stop
        self._prepared: queue.Queue[PreparedLines | Gap | None] = queue.Queue(BATCHES_IN_FLIGHT - 2)
        self._stepped: queue.SimpleQueue[tuple[PendingRows, int] | None] = queue.SimpleQueue()
        self._room = max(_PIXELS_WAITING // core.backend.samples, core.backend.batch)
        self._room_made = threading.Condition()
        self._ending = threading.Event()
        self.lines_taken = self.lines_stepped = 0

    def run(self) -> None:
        reading = start_worker("reader", self._read)
        writing = start_worker("writer", self._write)
        try:
            self._infer()
        finally:
            self._stepped.put(None)
            self._ending.set()
            writing.join()
            reading.join()
        self._check_recording()
        writing.result()
        reading.result()

    def _raise_unless_recording(self, error: Exception) -> None:
        """Raise a stage's error, unless there is a recording to go on for."""
        if not self.failure and not self._is_recording():
            raise error
        if not self.failure:
            self.failure = error
            cause = str(error) if isinstance(error, EdgeHSIError) else repr(error)
            long = f"the map has stopped, and the recording goes on. {cause}"
            self._board.set(AlarmKind.MAP_STOPPED, long)

    def _check_recording(self) -> None:
        """End a flight whose map has stopped, once its recording has too."""
        if self.failure and not self._is_recording():
            self._board.clear(AlarmKind.MAP_STOPPED)
            self._board.clear(AlarmKind.RECORDING_STOPPED)
            long = "both the map and the recording have stopped, so the flight is over."
            self._board.set(AlarmKind.NOTHING_SAVED, long)
            self._stop.set()

    def _read(self) -> None:
        try:
            with closing(self._source.read(self._core.backend.batch, self._stop)) as items:
                for item in items:
                    self._check_recording()
                    if isinstance(item, Gap):
                        self._pass_on(item, item.lines)
                    elif len(item.raw):
                        self._pass_on(self._prepare(item), len(item.raw))
        finally:
            self._prepared.put(None)

    def _prepare(self, lines: Lines) -> PreparedLines | Gap:
        if not self.failure:
            try:
                return self._core.prepare(lines.raw, lines.arrived, lines.counter)
            except Exception as error:
                self._raise_unless_recording(error)
        return Gap(len(lines.raw), Flag.DROPPED, time.monotonic())

    def _pass_on(self, item: PreparedLines | Gap, lines: int) -> None:
        self._source.confirm()
        self._prepared.put(item)
        self.lines_taken += lines

    def _next_item(self) -> PreparedLines | Gap | None:
        try:
            return self._prepared.get(timeout=_HOLD_SECONDS if self._core.stepper.held else None)
        except queue.Empty:
            return self._core.no_lines()

    def _infer(self) -> None:
        self._core.stepper.may_hold = True
        items = iter(self._next_item, None)
        try:
            for item in items:
                lines = 1 if isinstance(item, Gap) else len(item.valid)
                try:
                    parts = () if self.failure else self._core.step(item)
                except Exception as error:
                    self._raise_unless_recording(error)
                    continue
                self.lines_stepped += item.lines if isinstance(item, Gap) else lines
                for part in parts:
                    self._hand_on(part, lines)
        except BaseException:
            self._stop.set()
            for _ in items:  # or the reader would wait for ever
                pass
            raise
        if not self.failure:
            self._stepped.put((self._core.finish(), 1))

    def _hand_on(self, part: PendingRows, lines: int) -> None:
        with self._room_made:
            self._room_made.wait_for(lambda: self._room >= lines)
            self._room -= lines
        self._stepped.put((part, lines))

    def _write(self) -> None:
        ended = False
        writing = True
        try:
            while not ended:
                parts, ended = self._collect()
                if parts and writing:
                    writing = self._write_parts(parts)
        finally:
            self._stop.set()
            while not ended:
                ended = self._collect()[1]

    def _write_parts(self, parts: list[PendingRows]) -> bool:
        """Make and write their rows, and rest unless more wait. Says whether writing can go on."""
        try:
            rows = joined([make() for make in parts])
            if len(rows):
                for write in self._writers:
                    write(rows)
        except Exception as error:
            self._raise_unless_recording(error)
            return False
        if len(parts) < _PARTS_AT_ONCE:
            many = rows.labels.size > _MANY_PIXELS
            self._ending.wait(_LONG_REST_SECONDS if many else _REST_SECONDS)
        return True

    def _collect(self) -> tuple[list[PendingRows], bool]:
        """The parts that are waiting, and whether they are the last."""
        items = [self._stepped.get()]
        items += [self._stepped.get() for _ in range(min(self._stepped.qsize(), _PARTS_AT_ONCE))]
        parts = [item for item in items if item]
        with self._room_made:
            self._room += sum(lines for _, lines in parts)
            self._room_made.notify()
        return [part for part, _ in parts], items[-1] is None
