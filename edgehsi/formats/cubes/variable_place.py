"""Where a NetCDF or HDF5 cube lies: by the CF conventions' coordinates, or as NEON says it.

GDAL's NetCDF driver cannot do this for us. As of 3.10, it takes coordinates in kilometres for
metres, without a warning. It finds no place for a cube that is stored as (y, band, x), or for
NEON's. And it takes the lines of a camera's own file for its bands.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.extras import require
from edgehsi.formats.cubes.cube import Georeference, check_expansion
from edgehsi.formats.cubes.geotiff import georeference_of, place_of
from edgehsi.formats.cubes.variables import Variable, as_text, own_name

_ACROSS = {"x", "crosstrack", "cross_track", "column", "lon", "longitude", "easting"}
_ALONG = {"y", "downtrack", "alongtrack", "along_track", "line", "lines", "row", "rows"}
_ALONG |= {"lat", "latitude", "northing"}
_STANDARD_NAMES = {
    **dict.fromkeys(("projection_x_coordinate", "longitude"), "x"),
    **dict.fromkeys(("projection_y_coordinate", "latitude"), "y"),
}
_METRES_IN = {"m": 1, "meter": 1, "meters": 1, "metre": 1, "metres": 1, "km": 1000}
_WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref", "esri_pe_string")
_EVEN_PIXELS = 0.25  # coordinates this near to an even grid have only been rounded
_WGS84 = 4326


@dataclass(frozen=True)
class Placement:
    """Where a cube lies once it is north-up, and whether its lines and samples must be reversed."""

    georeference: Georeference = field(default_factory=Georeference)
    reverse_lines: bool = False
    reverse_samples: bool = False


def direction_of(dimension: str, others: Mapping[str, Variable]) -> str:
    """'x' for an axis that runs across the image, 'y' for one that runs down it, or else ''."""
    if coordinate := _named(dimension, others):
        stated = _STANDARD_NAMES.get(coordinate.text("standard_name"), coordinate.text("axis"))
        stated = {"degrees_east": "x", "degrees_north": "y"}.get(coordinate.units, stated.lower())
        if stated in ("x", "y"):
            return stated
    if dimension.lower() in _ACROSS:
        return "x"
    return "y" if dimension.lower() in _ALONG else ""


def find_placement(
    path: Path, cube: Variable, others: Mapping[str, Variable], axes: list[int]
) -> Placement:
    """`axes` are those of the cube's lines and of its samples."""
    if not cube.dimensions:
        return Placement()
    if map_info := _named("map_info", others):
        return Placement(_neon_place(path, map_info, others))
    mapping = _grid_mapping(cube, others)
    crs = _system(path, mapping) if mapping else None
    names = [cube.dimensions[axis].lower() for axis in axes]
    y, x = (_named(name, others) for name in names)
    sizes = [(cube.shape[axis],) for axis in axes]
    if not (y and x and y.numeric and x.numeric and [y.shape, x.shape] == sizes):
        return Placement(_stated_transform(mapping, crs) if mapping else Georeference())
    check_expansion(path, 8 * y.shape[0])
    if crs is None and _is_longitude(names[1], x):
        crs = require("pyproj").CRS(_WGS84)
    if crs is None and not (mapping or x.text("standard_name") in _STANDARD_NAMES):
        return Placement()  # they only number the pixels
    return _by_coordinates(path, x, y, crs)


def _by_coordinates(path: Path, x: Variable, y: Variable, crs: Any) -> Placement:
    across = _even_steps(x, crs)
    down = _even_steps(y, crs)
    if not (across and down):
        AlarmKind.ODD_FILE.report(
            f"{path}: its coordinates are not evenly spaced, so it is read as it is stored, with "
            "no place on the map. For one, resample it with gdalwarp."
        )
        return Placement()
    width, height = abs(across.step), abs(down.step)
    left, top = across.lowest - width / 2, down.highest + height / 2
    if crs and crs.is_geographic and left >= 180:
        left -= 360
    place = georeference_of((width, 0, left, 0, -height, top), crs and crs.to_wkt())
    return Placement(place, reverse_lines=down.step > 0, reverse_samples=across.step < 0)


