"""One map and its recording: a whole flight's, or one leg's."""

from dataclasses import dataclass, field
from pathlib import Path

from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.cubes.geotiff import convert_map
from edgehsi.results import MERGED, OMITTED_IF_NONE
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.finds.register import WatchedMap
from edgehsi.runtime.sinks.disk import DiskUse
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sinks.raw_recorder import RawRecorder, RecordingSummary
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.telemetry.poses import PoseHistory


@dataclass(frozen=True)
class Written:
    """The files that a leg left. `recorded` is None if no recording was asked for."""

    map: Path | None
    quicklook: Path | None
    recorded: RecordingSummary | None = field(metadata=MERGED)
    finds_file: Path | None = field(default=None, metadata=OMITTED_IF_NONE)


class Leg:
    """Writes one map and its recording. Making one touches no disk, so a source's thread may.

    `raw_disk` is the recording's, if there is to be one. `first_line` counts from the start of
    the flight.
    """

    def __init__(
        self,
        paths: MapPaths,
        source: Source,
        manifest: Manifest,
        poses: PoseHistory | None,
        raw_disk: DiskUse | None,
        force: bool,
        finder: Finder | None,
        first_line: int,
    ) -> None:
        self.paths, self._georeference = paths, source.metadata.georeference
        self.writer = MapWriter(paths, source, manifest, poses, force)
        self.recorder: RawRecorder | None = None
        self._finder, self._watched = finder, WatchedMap(paths, first_line)
        self._has_rows = False
        if paths.raw and raw_disk:
            self.recorder = RawRecorder(paths.raw, source, raw_disk, force)

    def write(self, rows: Classified) -> None:
        self.writer.write(rows)
        self._has_rows = True
        if self._finder:
            self._finder.write(self._watched, rows)

    def close_map(self) -> None:
        if self._finder:
            self._finder.end(self._watched)
        self.writer.close()

    @property
    def safe_lines(self) -> int:
        return self.writer.safe_lines

    def is_recording(self) -> bool:
        return bool(self.recorder and not self.recorder.stopped)

    def close(self) -> None:
        try:
            self.close_map()  # first, since it must not wait for the recording
        finally:
            if self.recorder:
                self.recorder.close()

    def written(self, whole: bool) -> Written:
        """Once it is closed. A `whole` map gets its GeoTIFF now, if one was asked for."""
        paths, recorded = self.paths, self.recorder.summary() if self.recorder else None
        if not (self._has_rows and paths.header.exists()):
            return Written(None, None, recorded)
        finds = paths.finds if self._finder and paths.finds.exists() else None
        if not (paths.tiff and whole):
            return Written(paths.header, paths.quicklook, recorded, finds)
        convert_map(paths.header, paths.named(paths.tiff), self._georeference)
        return Written(paths.named(paths.tiff), paths.quicklook, recorded, finds)
