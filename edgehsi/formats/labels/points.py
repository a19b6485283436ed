"""A table of labelled points: pixels counted from 0, or map coordinates."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.extras import require
from edgehsi.files.table_lines import is_number
from edgehsi.files.tables import Table, column_key, read_table
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.class_field import classes_in
from edgehsi.formats.labels.shapes import (
    WGS84,
    CoordinatePair,
    Coordinates,
    LabelledShapes,
    check_shape_count,
    map_system,
)

log = logging.getLogger(__name__)

ONE_CELL_ROWS = (
    "A spreadsheet that expects semicolons has kept each row in one cell. Import the file again, "
    "with commas between its cells and points for decimals."
)

_UNIT = r"(_?[(\[]?(m|ft|deg|degrees|dd|°|px)[)\]]?)?"
_X = "x|point_x|x_?coord"
_Y = "y|point_y|y_?coord"
_LONGITUDE = "(lon|long|lng|longitude)"
_LATITUDE = "(lat|latitude)"
_FROM = "(gps|gnss|rtk|decimal)_?"
_ACROSS = "samples?|column|col"
_ALONG = "lines?|row"
# Each kind's names for x and y, of which the first pair that a table has is taken.
_COLUMNS = {
    "unstated": [(_X, _Y)],
    "degrees": [(_LONGITUDE, _LATITUDE), (_FROM + _LONGITUDE, _FROM + _LATITUDE)],
    "grid": [("easting|east|utm_?[ex]", "northing|north|utm_?[ny]")],
    "pixels": [("sample", "line"), ("column|col", "row"), (_ACROSS, _ALONG)],
}
_MOST_DEGREES = (360, 90)  # of longitude and latitude
_SITE_SHARE = 0.01  # of their size, map coordinates vary by less than this over one site
_COARSE_DECIMALS = 4  # of a degree, which is 11 m


def read_points(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """The shapes are those of its first pair of coordinates. `pairs.py` chooses among several."""
    table = read_table(path, ("line", "sample", "class"))
    check_shape_count(path, len(table))
    columns = _coordinate_columns(table)
    pairs = _pairs(table, columns)
    if list(columns) == ["pixels"] and columns["pixels"] != ("sample", "line"):
        _warn_of_unknown_coordinates(table, columns["pixels"])
    if reading.label_field:
        classes = classes_in(path, table.columns, column_key(reading.label_field))
    else:
        taken = {name for names in columns.values() for name in names}
        others = {name: cells for name, cells in table.columns.items() if name not in taken}
        classes = classes_in(path, others, None)
    labelled = LabelledShapes((), classes, lines=table.lines, fields=table.columns)
    return replace(labelled.placed_by(pairs[0]), pairs=pairs if len(pairs) > 1 else ())


def _coordinate_columns(table: Table) -> dict[str, tuple[str, ...]]:
    """By kind, the most trusted first. WKT is a GIS's own record of where a point is."""
    found: dict[str, tuple[str, ...]] = {}
    for kind, spellings in _COLUMNS.items():
        for patterns in spellings:
            if names := _named(table, patterns):
                found.setdefault(kind, names)
    if not found and (mixed := _named(table, (f"{_X}|{_ACROSS}", f"{_Y}|{_ALONG}"))):
        found["unstated"] = mixed
    if not found:
        raise _no_coordinates(table)
    return {"wkt": ("wkt",)} | found if "wkt" in table.columns else found


def _named(table: Table, patterns: Sequence[str]) -> tuple[str, ...]:
    """The first column that fits each pattern. Empty unless each has one."""
    names = tuple(
        next((name for name in table.columns if re.fullmatch(f"({pattern}){_UNIT}", name)), "")
        for pattern in patterns
    )
    return names if all(names) else ()


def _warn_of_unknown_coordinates(table: Table, pixels: tuple[str, ...]) -> None:
    """A trial's row and column are no pixels, and its places may have headings that we lack."""
    likely = []
    for name in table.columns:
        with suppress(InputError):
            values = table.numbers(name)
            values = values[np.isfinite(values)]
            if values.size and 0 < np.ptp(values) < _SITE_SHARE * abs(values).max():
                likely.append(name)
    likely = [name for name in likely if name not in pixels]
    if len(likely) >= len(pixels):
        log.warning(
            f"{table.path}: its {' and '.join(pixels)} are taken as pixels, but {listing(likely)} "
            "look like places on the map. If so, call them latitude and longitude, or easting and "
            "northing."
        )


def _no_coordinates(table: Table) -> InputError:
    if any("," in heading and "lat" in heading.lower() for heading in table.headings):
        return InputError(f"{table.path}: has all its headings in one column. {ONE_CELL_ROWS}")
    problem = f"has the columns {listing(table.columns)}. Give it a class, and"
    if any(map(is_number, table.headings)):
        problem = "has no header row. Add a first row that names its class, and its"
    return InputError(
        f"{table.path}: {problem} line and sample; or latitude and longitude; or x and y on the "
        "map."
    )


