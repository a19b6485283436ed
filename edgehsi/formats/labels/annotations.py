"""Shapes from annotation tools: LabelMe's JSON, and ENVI's regions of interest."""

import logging
import math
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.text import one_line, read_xml
from edgehsi.formats.cubes.cube import Colour, ReadOptions
from edgehsi.formats.labels.geojson import geojson_shapes, load_json
from edgehsi.formats.labels.shapes import (
    Coordinates,
    LabelledShapes,
    check_shape_count,
    map_system,
    or_none,
    polygon,
    transformer,
)

log = logging.getLogger(__name__)


def read_json(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """GeoJSON or LabelMe's JSON, whichever it holds."""
    data = load_json(path)
    if found := geojson_shapes(path, data, reading):
        return found
    if not isinstance(data, dict) or "shapes" not in data:
        raise InputError(
            f"{path}: is neither LabelMe's JSON nor GeoJSON. Export one of those, or a PNG mask."
        )
    check_shape_count(path, len(data["shapes"]))
    drawn = [each if isinstance(each, dict) else {} for each in data["shapes"]]
    drawn = [{key.lower(): value for key, value in each.items()} for each in drawn]
    lines = data.get("imageHeight")
    samples = data.get("imageWidth")
    return LabelledShapes(
        [or_none(_labelme_shape, each) for each in drawn],
        [each.get("label") for each in drawn],
        picture_size=(int(lines), int(samples)) if lines and samples else None,
    )


def _labelme_shape(drawn: dict[str, Any]) -> Any:
    shapely = require("shapely")
    points = [(float(x), float(y)) for x, y in drawn["points"]]
    kind = (drawn.get("shape_type") or "polygon").strip().lower()
    if kind in ("polygon", "rotation", "oriented_rectangle"):
        return polygon([points])
    if kind == "rectangle":
        return shapely.MultiPoint(points).envelope
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind in ("line", "linestrip"):
        return shapely.LineString(points)
    return shapely.MultiPoint(points) if kind in ("point", "points") else None


def read_roi(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """ENVI's regions of interest: in map coordinates if they name a system, else in pixels."""
    root = read_xml(path)
    if root.tag != "RegionsOfInterest":
        raise InputError(
            f"{path}: is XML, but not ENVI's regions of interest. Export those, or a PNG mask."
        )
    shapes = []
    names = []
    systems: list[str | None] = []
    colours: dict[str, Colour] = {}
    for region in root.iter("Region"):
        name = region.get("name", "")
        if region.find("ThresholdDef") is not None:
            log.warning(
                "%s: leaving out the threshold of '%s'. In ENVI, convert it to points first.",
                path,
                one_line(name),
            )
        for definition in (*region.iter("GeometryDef"), *region.iter("PixelDef")):
            stated = definition.findtext("CoordSysStr", "").strip()
            parts = [each for each in definition.iter() if each.tag.lower() in _ROI_SHAPES]
            shapes += [or_none(_ROI_SHAPES[each.tag.lower()], each) for each in parts]
            names += [name] * len(parts)
            systems += [None if stated.lower() in ("", "none") else stated] * len(parts)
        if colour := or_none(_colour, region.get("color")):
            colours.setdefault(one_line(name), colour)
    check_shape_count(path, len(shapes))
    if not (first := next(filter(None, systems), None)):
        return LabelledShapes(shapes, names, colours=colours)
    crs = map_system(require("pyproj").CRS.from_wkt(first).to_wkt())
    for index, system in enumerate(systems):
        if crs and system and system != first:
            convert = transformer(path, system, crs).transform
            shapes[index] = require("shapely").transform(shapes[index], convert, interleaved=False)
    in_pixels = [index for index, system in enumerate(systems) if not system]
    return LabelledShapes(shapes, names, Coordinates.MAP, crs, colours, in_pixels)


def _colour(text: str) -> Colour:
    red, green, blue = (min(max(int(value), 0), 255) for value in text.split(","))
    return red, green, blue


def _points(element: Element) -> np.ndarray:
    text = " ".join(each.text or "" for each in element.iter("Coordinates"))
    return np.array(text.replace(",", " ").split(), float).reshape(-1, 2)


_ROI_SHAPES = {
    "polygon": lambda element: polygon([_points(ring) for ring in element.iter("LinearRing")]),
    "linestring": lambda element: require("shapely").LineString(_points(element)),
    "point": lambda element: require("shapely").MultiPoint(_points(element)),
    "pixeldef": lambda element: require("shapely").MultiPoint(_points(element) + 0.5),
}