def _named(name: str, others: Mapping[str, Variable]) -> Variable | None:
    return next((each for key, each in others.items() if own_name(key) == name.lower()), None)


def _grid_mapping(cube: Variable, others: Mapping[str, Variable]) -> Variable | None:
    """The one that the cube names. xarray can lose that attribute, and keep the variable."""
    if named := cube.text("grid_mapping"):
        return _named(own_name(named.partition(":")[0].strip()), others)
    return _named("spatial_ref", others) or _named("crs", others)


def _system(path: Path, mapping: Variable) -> Any:
    pyproj = require("pyproj")
    try:
        if wkt := mapping.text(*_WKT_ATTRIBUTES):
            return pyproj.CRS.from_wkt(wkt)
        code = mapping.text("epsg_code").upper().removeprefix("EPSG:")
        if code.isdecimal():
            return pyproj.CRS.from_epsg(code)
        stated = {key: mapping.numbers(key) or mapping.text(key) for key in mapping.attributes}
        single = {k: v[0] for k, v in stated.items() if isinstance(v, list) and len(v) == 1}
        return pyproj.CRS.from_cf(stated | single)
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        AlarmKind.ODD_FILE.report(f"{path}: ignoring its grid mapping, which is not understood.")
        return None


def _is_longitude(name: str, x: Variable) -> bool:
    return x.units.startswith("degree") or bool(
        {name, x.text("standard_name")} & {"lon", "longitude"}
    )


def _stated_transform(mapping: Variable, crs: Any) -> Georeference:
    """GDAL and rioxarray write this, and no coordinates, for a grid that is turned."""
    numbers = mapping.text("GeoTransform").split()
    if len(numbers) != 6:
        return Georeference()
    transform = require("rasterio").Affine.from_gdal(*map(float, numbers))
    return georeference_of(transform[:6], crs and crs.to_wkt())


@dataclass(frozen=True)
class _EvenSteps:
    """The pixel centres along one axis, in the coordinate system's unit."""

    lowest: float
    highest: float
    step: float


def _even_steps(coordinate: Variable, crs: Any) -> _EvenSteps | None:
    stored = coordinate.values()
    values = stored.astype(float)
    index = np.arange(len(stored))
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    if crs and crs.is_geographic:
        values = np.unwrap(values, period=360)
    step, first = np.polyfit(index, values - values[0], 1)
    even = values[0] + first + step * index
    rounding = np.spacing(abs(stored).max()) if stored.dtype.kind == "f" else 0
    if values[0] == values[-1] or abs(values - even).max() > _EVEN_PIXELS * abs(step) + rounding:
        return None
    if crs and crs.is_projected and coordinate.units in _METRES_IN:
        unit = _METRES_IN[coordinate.units] / crs.axis_info[0].unit_conversion_factor
        even = even * unit
        step = step * unit
    return _EvenSteps(float(even.min()), float(even.max()), float(f"{step:.12g}"))


def _neon_place(path: Path, map_info: Variable, others: Mapping[str, Variable]) -> Georeference:
    """NEON keeps ENVI's `map info` as a dataset, with the coordinate system beside it."""

    def text(variable: Variable | None) -> str:
        small = variable and variable.shape in ((), (1,))
        return as_text(variable.load()[()]).strip("{} ") if variable and small else ""

    fields = {
        "map info": text(map_info),
        "coordinate system string": text(_named("coordinate_system_string", others)),
    }
    place = place_of(Georeference(tuple((key, each) for key, each in fields.items() if each)))
    if place is None or place[0].is_identity:
        AlarmKind.ODD_FILE.report(f"{path}: ignoring its Map_Info, which is not understood.")
        return Georeference()
    code = text(_named("epsg code", others))
    return georeference_of(place[0][:6], f"EPSG:{code}" if code.isdecimal() else place[1])
