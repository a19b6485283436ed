"""A table of labelled points: pixels counted from 0, or map coordinates."""

import logging
import re
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.extras import require
from edgehsi.files.tables import Table, read_table
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.shapes import (
    WGS84,
    Coordinates,
    LabelledShapes,
    check_shape_count,
    classes_in,
    map_system,
)

log = logging.getLogger(__name__)

_UNIT = r"(_?[(\[]?(m|ft|deg|degrees|dd|°|px)[)\]]?)?"
# The names of the columns for x and y. The first pair that a table has is taken.
_COLUMNS = {
    "pixels": ("samples?|column|col", "lines?|row"),
    "degrees": ("lon|long|lng|longitude", "lat|latitude"),
    "grid": ("easting|east|utm_?[ex]", "northing|north|utm_?[ny]"),
    "unstated": ("x|point_x|x_?coord|samples?|column|col", "y|point_y|y_?coord|lines?|row"),
}


def read_points(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    table = read_table(path, ("line", "sample", "class"))
    check_shape_count(path, len(table))
    pairs = {kind: [_column(table, name) for name in names] for kind, names in _COLUMNS.items()}
    pairs = {kind: pair for kind, pair in pairs.items() if all(pair)}
    if not pairs:
        raise InputError(
            f"{path}: has the columns {listing(table.columns)}. Give it a class, and line and "
            "sample; or latitude and longitude; or x and y on the map."
        )
    kind = next(iter(pairs))
    if pairs.get("pixels") in (["column", "row"], ["col", "row"]) and "degrees" in pairs:
        kind = "degrees"  # beside a position, those are a field trial's rows and columns
    places = np.column_stack([table.numbers(name) for name in pairs[kind]])
    taken = {name for pair in pairs.values() for name in pair}
    rest = {name: cells for name, cells in table.columns.items() if name not in taken}
    named = reading.label_field and re.sub(r"[\s-]+", "_", reading.label_field)
    classes = classes_in(path, rest, named)
    known = ~np.isnan(places).any(axis=1)
    coordinates, crs = _meaning(path, kind, places[known])
    if coordinates is Coordinates.PIXELS:
        places = np.floor(places) + 0.5
    shapes = require("shapely").points(np.nan_to_num(places))
    shapes[~known] = None
    return LabelledShapes(
        shapes.tolist(), classes, coordinates, crs, lines=table.lines, fields=table.columns
    )


def _column(table: Table, pattern: str) -> str:
    return next((name for name in table.columns if re.fullmatch(f"({pattern}){_UNIT}", name)), "")


def _meaning(path: Path, kind: str, places: np.ndarray) -> tuple[Coordinates, str | None]:
    """By the columns' names, a .prj beside the table, and the numbers themselves."""
    if kind == "degrees":
        return Coordinates.MAP, WGS84
    if kind != "pixels" and (beside := path.with_suffix(".prj")).is_file():
        wkt = require("pyproj").CRS.from_wkt(read_text(beside)).to_wkt()
        return Coordinates.MAP, map_system(wkt)
    if _are_degrees(places):
        log.info("%s: its points are taken as longitude and latitude.", path)
        return Coordinates.MAP, WGS84
    others = {"pixels": Coordinates.PIXELS, "grid": Coordinates.MAP}
    return others.get(kind, Coordinates.UNSTATED), None


def _are_degrees(places: np.ndarray) -> bool:
    """As pixels, most would be finer than a hundredth of one, and all but a few in the same one."""
    if not len(places):
        return False
    middle = np.median(places, axis=0)
    fine = np.mean(abs(places - places.round(2)) > 1e-9) >= 0.5
    together = np.median(abs(places - middle), axis=0).max() < 0.25
    return bool(fine and together and (abs(middle) <= (360, 90)).all())
