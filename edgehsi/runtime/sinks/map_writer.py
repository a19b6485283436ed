"""The files of a map. A new one is a `Sink`, and a line in `MapWriter._open`."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.classes import class_ids
from edgehsi.formats.outputs.flight_record import FlightRecord
from edgehsi.formats.outputs.growing_raster import GrowingRaster, class_fields, score_fields
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.sinks.disk import SYNC_SECONDS, is_disk_full
from edgehsi.runtime.sinks.line_log import LineLog
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sinks.quicklook import Quicklook
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.telemetry.poses import PoseHistory
from edgehsi.runtime.threads import Worker, start_worker


class Sink(Protocol):
    """One output file, which takes the rows of a map in order.

    Their timestamps are arrivals on the monotonic clock, or NaN where that is not known.
    """

    def write(self, rows: Classified) -> None: ...

    def sync(self) -> None:
        """Make what is written survive a power cut. Another thread calls it, twice a second."""

    def close(self) -> None: ...


class RasterSink(GrowingRaster):
    """Writes one array of the rows, such as `labels`, as a growing ENVI raster."""

    def __init__(
        self,
        array: str,
        header: Path,
        samples: int,
        dtype: np.dtype,
        fields: dict[str, str],
        bands: int = 1,
    ) -> None:
        super().__init__(header, samples, dtype, fields, bands)
        self._array = array

    def write(self, rows: Classified) -> None:
        self.append(getattr(rows, self._array))


class MapWriter:
    """Writes a map and the files beside it. They open with the first row, so no rows leave none.

    Each is synced and closed by a thread of its own. So a slow card never holds up the writing, and
    no file waits for another's turn.
    """

    def __init__(
        self,
        paths: MapPaths,
        source: Source,
        manifest: Manifest,
        poses: PoseHistory | None,
        replace: bool,
        record: FlightRecord | None = None,
    ) -> None:
        self._record = record
        self._paths = paths
        self._source = source
        self._manifest = manifest
        self._poses = poses
        self._replace = replace
        self._sinks: list[Sink] = []
        self._closing = threading.Event()
        self._syncers: list[Worker[None]] = []
        self._has_raised = False
        self._failure: BaseException | None = None

    def _open(self) -> Iterator[Sink]:
        paths = self._paths
        classes = self._manifest.classes
        samples = self._source.layout.samples
        place = self._source.metadata.georeference
        for old in paths.of_the_map() if self._replace else ():
            old.unlink(missing_ok=True)
        fields = class_fields(classes, place)
        if self._record:
            fields |= self._record.header_fields()
        yield RasterSink("labels", paths.header, samples, class_ids(classes).dtype, fields)
        for name in ("confidence", "novelty") if self._manifest.novelty else ("confidence",):
            yield RasterSink(
                name, paths.score(name), samples, np.dtype("f4"), score_fields([name], place)
            )
        if names := self._manifest.score_names:
            fields = score_fields(names, place)
            yield RasterSink(
                "scores", paths.score("score"), samples, np.dtype("f4"), fields, len(names)
            )
        yield LineLog(paths.log, self._poses)
        yield Quicklook(paths.quicklook, samples, classes)

    def write(self, rows: Classified) -> None:
        with self._explained():
            if self._failure:
                raise self._failure
            try:
                if not self._sinks:
                    self._sinks.extend(self._open())
                for sink in self._sinks:
                    sink.write(rows)
            finally:
                for sink in self._sinks[len(self._syncers) :]:
                    self._syncers.append(start_worker("map's sync", self._sync_until_closed, sink))

    def _sync_until_closed(self, sink: Sink) -> None:
        try:
            due = time.monotonic()
            while not self._closing.wait(due - time.monotonic()):
                due = time.monotonic() + SYNC_SECONDS
                sink.sync()
        except BaseException as error:
            self._failure = error
            self._closing.wait()
            raise
        finally:
            sink.close()

    @property
    def safe_lines(self) -> int:
        """How many lines of the map a power cut would leave."""
        return min((s.claimed for s in self._sinks if isinstance(s, RasterSink)), default=0)

    def close(self) -> None:
        """Close every sink, whichever of them fail. A failure is raised only once."""
        self._closing.set()
        for syncer in self._syncers:
            syncer.join()
        with self._explained():
            if not self._has_raised:
                for syncer in self._syncers:
                    syncer.result()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._has_raised = True
            full = is_disk_full(error)
            cause = f"the disk is full ({error.strerror})" if full else error.strerror
            raise EdgeHSIError(
                f"{self._paths.header}: cannot be written further: {cause}. The lines written so "
                f"far are kept. {'Free some space' if full else 'Check the disk'}, and start again."
            ) from None
