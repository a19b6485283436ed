"""KML and KMZ, as Google Earth and phones save them. No link in one is followed."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.text import MAX_TEXT_BYTES, read_xml
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.archives import members_of, unpacked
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

log = logging.getLogger(__name__)


def read_kmz(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """GDAL writes each layer as a file of its own, so all the archive's KML files are read."""
    found = [member for member in members_of(path) if member.suffix.lower() == ".kml"]
    members = {f"{number}.kml": member for number, member in enumerate(found, 1)}
    with unpacked(path, members, MAX_TEXT_BYTES) as folder:
        return _shapes(path, [read_xml(folder / name) for name in members], reading)


def read_kml(path: Path, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    return _shapes(path, [read_xml(path)], reading)


def _shapes(path: Path, roots: list[Element], reading: ReadOptions) -> LabelledShapes:
    """A placemark's attributes are its name, description, folder and extended data."""
    for element in (each for root in roots for each in root.iter()):
        element.tag = element.tag.rpartition("}")[2].lower()
    marks = [found for root in roots for found in _placemarks(root, None)]
    check_shape_count(path, len(marks))
    if sum(len(root.findall(".//networklink")) for root in roots) >= max(len(roots), 1):
        log.warning("%s: has links to other files, which are not followed.", path)
    if not marks:
        raise InputError(f"{path}: has no placemarks. Save the folder that holds the shapes.")
    fields = as_fields(path, [_attributes(mark, folder) for mark, folder in marks])
    if not reading.label_field and len(set(fields.get("folder", ()))) == 1:
        del fields["folder"]  # the layer's own name
    classes = classes_in(path, fields, reading.label_field)
    shapes = [or_none(_geometry, mark) for mark, _ in marks]
    return LabelledShapes(shapes, classes, Coordinates.MAP, WGS84, fields=fields)


def _placemarks(parent: Element, folder: str | None) -> Iterator[tuple[Element, str | None]]:
    for child in parent:
        if child.tag == "placemark":
            yield child, folder
        else:
            yield from _placemarks(
                child, child.findtext("name") if child.tag == "folder" else folder
            )


def _attributes(mark: Element, folder: str | None) -> dict[str, object]:
    record: dict[str, object] = {key: mark.findtext(key) for key in ("name", "description")}
    record["folder"] = folder
    record |= {each.get("name", ""): each.findtext("value") for each in mark.iter("data")}
    return record | {each.get("name", ""): each.text for each in mark.iter("simpledata")}


def _geometry(mark: Element) -> Any:
    shapely = require("shapely")
    parts = []
    for each in mark.iter("polygon"):
        outline = each.findall("outerboundaryis")
        holes = each.findall("innerboundaryis/linearring")
        parts.append(polygon([_points(ring) for ring in outline + holes]))
    rings = mark.findall("linearring") + mark.findall("multigeometry/linearring")
    parts += [polygon([_points(each)]) for each in rings]
    parts += [shapely.LineString(_points(each)) for each in mark.iter("linestring")]
    # A point beside other shapes only marks where the name is shown.
    parts = parts or [shapely.Point(_points(each)[0]) for each in mark.iter("point")]
    return parts[0] if len(parts) == 1 else shapely.GeometryCollection(parts)


def _points(element: Element) -> list[tuple[float, float]]:
    text = re.sub(r" ?, ?", ",", " ".join(element.findtext(".//coordinates", "").split()))
    return [(float(x), float(y)) for x, y, *_ in (each.split(",") for each in text.split())]
