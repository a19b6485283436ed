"""Shapes from a GIS: GeoJSON, GeoPackage and Shapefile, through pyogrio."""

import logging
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, suggest
from edgehsi.extras import require
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.cube import Cube, Reading
from edgehsi.formats.cubes.geotiff import place_of
from edgehsi.formats.labels.shapes import MOST_SHAPES, Drawing, check_shape_count, onto_pixels

log = logging.getLogger(__name__)

MOST_JSON_BYTES = 2**26

_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\x00\x00\x27\x0a"}
_BOOKKEEPING = re.compile(r"(ogc_)?fid|(object|global)?id|(shape_)?(area|leng(th)?)|perimeter")
_CLASS_LIKE = re.compile(r"(class|label)(_?name)?")


def read_vectors(path: Path, cube: Cube, reading: Reading, layer: str | None) -> Drawing:
    source = _source(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of heights that are dropped, and of a file's extension
        layer = _layer(path, layer) if path.suffix.lower() == ".gpkg" else None
        about, _, geometries, columns = require("pyogrio.raw").read(
            source, layer=layer, force_2d=True, max_features=MOST_SHAPES + 1
        )
    check_shape_count(path, len(geometries))
    if not len(geometries):
        raise InputError(f"{path}: has no features. Save the layer's edits, and try again.")
    shapes = require("shapely").from_wkb(geometries)
    fields = dict(zip(about["fields"], columns, strict=True))
    classes = fields[class_field(path, fields, reading.label_field)].tolist()
    placed = place_of(cube.metadata.georeference) is not None
    if not placed and (drawn := _on_raw_lines(shapes, cube)) is not None:
        log.warning(
            "%s: does not say where it lies, so %s is taken to be in pixels.", cube.path, path
        )
        return Drawing(drawn, classes)
    return Drawing(onto_pixels(path, shapes, about["crs"], cube), classes)


def _layer(path: Path, named: str | None) -> str:
    layers = [str(name) for name, geometry in require("pyogrio").list_layers(path) if geometry]
    if named not in layers and (named or len(layers) != 1):
        raise InputError(
            f"{path}: has the layers {', '.join(layers) or 'none'}. Name one, as in "
            f"{path.name}:{next(iter(layers), 'LAYER')}"
        )
    return named or layers[0]


def _source(path: Path) -> Path | bytes:
    """What to hand to GDAL, which would follow a file that pointed it to others, or to a server."""
    if start := _STARTS.get(path.suffix.lower()):
        with path.open("rb") as file:
            if file.read(len(start)) != start:
                raise ValueError(f"it does not begin as a {path.suffix} file does")
        if path.suffix.lower() == ".shp" and not any(
            path.with_suffix(s).exists() for s in (".shx", ".SHX")
        ):
            raise InputError(
                f"{path}: has no .shx beside it. Copy its .shx, .dbf and .prj as well."
            )
        return path
    text = read_text(path, MOST_JSON_BYTES).strip()
    if not (text.startswith("{") and '"Feature' in text) or re.search(
        r'"type"\s*:\s*"(link|url)"', text, re.I
    ):
        raise ValueError("it is not plain GeoJSON")
    return text.encode()


def class_field(path: Path, fields: dict[str, np.ndarray], named: str | None) -> str:
    """The attribute that is named, or else the only one that could hold classes."""
    if named:
        if found := [name for name in fields if name.lower() == named.lower()]:
            return found[0]
        raise InputError(f"{path}: has no attribute '{named}'. {suggest(named, fields)}")
    possible = [name for name, values in fields.items() if _could_be_classes(values)]
    fitting = [name for name in possible if not _BOOKKEEPING.fullmatch(name.lower())] or possible
    fitting = [name for name in fitting if _CLASS_LIKE.fullmatch(name.lower())] or fitting
    if len(fitting) == 1:
        log.info("%s: the classes are in its attribute '%s'.", path, fitting[0])
        return fitting[0]
    if not fitting:
        raise InputError(
            f"{path}: no attribute holds names or whole numbers. Add one for the class."
        )
    raise InputError(
        f"{path}: the class could be any of {', '.join(fitting)}. Name one with --label-field."
    )


def _could_be_classes(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        given = values[~np.isnan(values)]
        return bool(given.size and (given == given.round()).all())
    return values.dtype.kind in "iu" or any(
        isinstance(v, str) and v.strip() for v in values.tolist()
    )


def _on_raw_lines(shapes: Any, cube: Cube) -> Any:
    """Shapes that were drawn over raw lines, which QGIS shows with y falling from 0; or None."""
    shapely = require("shapely")
    left, bottom, right, top = shapely.total_bounds(shapes)
    far = (
        max(abs(left), abs(right)) > 2 * cube.samples or max(abs(bottom), abs(top)) > 2 * cube.lines
    )
    if far or not max(right - left, top - bottom) > 1:  # a field's longitudes span less than 1
        return None
    return shapely.transform(shapes, lambda points: points * (1, -1 if top + bottom < 0 else 1))
