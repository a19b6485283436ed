"""What a map and its raw recording say of their flight, as `edgehsi flight` keys of their headers.

It is in the header so that it goes wherever the file does, under any name. Each value is JSON, and
one that is at its default is left out.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.files.records import from_plain
from edgehsi.files.safe_writing import checksum
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.outputs.line_log import Mount

FORMAT_VERSION = 1

_PREFIX = "edgehsi flight "


@dataclass(frozen=True)
class RecordedFile:
    """A file that a flight read: its absolute path then, and what tells it from any other."""

    path: str
    fingerprint: str | None = None


@dataclass(frozen=True)
class RecordedGeometry:
    """The camera's geometry, as `georef` has these keys."""

    fov: float | None = None
    view_angles: RecordedFile | None = None
    flip: bool = False
    mount: Mount | None = None
    boresight: tuple[float, float, float] = (0.0, 0.0, 0.0)
    lever_arm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    time_offset: float = 0.0
    ground: float | None = None


@dataclass(frozen=True)
class RecordedCorrection:
    """The references and the rest of the correction, as `Correction` has these keys."""

    dark: RecordedFile | float | None = None
    white: RecordedFile | None = None
    white_dark: RecordedFile | float | None = None
    panel_reflectance: float = 1.0
    exposure_ratio: float = 1.0
    bad_bands: tuple[int, ...] = ()
    saturation: float | None = None
    no_data: float | None = None


@dataclass(frozen=True)
class RecordedReading:
    """How the lines were read, as `ReadOptions` has these keys."""

    bands_first: bool = False
    whole_lines: bool = False
    wavelengths: RecordedFile | None = None


@dataclass(frozen=True)
class FlightRecord:
    """How one map was made.

    Attributes:
        map, recording: The absolute paths at which their headers were written.
        leg_id: Shared by a map and the recording that was made with it, and by nothing else.
        source: The file that the lines came from. One that was still growing has no fingerprint.
        max_novelty: Above it a pixel is unknown. None if there was no limit.
        unused_bands: The camera's bands that did not reach the model.
        posed: The lines came live with an autopilot's poses, so no `map info` is theirs.
    """

    format_version: int
    map: str = ""
    recording: str | None = None
    leg_id: str | None = None
    source: RecordedFile | None = None
    min_confidence: float = 0.0
    max_novelty: float | None = None
    unused_bands: tuple[int, ...] = ()
    posed: bool = False
    geometry: RecordedGeometry = RecordedGeometry()
    correction: RecordedCorrection = RecordedCorrection()
    reading: RecordedReading = RecordedReading()

    @property
    def novelty_limit(self) -> float:
        return math.inf if self.max_novelty is None else self.max_novelty

    def in_brief(self) -> dict[str, object]:
        """What was set, for a person to read: each file by its path alone."""
        facts = {key.removesuffix(".path").rpartition(".")[2]: v for key, v in _flattened(self)}
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in facts.items()
            if key not in ("format_version", "map", "leg_id", "fingerprint", "unused_bands")
        }

    def header_fields(self) -> dict[str, str]:
        # In ENVI's eyes a brace would open a list, even inside a name.
        return {
            _PREFIX + key.replace("_", " "): json.dumps(value).replace("{", r"\u007b")
            for key, value in _flattened(self)
        }


def _flattened(record: Any, prefix: str = "") -> Iterator[tuple[str, object]]:
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            yield from _flattened(value, f"{prefix}{field.name}.")
        elif value != field.default:
            yield prefix + field.name, value


def read_flight_record(header: Path) -> FlightRecord | None:
    """None if it has none: it is from an older release, or from another program."""
    plain: dict[str, Any] = {}
    damaged = f"Copy it again, or delete its '{_PREFIX.strip()}' lines."
    for key, text in read_header(header).fields.items():
        if key.startswith(_PREFIX):
            *sections, name = key.removeprefix(_PREFIX).split(".")
            try:
                holder = plain
                for section in sections:
                    holder = holder.setdefault(section, {})
                holder[name] = json.loads(text)
            except (ValueError, TypeError, AttributeError, RecursionError):
                raise InputError(f"{header}: its '{key}' is damaged. {damaged}") from None
    if not plain:
        return None
    if isinstance(version := plain.get("format version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{header}: its flight is recorded in a newer format. Upgrade edgehsi.")
    try:
        return from_plain(FlightRecord, plain, header)
    except InputError as error:
        raise InputError(f"{error} The record of its flight is damaged. {damaged}") from None


def flight_record_of(cube: Cube) -> FlightRecord | None:
    """That of a map or a recording. Several files that are read as one flight have none."""
    headers = [path for path in cube.files if path.suffix.lower() == ".hdr"]
    return read_flight_record(headers[0]) if len(headers) == 1 else None


def recorded_cube(path: Path | str, cube: Cube) -> RecordedFile:
    """Damage is for the flight to report, when it comes to those lines."""
    with suppress(InputError, OSError):
        return RecordedFile(absolute(path), cube.fingerprint())
    return RecordedFile(absolute(path))


def recorded_table(path: Path) -> RecordedFile:
    """Of a small file. A flight that does not need it goes on without it."""
    with suppress(OSError):
        return RecordedFile(absolute(path), checksum(path.read_bytes()))
    return RecordedFile(absolute(path))


def absolute(path: Path | str) -> str:
    """A link keeps its own name, which is the one that a copy of it will have."""
    return os.path.abspath(path)  # noqa: PTH100
