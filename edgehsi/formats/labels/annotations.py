"""Shapes from annotation tools: LabelMe's JSON, ENVI's regions of interest, and CSV points."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.tables import read_table
from edgehsi.files.text import one_line, read_text, read_xml
from edgehsi.formats.cubes.cube import Colour, Cube, ReadOptions
from edgehsi.formats.labels.shapes import (
    MAX_JSON_BYTES,
    LabelledShapes,
    check_shape_count,
    class_field,
    onto_pixels,
    read_vectors,
)

_LINE_COLUMNS = ("line", "lines", "row", "y")
_SAMPLE_COLUMNS = ("sample", "samples", "column", "col", "x")


def read_json(path: Path, cube: Cube, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    data = json.loads(read_text(path, MAX_JSON_BYTES))
    if isinstance(data, dict) and data.get("type") in ("FeatureCollection", "Feature"):
        return read_vectors(path, cube, reading, layer)
    if not isinstance(data, dict) or "shapes" not in data:
        raise InputError(
            f"{path}: is neither LabelMe's JSON nor GeoJSON. Export one of those, or a PNG mask."
        )
    size = data.get("imageHeight") or cube.lines, data.get("imageWidth") or cube.samples
    if size[1] != cube.samples or size[0] not in (cube.lines, cube.lines_with_dark):
        raise InputError(
            f"{path}: was drawn on a picture of {size[0]} lines by {size[1]} samples, but "
            f"{cube.path} is {cube.lines} by {cube.samples}. Draw on a picture with one pixel for "
            "each of the cube's."
        )
    check_shape_count(path, len(data["shapes"]))
    return LabelledShapes(
        [_labelme_shape(path, each) for each in data["shapes"]],
        [each.get("label") for each in data["shapes"]],
    )


def _labelme_shape(path: Path, drawn: dict[str, Any]) -> Any:
    shapely = require("shapely")
    points = drawn["points"]
    kind = drawn.get("shape_type") or "polygon"
    if kind in ("polygon", "rotation", "oriented_rectangle"):
        return shapely.Polygon(points) if len(points) > 2 else None
    if kind == "rectangle":
        return shapely.MultiPoint(points).envelope
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind in ("line", "linestrip"):
        return shapely.LineString(points)
    if kind in ("point", "points"):
        return shapely.MultiPoint(points)
    raise InputError(
        f"{path}: has a shape of the type '{kind}', which is not read. Draw it as a polygon."
    )


def read_roi(path: Path, cube: Cube, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """ENVI's regions of interest: in map coordinates if they name a system, else in pixels."""
    if (root := read_xml(path)).tag != "RegionsOfInterest":
        raise InputError(
            f"{path}: is XML, but not ENVI's regions of interest. Export those, or a PNG mask."
        )
    shapely, shapes, names, colours = require("shapely"), [], [], dict[str, Colour]()
    for region in root.iter("Region"):
        name, found = one_line(region.get("name", "")), list[Any]()
        if region.find("ThresholdDef") is not None:
            raise InputError(
                f"{path}: '{name}' is a threshold. In ENVI, convert it to points first."
            )
        for definition in region.iter("GeometryDef"):
            drawn = list(_geometries(definition))
            system = definition.findtext("CoordSysStr", "").strip()
            if system.lower() not in ("", "none"):
                crs = require("rasterio").CRS.from_wkt(system)
                drawn = list(onto_pixels(path, drawn, crs, cube))
            found += drawn
        found += [shapely.MultiPoint(_points(pixels) + 0.5) for pixels in region.iter("PixelDef")]
        shapes += found
        names += [name] * len(found)
        if len(rgb := region.get("color", "").split(",")) == 3:
            red, green, blue = (min(max(int(value), 0), 255) for value in rgb)
            colours.setdefault(name, (red, green, blue))
    return LabelledShapes(shapes, names, colours)


def _geometries(definition: Element) -> Iterator[Any]:
    shapely = require("shapely")
    for element in definition.iter():
        if element.tag == "Polygon":
            outer, *holes = map(_points, element.iter("LinearRing"))
            yield shapely.Polygon(outer, holes)
        elif element.tag == "LineString":
            yield shapely.LineString(_points(element))
        elif element.tag == "Point":
            yield shapely.MultiPoint(_points(element))


def _points(element: Element) -> np.ndarray:
    text = " ".join(each.text or "" for each in element.iter("Coordinates"))
    return np.array(text.replace(",", " ").split(), float).reshape(-1, 2)


def read_points(path: Path, cube: Cube, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """A table of labelled pixels: line, sample and class, counted from 0."""
    table = read_table(path, ("line", "sample", "class"))
    check_shape_count(path, len(table))
    line = next((name for name in _LINE_COLUMNS if name in table.columns), None)
    sample = next((name for name in _SAMPLE_COLUMNS if name in table.columns), None)
    if not (line and sample):
        raise InputError(
            f"{path}: has the columns {', '.join(table.columns)[:200]}. Give it line, sample and "
            "class; for points on the map, export GeoJSON."
        )
    rest = {
        name: np.array(cells, object)
        for name, cells in table.columns.items()
        if name not in (line, sample)
    }
    classes = rest[class_field(path, rest, reading.label_field)].tolist()
    places = np.floor(np.column_stack([table.numbers(sample), table.numbers(line)])) + 0.5
    shapes = require("shapely").points(np.nan_to_num(places))
    shapes[np.isnan(places).any(axis=1)] = None
    return LabelledShapes(shapes.tolist(), classes)
