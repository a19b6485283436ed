"""Making the record that each map and raw recording keeps of its flight."""

import math
import uuid
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.formats.cubes.opening import open_cube
from edgehsi.formats.outputs.flight_record import (
    FORMAT_VERSION,
    FlightRecord,
    RecordedCorrection,
    RecordedGeometry,
    RecordedReading,
    absolute,
    recorded_cube,
    recorded_table,
)
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sources.base import Source


def record_flight(
    profile: FlightProfile, source: Source, used_bands: np.ndarray, posed: bool
) -> FlightRecord:
    """What all the legs have in common. It reads files, so it is made before the first line."""
    correction = _section(RecordedCorrection, profile.correction)
    for key in ("dark", "white", "white_dark"):
        if isinstance(path := correction[key], str | PathLike):
            correction[key] = recorded_cube(Path(path), open_cube(Path(path)))
    geometry = _section(RecordedGeometry, profile)
    geometry["view_angles"] = profile.view_angles and recorded_table(profile.view_angles)
    reading = _section(RecordedReading, profile.reading)
    reading["wavelengths"] = reading["wavelengths"] and recorded_table(reading["wavelengths"])
    return FlightRecord(
        FORMAT_VERSION,
        source=source.recorded_file(),
        min_confidence=profile.min_confidence,
        max_novelty=None if math.isinf(profile.max_novelty) else profile.max_novelty,
        unused_bands=tuple(np.flatnonzero(~used_bands).tolist()),
        posed=posed,
        geometry=RecordedGeometry(**geometry),
        correction=RecordedCorrection(**correction),
        reading=RecordedReading(**reading),
    )


def _section(kind: type, settings: object) -> dict[str, Any]:
    """The settings that a section of the record has keys for. A program's may be NumPy's."""
    values = {field.name: getattr(settings, field.name) for field in fields(kind)}
    return {name: _plain(value) for name, value in values.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | set | range | np.ndarray):
        return tuple(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):  # JSON has no infinity, and NaN is always no data
        return None if math.isnan(value) else float(np.nan_to_num(value))
    return value


def record_leg(flight: FlightRecord, paths: MapPaths) -> FlightRecord:
    record = replace(flight, map=absolute(paths.header))
    if not paths.raw:
        return record
    return replace(record, recording=absolute(paths.raw), leg_id=uuid.uuid4().hex)
