"""`info`: what a cube, run or bundle holds. It needs no torch."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import MANIFEST, open_bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.artefacts.run_record import RECORD, RunRecord, read_run_record
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.outputs.flight_record import FlightRecord, flight_record_of
from edgehsi.results import OMITTED_IF_NONE, as_json

# Keys of a manifest or a run record that only the program needs.
_INTERNAL = ("input", "states", "stored_lines", "max_step_pixels", "cubes", "features", "typical")


@dataclass(frozen=True)
class CubeDescription:
    """What `info` reports about a cube."""

    lines: int
    samples: int
    bands: int
    dtype: str
    wavelengths_nm: tuple[float, ...] | None
    bad_bands: tuple[int, ...]
    no_data: float | None
    reflectance_scale: float | None
    gains: tuple[float, ...] | None
    offsets: tuple[float, ...] | None
    saturation: float | None
    references: dict[str, Path]
    dark_lines: int | None
    map_info: str | None
    classes: list[dict[str, int | str]]
    spectrum: list[float | None] | None = field(metadata=OMITTED_IF_NONE)
    flight: FlightRecord | None = field(metadata=OMITTED_IF_NONE)


Description = CubeDescription | Manifest | RunRecord


def describe(path: Path, reading: ReadOptions, pixel: str | None) -> Description:
    """Describe a cube, or verify a bundle, or read a run. `pixel` is "LINE,SAMPLE"."""
    if not any((path / name).is_file() for name in (MANIFEST, RECORD)):
        return _describe_cube(open_raster(path, reading), pixel)
    if pixel:
        raise InputError(f"{path}: is a folder, and only a cube has pixels. Leave out --pixel.")
    if not (path / MANIFEST).exists():
        return read_run_record(path)
    bundle = open_bundle(path)
    bundle.verify()
    return bundle.manifest


def description_as_json(description: Description) -> Any:
    """The keys that `info --json` prints."""
    kind = {CubeDescription: "cube", Manifest: "bundle", RunRecord: "run"}[type(description)]
    facts = as_json(description)
    facts = {"kind": kind} | facts.get("input", {}) | facts
    if facts.get("detector"):
        del facts["detector"]["targets"]  # their names are among the classes
    return {key: value for key, value in facts.items() if key not in _INTERNAL}


def _describe_cube(cube: Cube, pixel: str | None) -> CubeDescription:
    metadata = cube.metadata
    return CubeDescription(
        *cube.shape,
        dtype=cube.dtype.name,
        wavelengths_nm=cube.wavelengths_nm,
        bad_bands=metadata.bad_bands,
        no_data=_finite(metadata.no_data),
        reflectance_scale=metadata.reflectance_scale,
        gains=metadata.gains,
        offsets=metadata.offsets,
        saturation=metadata.ceiling,
        references=metadata.references,
        dark_lines=cube.dark_lines.lines if cube.dark_lines else None,
        map_info=dict(metadata.georeference.envi_fields).get("map info"),
        classes=[{"id": i, "name": name} for i, name in metadata.class_names.items()],
        spectrum=None if pixel is None else _spectrum(cube, pixel),
        flight=flight_record_of(cube),
    )


def _spectrum(cube: Cube, pixel: str) -> list[float | None]:
    given = re.fullmatch(r"\s*(\d{1,12})\s*,\s*(\d{1,12})\s*", pixel)
    if not given or int(given[1]) >= cube.lines or int(given[2]) >= cube.samples:
        raise InputError(
            f"{cube.path}: has no pixel '{pixel}'. Write --pixel LINE,SAMPLE, from 0,0 to "
            f"{cube.lines - 1},{cube.samples - 1}."
        )
    line, sample = int(given[1]), int(given[2])
    return [_finite(value) for value in cube.read(line, line + 1)[0, sample].tolist()]


def _finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None
