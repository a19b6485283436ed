"""`--record`: the raw lines as an ENVI cube, row for row with the map."""

import queue
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.flight_record import FlightRecord
from edgehsi.formats.outputs.growing_raster import RawRecording
from edgehsi.runtime.classifier.rows import Gap
from edgehsi.runtime.sinks.disk import SYNC_SECONDS, DiskUse, is_disk_full
from edgehsi.runtime.sources.base import Lines, Source
from edgehsi.runtime.threads import start_worker

_WAITING_BYTES = 2**28  # a few seconds of a fast camera, which a small board can spare
_BEHIND_SECONDS = 8.0  # a sync that takes longer is a failing disk, not a busy one
_CLOSING_SECONDS = 12.0  # time for one such sync, and for what waits behind it
_TOO_SLOW = "the disk is too slow"


@dataclass(frozen=True)
class RecordingSummary:
    """What was recorded, and the reason if the recording stopped early."""

    recording: Path | None
    lines_recorded: int
    recording_stopped: str | None


class RawRecorder:
    """Records a live source's raw lines. `put` never waits, and no failure leaves this class.

    One thread writes and another syncs.
    Once it has stopped it stays stopped, so what it holds is the start of the flight, whole.
    """

    def __init__(
        self, header: Path, source: Source, disk: DiskUse, replace: bool, record: FlightRecord
    ) -> None:
        self._flight_record = record
        self._header = header
        self._source = source
        self.disk = disk
        self._replace = replace
        self._items: queue.SimpleQueue[Lines | Gap | None] = queue.SimpleQueue()
        self._recording: RawRecording | None = None
        self._bytes_in = self._bytes_out = 0
        self.spare_bytes = 0  # how many more than usual may wait
        self._syncing_since: float | None = None
        self.stopped: str | None = None
        self._written = threading.Event()
        self._board = current_board()
        self._board.clear(AlarmKind.RECORDING_STOPPED)  # that was an earlier leg's
        self._thread = start_worker("recording", self._record)

    def put(self, item: Lines | Gap) -> None:
        since = self._syncing_since
        if self._bytes_in - self._bytes_out > _WAITING_BYTES + self.spare_bytes or (
            since and time.monotonic() - since > _BEHIND_SECONDS
        ):
            self._stop(_TOO_SLOW)
        if not self.stopped:
            self._bytes_in += item.raw.nbytes if isinstance(item, Lines) else 0
            self._items.put(item)

    def _stop(self, cause: str | Exception) -> None:
        if isinstance(cause, OSError):
            full = is_disk_full(cause)
            cause = "the disk is full" if full else f"it cannot be written ({cause.strerror})"
        elif isinstance(cause, Exception):
            cause = f"it failed ({type(cause).__name__}: {cause})"
        if not self.stopped:
            self.stopped = cause
            self._items.put(None)
            long = f"{self._header}: the recording has stopped: {cause}."
            if not self._board.is_sounding(AlarmKind.MAP_STOPPED):
                long += " The map goes on."
            self._board.set(AlarmKind.RECORDING_STOPPED, long)

    def _record(self) -> None:
        syncer = start_worker("recording's sync", self._sync_until_written)
        try:
            try:
                self._write()
            finally:
                self._written.set()
                syncer.join()
                if self._recording:
                    self._recording.close()
        except Exception as error:
            self._stop(error)
        while not self._items.empty():  # let go of their memory
            self._items.get()

    def _write(self) -> None:
        layout = self._source.layout
        reserve = self.disk.reserve
        for item in iter(self._items.get, None):
            lines = item.lines if isinstance(item, Gap) else len(item.raw)
            if self.disk.lines_left() < lines:
                self._stop(
                    "the rest of the disk is kept for the map" if reserve else "the disk is full"
                )
                return
            if not self._recording:
                if self._replace:
                    self._header.unlink(missing_ok=True)
                    self._header.with_suffix(".img").unlink(missing_ok=True)
                self._recording = RawRecording(
                    self._header, layout, self._source.metadata, self._flight_record
                )
            if isinstance(item, Gap):
                self._recording.skip(lines)
            else:
                self._recording.append(item.raw.transpose(0, 2, 1))
                self._bytes_out += item.raw.nbytes

    def _sync_until_written(self) -> None:
        due = time.monotonic()
        while not self._written.wait(due - time.monotonic()):
            due = (now := time.monotonic()) + SYNC_SECONDS
            try:
                self._syncing_since = now
                if self._recording:
                    self._recording.sync()
            except Exception as error:
                self._stop(error)
                return
            finally:
                self._syncing_since = None

    def end(self) -> None:
        """No more lines will come. It does not wait, and the file is closed soon."""
        self._items.put(None)

    def close(self) -> None:
        self.end()
        self._thread.join(_CLOSING_SECONDS)
        if self._thread.is_alive():
            self._stop(_TOO_SLOW)

    def summary(self) -> RecordingSummary:
        lines = self._recording.claimed if self._recording else 0
        return RecordingSummary(self._header if lines else None, lines, self.stopped)
