"""Patches of one class, or of unknown ground, as polygons."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyogrio.raw
import pyproj
import shapely

from edgehsi.formats.classes import ClassInfo
from edgehsi.geo.grid import Grid
from edgehsi.geo.line_maps import UNKNOWN
from edgehsi.geo.outputs.outlines import batches
from edgehsi.geo.outputs.patches import Patches

log = logging.getLogger(__name__)

DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG"}


def write_patches(
    path: Path, stage: Path, patches: Patches, grid: Grid, classes: Sequence[ClassInfo]
) -> int:
    """Write them to the `stage` that will become `path`, and say how many there are."""
    found = patches.finish()
    names = {c.id: c.name for c in classes} | {UNKNOWN: "Unknown"}
    scored = np.where(found["scored"], found["scored"], np.nan)
    fields = {
        "class_id": found["id"] % UNKNOWN,
        "class": np.array([names[each] for each in found["id"]], object),
        "area_m2": (found["cells"] * grid.cell_area).round(4),
        "confidence": (found["confidence"] / scored).round(3),
    }
    outlines = found["outline"]
    for batch in batches(found["corners"]):
        in_cells = shapely.from_wkb(outlines[batch])
        outlines[batch] = shapely.to_wkb(shapely.transform(in_cells, grid.points))
    driver = DRIVERS[path.suffix.lower()]
    _write_wkb(stage, driver, "patches", "Polygon", outlines.copy(), fields, grid.crs)
    if patches.closes_holes:
        log.warning(
            f"{path}: the map is too speckled for every patch to fit, so this has those of "
            f"{patches.min_area:g} m2 or more, with smaller holes closed. The mosaic and its areas "
            "are whole. For smaller patches, give fewer legs at a time."
        )
    if patches.left_in_parts:
        log.warning(
            f"{path}: {patches.left_in_parts:,} of its patches are too intricate for one polygon, "
            "so each is in several, which meet along straight lines."
        )
    return len(found)


def write_layer(
    path: Path,
    driver: str,
    name: str,
    kind: str,
    shapes: np.ndarray,
    fields: Mapping[str, np.ndarray],
    crs: pyproj.CRS,
) -> None:
    """Write shapes of one kind, such as Point, with their attributes."""
    _write_wkb(path, driver, name, kind, shapely.to_wkb(shapes), fields, crs)


def _write_wkb(
    path: Path,
    driver: str,
    name: str,
    kind: str,
    shapes: np.ndarray,
    fields: Mapping[str, np.ndarray],
    crs: pyproj.CRS,
) -> None:
    # RFC 7946 has GeoJSON in degrees, and eight decimals of those are a millimetre.
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": "8"} if driver == "GeoJSON" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a scratch file's extension
        pyogrio.raw.write(
            str(path),
            shapes,
            list(fields.values()),
            list(fields),
            layer=name,
            driver=driver,
            geometry_type=kind,
            crs=crs.to_wkt(),
            layer_options=options,
        )
