"""Using a flight's record: its geometry, its correction, and its files wherever they are now."""

import itertools
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from edgehsi.alarms.board import Board
from edgehsi.errors import InputError
from edgehsi.files.records import with_keys
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.cubes.envi import RECORDING_KEY
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.outputs.flight_record import (
    FlightRecord,
    RecordedFile,
    RecordedGeometry,
    flight_record_of,
    read_flight_record,
    recorded_table,
)
from edgehsi.formats.outputs.line_log import is_line_log
from edgehsi.geo.settings import GeorefSettings, GivenSettings
from edgehsi.radiometry.correction import Correction

log = logging.getLogger(__name__)

# Where else a flight's files are looked for: as maps/ is to raw/, or either to their parent.
_NEARBY_FOLDERS = ("", "*/", "../", "../*/")


def nearby(folder: Path, pattern: str) -> Iterator[Path]:
    """The files of that pattern in a folder and in those around it, the nearest first."""
    seen = set()
    for around in _NEARBY_FOLDERS:
        for path in sorted(folder.glob(around + pattern)):
            if path.is_file() and path.resolve() not in seen:
                seen.add(path.resolve())
                yield path


@dataclass(frozen=True)
class RecordedFlight:
    """A flight's record, and the header in which it was found: a map's, or else a recording's."""

    record: FlightRecord
    header: Path
    in_recording: bool = False

    def places_of(self, path: str) -> Iterator[Path]:
        """Where a file of the flight may be: moved with this header, renamed, or left behind."""
        written_at = (self.record.recording if self.in_recording else None) or self.record.map
        relative = os.path.relpath(path, Path(written_at).parent)
        moved = Path(os.path.normpath(self.header.parent / relative))
        yield moved
        alike = list(nearby(self.header.parent, f"*{moved.suffix}")) if moved.suffix else []
        yield from (each for each in alike if each.name == moved.name)
        folders = self.header.parent.resolve(), moved.parent.resolve()
        yield from (each for each in alike if each.parent.resolve() in folders)
        yield Path(path)

    def find(self, file: RecordedFile, fingerprint_of: Callable[[Path], str | None]) -> Path | None:
        """The file with that content; or with that name, if its content is not on record."""
        for place in self.places_of(file.path):
            if file.fingerprint is None:
                if place.name == Path(file.path).name and place.exists():
                    return place
            elif fingerprint_of(place) == file.fingerprint:
                return place
        return None

    def source(self) -> Path | None:
        """The file that the lines came from, if there was one and it can be found."""
        if not self.record.source:
            return None
        return self.find(self.record.source, partial(cube_fingerprint, reading=self.reading()))

    def streamed_recording(self) -> "RecordedFlight | None":
        """The earlier flight, if this map was made by streaming its recording again."""
        source = self.source()
        if not source:
            return None
        with Board(silent=True).in_use(), suppress(InputError, OSError):
            cube = open_raster(source, self.reading())
            if cube.metadata.breaks is not None and (record := flight_record_of(cube)):
                return RecordedFlight(record, cube.path.with_suffix(".hdr"), in_recording=True)
        return None

    def line_log(self) -> Path | None:
        """That of the map which was made with this recording, if it lies near."""
        for other in flights_near(self.header.parent, self.places_of(self.record.map)):
            line_log = other.header.with_suffix(".csv")
            is_its_map = other.record.leg_id == self.record.leg_id and not other.in_recording
            if is_its_map and is_line_log(line_log):
                return line_log
        return None

    def _needed(
        self, key: str, file: RecordedFile, fingerprint_of: Callable[[Path], str | None]
    ) -> Path:
        if found := self.find(file, fingerprint_of):
            return found
        name = Path(file.path).name
        changed = any(each.name == name and each.exists() for each in self.places_of(file.path))
        raise InputError(
            f"{self.header}: its flight's '{key}', {file.path}, "
            f"{'has changed since' if changed else 'is not there, nor near the map'}. Put the "
            f"flight's own beside the map, or give --{key.replace('_', '-')}."
        )

    def settings(self, given: GivenSettings) -> GeorefSettings:
        """The flight's geometry, but for what the user gave. It says what it took, and what not."""
        taken: dict[str, Any] = {}
        for key, value in vars(self.record.geometry).items():
            if value == getattr(RecordedGeometry, key):
                continue
            if key not in given.keys:
                is_file = isinstance(value, RecordedFile)
                taken[key] = self._needed(key, value, table_fingerprint) if is_file else value
            elif not _is_same(value, other := getattr(given.settings, key), table_fingerprint):
                self._warn_of_override(key, value, other)
        if taken:
            said = ", ".join(f"{key} {_shown(value)}" for key, value in taken.items())
            log.info(f"{self.header}: taking its flight's {said}.")
        try:
            return replace(given.settings, **taken)
        except InputError as error:
            raise InputError(f"{self.header}: in the record of its flight, {error}") from None

    def correction(self, given: Mapping[str, object]) -> Correction:
        """The flight's correction, but for the keys that the user gave."""
        recorded = vars(self.record.correction)
        keys = {
            key: self._needed(key, value, cube_fingerprint)
            if isinstance(value, RecordedFile)
            else value
            for key, value in recorded.items()
            if key not in given
        }
        correction = with_keys(Correction(), keys | dict(given), "the correction")
        for key in given:
            if not _is_same(recorded[key], other := getattr(correction, key), cube_fingerprint):
                self._warn_of_override(key, recorded[key], other)
        return correction

    def reading(self) -> ReadOptions:
        """How to read the file that the lines came from."""
        recorded = self.record.reading
        centres = recorded.wavelengths
        return ReadOptions(
            bands_first=recorded.bands_first,
            whole_lines=recorded.whole_lines,
            wavelengths=self.find(centres, table_fingerprint) if centres else None,
        )

    def _warn_of_override(self, key: str, recorded: object, given: object) -> None:
        instead = "what was given" if given is None else f"{_shown(given)}, as given"
        log.warning(
            f"{self.header}: its flight's '{key}' was {_shown(recorded)}. Taking {instead}, "
            "which differs."
        )


def flights_near(folder: Path, first: Iterator[Path]) -> Iterator[RecordedFlight]:
    """The maps and recordings with records: those at the `first` places, and then any nearby."""
    for header in itertools.chain(first, nearby(folder, "*.hdr")):
        with suppress(InputError):
            if header.suffix == ".hdr" and (record := read_flight_record(header)):
                yield RecordedFlight(record, header, is_recording(header))


def is_recording(header: Path) -> bool:
    return RECORDING_KEY in read_header(header).fields


def table_fingerprint(path: Path) -> str | None:
    return recorded_table(path).fingerprint if path.is_file() else None


def cube_fingerprint(path: Path, reading: ReadOptions | None = None) -> str | None:
    """What is odd about a file that is only being tried is not worth telling."""
    with Board(silent=True).in_use(), suppress(InputError, OSError):
        return open_raster(path, reading or ReadOptions()).fingerprint()
    return None


def _is_same(recorded: object, given: object, fingerprint_of: Callable[[Path], str | None]) -> bool:
    if isinstance(recorded, RecordedFile) and isinstance(given, Path):
        return fingerprint_of(given) == recorded.fingerprint
    return recorded == given


def _shown(value: object) -> str:
    if isinstance(value, RecordedFile):
        return value.path
    if isinstance(value, tuple):
        return ",".join(map(_shown, value)) or "none"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)
