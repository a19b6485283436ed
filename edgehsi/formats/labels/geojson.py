"""GeoJSON, feature by feature. GDAL drops a faulty one unsaid, and follows a link to a system."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.class_field import classes_in
from edgehsi.formats.labels.shapes import (
    WGS84,
    Coordinates,
    LabelledShapes,
    as_fields,
    check_shape_count,
    or_none,
    polygon,
)

_MAX_JSON_BYTES = 2**26  # JSON is parsed whole
# What editing by hand leaves outside the strings: a last comma, a comment, a Markdown fence.
_STRING_OR_STRAY = re.compile(r'("(?:[^"\\]|\\.)*")|,(?=\s*[\]}])|(?://|```).*|/\*[^*]*\*/')
_BETWEEN_VALUES = re.compile(r"[\s\x1e]*")
_CODE = re.compile(r"(EPSG|ESRI)(?::[\d.]*:|/[\d.]+/|:)(\d+)", re.IGNORECASE)
# The lists within lists that one shape's coordinates are, and the type for several of them.
_KINDS = {
    "point": (1, "MultiPoint"),
    "linestring": (2, "MultiLineString"),
    "polygon": (3, "MultiPolygon"),
}


def load_json(path: Path) -> Any:
    """The file's value; or a list of them, where it has one on each line."""
    text = read_text(path, _MAX_JSON_BYTES)
    try:
        values = list(_values(text))
    except ValueError:
        values = list(_values(_STRING_OR_STRAY.sub(r"\1", text)))
    return values[0] if len(values) == 1 else values


def _values(text: str) -> Iterator[Any]:
    decoder = json.JSONDecoder(strict=False)
    end = 0
    while (between := _BETWEEN_VALUES.match(text, end)) and between.end() < len(text):
        value, end = decoder.raw_decode(text, between.end())
        yield value


def geojson_shapes(path: Path, data: Any, reading: ReadOptions) -> LabelledShapes | None:
    """The shapes in parsed JSON, or None if it is not GeoJSON."""
    top = _members(data)
    listed = top.get("features", data if isinstance(data, list) else [data])
    features = [_members(each) for each in listed or ()]
    if "features" not in top and not any("geometry" in each for each in features):
        return None
    if any("attributes" in each and "properties" not in each for each in features):
        raise InputError(
            f"{path}: is Esri's JSON, and not GeoJSON. Convert it with: ogr2ogr -f GPKG OUT.gpkg IN"
        )
    check_shape_count(path, len(features))
    if not features:
        raise InputError(f"{path}: has no features. Save the layer's edits, and try again.")
    shapes = [or_none(_geometry, each.get("geometry")) for each in features]
    records = [p if isinstance(p := each.get("properties"), dict) else {} for each in features]
    fields = as_fields(path, records)
    crs = _system(path, top.get("crs"), shapes)
    classes = classes_in(path, fields, reading.label_field)
    return LabelledShapes(shapes, classes, Coordinates.LAYER, crs, fields=fields)


def _members(value: Any) -> dict[str, Any]:
    return {key.lower(): each for key, each in value.items()} if isinstance(value, dict) else {}


def _geometry(value: Any) -> Any:
    members = _members(value)
    kind = members["type"].strip().lower()
    if kind == "geometrycollection":
        return require("shapely").GeometryCollection([_geometry(g) for g in members["geometries"]])
    return _shape(kind.removeprefix("multi"), members["coordinates"])


def _shape(kind: str, coordinates: Any) -> Any:
    """How deep the lists go tells one shape from several, whatever the type says."""
    shapely = require("shapely")
    single, several = _KINDS[kind]
    depth = _depth(coordinates)
    if depth > single:
        return getattr(shapely, several)([_shape(kind, part) for part in coordinates if part])
    if kind == "point":
        return shapely.Point(_points([coordinates])[0])
    if kind == "linestring":
        return shapely.LineString(_points(coordinates))
    return polygon([_points(ring) for ring in (coordinates if depth == 3 else [coordinates])])


def _depth(value: Any) -> int:
    """How many lists deep its first number is."""
    depth = 0
    while isinstance(value, list):
        depth += 1
        value = value[0]
    return depth


def _points(positions: Any) -> list[tuple[float, float]]:
    return [(float(x), float(y)) for x, y, *_ in positions]


def _system(path: Path, stated: Any, shapes: list[Any]) -> str | None:
    """WGS 84 by the standard, unless the numbers cannot be degrees: then it has none."""
    if not stated:
        points = require("shapely").get_coordinates(shapes)
        too_large = len(points) and (np.median(abs(points), axis=0) > (360, 90)).any()
        return None if too_large else WGS84
    properties = _members(_members(stated).get("properties"))
    name = f"EPSG:{properties['code']}" if "code" in properties else properties.get("name")
    name = str(name or properties.get("href") or properties.get("urn") or stated)
    pyproj = require("pyproj")
    try:
        if "[" in name:
            return str(pyproj.CRS.from_wkt(name).to_wkt())
        if code := _CODE.search(name):
            return str(pyproj.CRS.from_authority(code[1].upper(), code[2]).to_string())
    except pyproj.exceptions.CRSError:
        pass
    if re.search(r"CRS:?84|WGS ?84$", name, re.IGNORECASE):
        return WGS84
    raise InputError(
        f"{path}: its 'crs' names no known coordinate system, and a link is not followed. Name one "
        "as in EPSG:32633, or export the layer again."
    )
