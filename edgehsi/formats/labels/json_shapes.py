"""Shapes in a .json file: LabelMe's, or GeoJSON under that name."""

import json
import math
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.cube import Cube, Reading
from edgehsi.formats.labels.shapes import Drawing, check_shape_count
from edgehsi.formats.labels.vectors import MOST_JSON_BYTES, read_vectors


def read_json(path: Path, cube: Cube, reading: Reading, layer: str | None) -> Drawing:
    data = json.loads(read_text(path, MOST_JSON_BYTES))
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
    return Drawing(
        [_shape(path, each) for each in data["shapes"]],
        [each.get("label") for each in data["shapes"]],
    )


def _shape(path: Path, drawn: dict[str, Any]) -> Any:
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
