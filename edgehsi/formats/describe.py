"""`info`: what a cube, run or bundle holds. It needs no torch."""

import math
import re
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.files.records import to_plain
from edgehsi.formats.artefacts.bundle import MANIFEST, open_bundle
from edgehsi.formats.artefacts.run_record import RECORD, read_run_record
from edgehsi.formats.cubes.cube import Cube, Reading
from edgehsi.formats.cubes.opening import open_raster


def describe(path: Path, reading: Reading, pixel: str | None) -> dict[str, Any]:
    """The facts, as plain data. `pixel` is "LINE,SAMPLE"."""
    if not any((path / name).is_file() for name in (MANIFEST, RECORD)):
        return _cube(open_raster(path, reading), pixel)
    if pixel:
        raise InputError(f"{path}: is a folder, and only a cube has pixels. Leave out --pixel.")
    if (path / MANIFEST).exists():
        bundle = open_bundle(path)
        bundle.verify()
        kind, facts = "bundle", to_plain(bundle.manifest)
    else:
        kind, facts = "run", to_plain(read_run_record(path))
    inner = ("input", "states", "stored_lines", "max_step_pixels", "cubes", "features", "typical")
    return {"kind": kind} | {k: v for k, v in (facts["input"] | facts).items() if k not in inner}


def _cube(cube: Cube, pixel: str | None) -> dict[str, Any]:
    metadata = cube.metadata
    facts = {
        "kind": "cube",
        "lines": cube.lines,
        "samples": cube.samples,
        "bands": cube.bands,
        "dtype": cube.dtype.name,
        "wavelengths_nm": to_plain(cube.wavelengths_nm),
        "bad_bands": list(metadata.bad_bands),
        "no_data": _finite(metadata.no_data),
        "reflectance_scale": metadata.reflectance_scale,
        "gains": to_plain(metadata.gains),
        "offsets": to_plain(metadata.offsets),
        "saturation": metadata.ceiling,
        "references": {flag: str(path) for flag, path in metadata.references.items()},
        "dark_lines": cube.dark_lines and cube.dark_lines.lines,
        "map_info": dict(metadata.georeference.envi_fields).get("map info"),
        "classes": [{"id": i, "name": name} for i, name in metadata.class_names.items()],
    }
    if pixel is not None:
        given = re.fullmatch(r"\s*(\d{1,12})\s*,\s*(\d{1,12})\s*", pixel)
        if not given or int(given[1]) >= cube.lines or int(given[2]) >= cube.samples:
            raise InputError(
                f"{cube.path}: has no pixel '{pixel}'. Write --pixel LINE,SAMPLE, from 0,0 to "
                f"{cube.lines - 1},{cube.samples - 1}."
            )
        line, sample = int(given[1]), int(given[2])
        facts["spectrum"] = [
            _finite(value) for value in cube.read(line, line + 1)[0, sample].tolist()
        ]
    return facts


def _finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None
