"""Making the record that each map and raw recording keeps of its flight."""

import logging
import math
import uuid
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import listing
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.formats.outputs.flight_record import (
    FORMAT_VERSION,
    FlightRecord,
    RecordedCorrection,
    RecordedFile,
    RecordedGeometry,
    RecordedReading,
    absolute,
    recorded_cube,
    recorded_table,
)
from edgehsi.geo.settings import with_rivals
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sources.base import Source

log = logging.getLogger(__name__)

_REFERENCES = ("dark", "white", "white_dark")


def record_flight(
    profile: FlightProfile, source: Source, used_bands: np.ndarray, posed: bool
) -> FlightRecord:
    """What all the legs have in common. It reads files, so it is made before the first line."""
    reading = _section(RecordedReading, profile.reading)
    reading["wavelengths"] = reading["wavelengths"] and recorded_table(reading["wavelengths"])
    return FlightRecord(
        FORMAT_VERSION,
        source=source.recorded_file(),
        min_confidence=profile.min_confidence,
        max_novelty=None if math.isinf(profile.max_novelty) else profile.max_novelty,
        unused_bands=tuple(np.flatnonzero(~used_bands).tolist()),
        posed=posed,
        geometry=_geometry(profile, source),
        correction=_correction(profile),
        reading=RecordedReading(**reading),
    )


def _correction(profile: FlightProfile) -> RecordedCorrection:
    correction = _section(RecordedCorrection, profile.correction)
    for key in _REFERENCES:
        if isinstance(path := correction[key], str | PathLike):
            correction[key] = recorded_cube(Path(path), open_cube(Path(path)))
    return RecordedCorrection(**correction)


def warn_of_another_correction(profile: FlightProfile, source: Source) -> None:
    """For a recording that is streamed again. A reference that its flight lacked may be added."""
    for flight in source.earlier_flights():
        given = vars(_correction(profile))
        flown = _not_default(flight.correction)
        differing = [
            f"'{key}' was {value.path if isinstance(value, RecordedFile) else value}"
            for key in (*_REFERENCES, "panel_reflectance", "exposure_ratio")
            if (value := flown.get(key)) and _content(value) != _content(given[key])
        ]
        if differing:
            AlarmKind.REFERENCES_UNLIKE_FLIGHT.report(
                f"{source.name}: is not corrected as its flight was, when {', '.join(differing)}. "
                "Unless that is meant, give the flight's own, as they were then."
            )


def _content(value: object) -> object:
    return value.fingerprint if isinstance(value, RecordedFile) else value


def _geometry(profile: FlightProfile, source: Source) -> RecordedGeometry:
    """A recording that is streamed again keeps its flight's, unless the profile has a lens too."""
    keys = _section(RecordedGeometry, profile)
    keys["view_angles"] = profile.view_angles and recorded_table(profile.view_angles)
    own = RecordedGeometry(**keys)
    flown = {flight.geometry for flight in source.earlier_flights()}
    given = with_rivals(_not_default(own))
    others = {k: v for each in flown for k, v in _not_default(each).items() if k not in given}
    if not others:
        return own
    if own.fov or own.view_angles or len(flown) > 1:
        AlarmKind.GEOMETRY_UNLIKE_FLIGHT.report(
            f"{source.name}: its flight had {listing(others)} set, and this map will not. Unless "
            "that is meant, give the same here, or to georef."
        )
        return own
    log.info("%s: keeping its flight's %s.", source.name, listing(others))
    return replace(own, **others)


def _not_default(section: object) -> dict[str, Any]:
    return {k: v for k, v in vars(section).items() if v != getattr(type(section), k)}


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