def _pairs(table: Table, columns: dict[str, tuple[str, ...]]) -> list[CoordinatePair]:
    """A pair that cannot be read counts as blank, if another has places."""
    pairs = []
    errors = []
    for kind, names in columns.items():
        try:
            places = _places(table, kind, names)
        except InputError as error:
            errors.append(error)
            places = np.full((len(table), 2), np.nan)
        if kind != "pixels" and len(columns) > 1:
            places[(places == 0).all(axis=1)] = np.nan  # as a receiver writes what it lacks
        coordinates, crs = _meaning(table.path, kind, places, alone=len(columns) == 1)
        pairs.append(CoordinatePair(names, places, coordinates, crs))
    if errors and not any(pair.known.any() for pair in pairs):
        raise errors[0]
    for problem in errors:
        log.warning("%s Until then, that pair of coordinates is not used.", problem)
    return pairs


def _places(table: Table, kind: str, names: Sequence[str]) -> np.ndarray:
    """(points, 2) x and y, with NaN for a blank."""
    if kind == "wkt":
        shapely = require("shapely")
        shapes = shapely.from_wkt(list(table.columns["wkt"]), on_invalid="ignore")
        shapes[shapely.get_num_coordinates(shapes) != 1] = None
        return shapely.bounds(shapes)[:, :2]
    places = np.column_stack([table.numbers(name) for name in names])
    if kind == "degrees":
        for name, values in zip(names, places.T, strict=True):
            _check_degrees(table, name, values)
    if kind != "pixels":
        _warn_if_rounded(table, kind, names)
    return places


def _warn_if_rounded(table: Table, kind: str, names: Sequence[str]) -> None:
    """A spreadsheet saves a number as it shows it: with few decimals, or as 5.24898E+06."""
    cells = [cell for name in names for cell in table.columns[name] if cell.strip("0.,")]
    short = [cell for cell in cells if re.fullmatch(r"-?\d[.,]\d{1,5}E\+0[5-7]", cell)]
    few_decimals = re.compile(rf"-?\d+[.,]\d{{1,{_COARSE_DECIMALS}}}")
    if kind == "degrees" and all(map(few_decimals.fullmatch, cells)):
        short = cells
    if short:
        log.warning(
            f"{table.path}: its {' and '.join(names)} are rounded, as in {short[0]}, so points "
            "may be metres from their places. Save them again with all their digits."
        )


def _check_degrees(table: Table, name: str, values: np.ndarray) -> None:
    """A few wild points are left out later. Where most are wild, the column has one fault."""
    wild = abs(values) > max(_MOST_DEGREES)
    if 2 * wild.sum() <= np.isfinite(values).sum():
        return
    row = int(wild.argmax())
    remedy = "If they are metres, call the columns easting and northing."
    if not (values[wild] % 1).any():
        remedy = (
            "A spreadsheet that uses decimal commas has probably taken its point for thousands. "
            f"Import the original file again, with points for decimals. {remedy}"
        )
    raise InputError(
        f"{table.path}, line {table.lines[row]}: its {name} is '{table.columns[name][row][:40]}', "
        f"which is not degrees. {remedy}"
    )


def _meaning(
    path: Path, kind: str, places: np.ndarray, alone: bool
) -> tuple[Coordinates, str | None]:
    """By the columns' names, a .prj beside the table, and the numbers themselves."""
    if kind == "degrees":
        return Coordinates.MAP, WGS84
    if kind != "pixels" and (beside := path.with_suffix(".prj")).is_file():
        wkt = require("pyproj").CRS.from_wkt(read_text(beside)).to_wkt()
        are_degrees = _are_degrees(places) and not alone  # the .prj may be another pair's
        is_projected = require("pyproj").CRS(wkt).is_projected
        return Coordinates.MAP, WGS84 if are_degrees and is_projected else map_system(wkt)
    if _are_degrees(places):
        if alone:
            log.info("%s: its points are taken as longitude and latitude.", path)
        return Coordinates.MAP, WGS84
    others = {"pixels": Coordinates.PIXELS, "grid": Coordinates.MAP}
    return others.get(kind, Coordinates.UNSTATED), None


def _are_degrees(places: np.ndarray) -> bool:
    """As pixels, most would be finer than a hundredth of one, and all but a few in the same one."""
    places = places[~np.isnan(places).any(axis=1)]
    if not len(places):
        return False
    middle = np.median(places, axis=0)
    fine = np.mean(abs(places - places.round(2)) > 1e-9) >= 0.5
    together = np.median(abs(places - middle), axis=0).max() < 0.25
    return bool(fine and together and (abs(middle) <= _MOST_DEGREES).all())
