"""`--record`: the raw lines as an ENVI cube, row for row with the map."""

import errno
import logging
import queue
import shutil
import threading
import time
from pathlib import Path
from typing import Any

from edgehsi.formats.outputs.growing_raster import RawRecording
from edgehsi.runtime.classifier.rows import Gap
from edgehsi.runtime.sources.base import Lines, Source

log = logging.getLogger(__name__)

# Half an hour of a fast camera's map.
MAP_LINES_RESERVED = 600_000

_WAITING_BYTES = 2**28
_SYNC_SECONDS, _BEHIND_SECONDS, _CLOSING_SECONDS = 0.5, 8.0, 12.0
_TOO_SLOW = "the disk is too slow"


def room_for_the_map(folder: Path, map_folder: Path, map_line_bytes: int) -> int:
    """The bytes that a recording in `folder` must leave free."""
    if folder.stat().st_dev != map_folder.stat().st_dev:
        return 0
    return min(MAP_LINES_RESERVED * map_line_bytes, shutil.disk_usage(folder).free // 2)


class RawRecorder:
    """One thread writes and another syncs. `put` never waits, and no failure leaves this class.

    Once it has stopped it stays stopped, so what it holds is the start of the flight, whole.
    """

    def __init__(self, header: Path, source: Source, reserve: int, replace: bool) -> None:
        self._header, self._source, self._reserve, self._replace = header, source, reserve, replace
        self._items: queue.SimpleQueue[Lines | Gap | None] = queue.SimpleQueue()
        self._recording: RawRecording | None = None
        self._bytes_in = self._bytes_out = 0
        self._syncing_since: float | None = None
        self.stopped: str | None = None
        self._written = threading.Event()
        self._thread = threading.Thread(target=self._record, name="recording", daemon=True)
        self._thread.start()

    def put(self, item: Lines | Gap) -> None:
        since = self._syncing_since
        if self._bytes_in - self._bytes_out > _WAITING_BYTES or (
            since and time.monotonic() - since > _BEHIND_SECONDS
        ):
            self._stop(_TOO_SLOW)
        if not self.stopped:
            self._bytes_in += item.raw.nbytes if isinstance(item, Lines) else 0
            self._items.put(item)

    def _stop(self, cause: str | OSError) -> None:
        if isinstance(cause, OSError):
            full = cause.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "the disk is full" if full else f"it cannot be written ({cause.strerror})"
        if not self.stopped:
            self.stopped = cause
            self._items.put(None)
            log.warning("%s: the recording has stopped: %s. The map goes on.", self._header, cause)

    def _record(self) -> None:
        syncer = threading.Thread(target=self._keep, name="recording's sync", daemon=True)
        syncer.start()
        try:
            try:
                self._write()
            finally:
                self._written.set()
                syncer.join()
                if self._recording:
                    self._recording.close()
        except OSError as error:
            self._stop(error)
        while not self._items.empty():  # let go of their memory
            self._items.get()

    def _write(self) -> None:
        folder, layout, reserve = self._header.parent, self._source.layout, self._reserve
        for item in iter(self._items.get, None):
            lines = item.lines if isinstance(item, Gap) else len(item.raw)
            if shutil.disk_usage(folder).free - lines * layout.line_bytes < reserve:
                self._stop(
                    "the rest of the disk is kept for the map" if reserve else "the disk is full"
                )
                return
            if not self._recording:
                for old in (self._header, self._header.with_suffix(".img")) * self._replace:
                    old.unlink(missing_ok=True)
                self._recording = RawRecording(self._header, layout, self._source.metadata)
            if isinstance(item, Gap):
                self._recording.skip(lines)
            else:
                self._recording.append(item.raw.transpose(0, 2, 1))
                self._bytes_out += item.raw.nbytes

    def _keep(self) -> None:
        due = time.monotonic()
        while not self._written.wait(due - time.monotonic()):
            due = (now := time.monotonic()) + _SYNC_SECONDS
            try:
                self._syncing_since = now
                if self._recording:
                    self._recording.sync()
            except OSError as error:
                self._stop(error)
                return
            finally:
                self._syncing_since = None

    def close(self) -> None:
        self._items.put(None)
        self._thread.join(_CLOSING_SECONDS)
        if self._thread.is_alive():
            self._stop(_TOO_SLOW)

    def summary(self) -> dict[str, Any]:
        lines = self._recording.claimed if self._recording else 0
        return {
            "recording": str(self._header) if lines else None,
            "lines_recorded": lines,
            "recording_stopped": self.stopped,
        }
