"""Everything that is written during a flight. A new sink is a file, and a line in `_open`."""

import errno
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.formats.growing import class_fields, confidence_fields
from edgehsi.runtime.rows import Classified
from edgehsi.runtime.sinks.base import Sink
from edgehsi.runtime.sinks.line_log import LineLog
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sinks.quicklook import Quicklook
from edgehsi.runtime.sinks.rasters import RasterSink
from edgehsi.runtime.sources.base import Source


class Recorder:
    """The sinks of one map. They open with the first row, so no rows leave no files."""

    def __init__(
        self,
        paths: MapPaths,
        source: Source,
        classes: tuple[ClassInfo, ...],
        pose: Callable[[float], str] | None,
        replace: bool,
    ) -> None:
        self._paths, self._source, self._classes = paths, source, classes
        self._pose, self._replace = pose, replace
        self._sinks: list[Sink] = []

    def _open(self) -> Iterator[Sink]:
        paths, classes = self._paths, self._classes
        samples, place = self._source.layout.samples, self._source.metadata.georeference
        for old in paths.every() if self._replace else ():
            old.unlink(missing_ok=True)
        yield RasterSink(
            "labels", paths.header, samples, class_ids(classes).dtype, class_fields(classes, place)
        )
        yield RasterSink(
            "confidence", paths.confidence, samples, np.dtype("f4"), confidence_fields(place)
        )
        yield LineLog(paths.log, self._pose)
        yield Quicklook(paths.quicklook, samples, classes)

    def write(self, rows: Classified) -> None:
        with self._explained():
            if not self._sinks:
                self._sinks.extend(self._open())
            for sink in self._sinks:
                sink.write(rows)

    def sync(self) -> None:
        with self._explained():
            for sink in self._sinks:
                sink.sync()

    def close(self) -> None:
        """Close every sink, whichever of them fail."""
        with self._explained(), ExitStack() as stack:
            for sink in reversed(self._sinks):
                stack.callback(sink.close)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = f"the disk is full ({error.strerror})" if full else error.strerror
            raise EdgeHSIError(
                f"{self._paths.header}: cannot be written further: {cause}. The lines written so "
                f"far are kept. {'Free some space' if full else 'Check the disk'}, and start again."
            ) from None
