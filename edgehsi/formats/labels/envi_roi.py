"""ENVI's regions of interest, as XML."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.text import one_line, read_xml
from edgehsi.formats.cubes.cube import Colour, Cube, Reading
from edgehsi.formats.labels.shapes import Drawing, onto_pixels


def read_roi(path: Path, cube: Cube, reading: Reading, layer: str | None) -> Drawing:
    """A geometry is in map coordinates if it names a system, and else in samples and lines."""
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
                drawn = list(
                    onto_pixels(path, drawn, require("rasterio").CRS.from_wkt(system), cube)
                )
            found += drawn
        found += [shapely.MultiPoint(_points(pixels) + 0.5) for pixels in region.iter("PixelDef")]
        shapes += found
        names += [name] * len(found)
        if len(rgb := region.get("color", "").split(",")) == 3:
            red, green, blue = (min(max(int(value), 0), 255) for value in rgb)
            colours.setdefault(name, (red, green, blue))
    return Drawing(shapes, names, colours)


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
