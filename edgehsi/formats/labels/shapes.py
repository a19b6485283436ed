"""Labels as shapes: reading a GIS's files, and rasterising any shapes onto a cube's pixels."""

import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, suggest
from edgehsi.extras import require
from edgehsi.files.text import one_line, read_text
from edgehsi.formats.classes import MAX_CLASS_ID
from edgehsi.formats.cubes.cube import Colour, Cube, ReadOptions
from edgehsi.formats.cubes.geotiff import place_of
from edgehsi.formats.labels.naming import FileLabels, check_count, free_id, name_key

log = logging.getLogger(__name__)

MAX_SHAPES = 500_000  # all are held in memory
MAX_JSON_BYTES = 2**26  # JSON is parsed whole
_STARTS = {".gpkg": b"SQLite format 3", ".shp": b"\x00\x00\x27\x0a"}
_BOOKKEEPING = re.compile(r"(ogc_)?fid|(object|global)?id|(shape_)?(area|leng(th)?)|perimeter")
_CLASS_LIKE = re.compile(r"(class|label)(_?name)?")


@dataclass(frozen=True)
class LabelledShapes:
    """Labelled shapes, with x in samples and y in lines from the cube's top left corner.

    Attributes:
        classes: Each one's class, as a number or a name; None or blank for none.
        colours: By class.
    """

    shapes: Sequence[Any]
    classes: Sequence[object]
    colours: dict[str, Colour] = field(default_factory=dict)


def check_shape_count(path: Path, count: int) -> None:
    if count > MAX_SHAPES:
        raise InputError(f"{path}: has over {MAX_SHAPES:,} shapes. Give the labels as a raster.")


def onto_pixels(path: Path, shapes: Any, crs: Any, cube: Cube) -> Any:
    """Geometries in a coordinate system, or with None in the cube's own, converted to pixels."""
    if (place := place_of(cube.metadata.georeference)) is None:
        raise InputError(
            f"{path}: is in map coordinates, but {cube.path} does not say where it lies. Label the "
            "rectified cube, or draw on the raw lines themselves."
        )
    transform, cube_crs = place

    def moved(points: np.ndarray) -> np.ndarray:
        x, y = points.T
        if crs and cube_crs and len(points):
            x, y = map(np.array, require("rasterio.warp").transform(crs, cube_crs, x, y))
        return np.column_stack(~transform * (x, y))

    try:
        return require("shapely").transform(shapes, moved)
    except require("rasterio._err").CPLE_BaseError as error:
        raise InputError(
            f"{path}: its coordinates do not fit its coordinate system ({error}). Set the right "
            "one on the layer, and export it again."
        ) from None


def rasterise_shapes(
    path: Path, labelled: LabelledShapes, cube: Cube, reading: ReadOptions
) -> FileLabels:
    """A polygon takes the pixels whose centres it holds. Where classes overlap, none does."""
    shapely, rasterize = require("shapely"), require("rasterio.features").rasterize
    keys = [_class_key(value, reading) for value in labelled.classes]
    shapes = np.array([*labelled.shapes, None], object)[:-1]
    usable = np.array([key is not None for key in keys], bool) & shapely.is_geometry(shapes)
    usable &= ~shapely.is_empty(shapes)
    if blank := np.count_nonzero(~usable):
        log.warning("%s: leaving out %d features that have no class or no shape.", path, blank)
    inside = usable & shapely.intersects(
        shapely.envelope(shapes), shapely.box(0, 0, cube.samples, cube.lines)
    )
    if usable.any() and not inside.any():
        left, top, right, bottom = shapely.total_bounds(shapes[usable])
        raise InputError(
            f"{path}: all its {usable.sum()} features lie outside {cube.path}, at lines {top:.0f} "
            f"to {bottom:.0f} and samples {left:.0f} to {right:.0f}. Check that they are this "
            "flight's, and their coordinate system."
        )
    if outside := np.count_nonzero(usable & ~inside):
        log.warning("%s: %d of its %d features lie outside the cube.", path, outside, len(shapes))

    numbers, names = _numbered(path, [key for key in keys if key is not None])
    of_shape = np.array([numbers.get(key, 0) for key in keys]) * inside
    ids, contested = np.zeros(cube.shape[:2], np.uint16), np.zeros(cube.shape[:2], bool)
    for number in sorted(set(numbers.values())):
        mine = shapes[of_shape == number]
        covered = len(mine) and rasterize(mine, ids.shape, dtype="uint8") > 0
        if not np.any(covered):
            log.warning("%s: no pixel is under '%s'.", path, names.get(number, number))
            continue
        contested |= covered & (ids > 0)
        ids[covered] = number
    if overlap := np.count_nonzero(contested):
        log.warning("%s: %d pixels lie under two classes, and are left unlabelled.", path, overlap)
    colours = {n: labelled.colours[name] for n, name in names.items() if name in labelled.colours}
    return FileLabels(ids * ~contested, names, colours)


def _class_key(value: object, reading: ReadOptions) -> int | str | None:
    text = "" if value is None else one_line(str(value))
    try:
        number = float(text)
    except ValueError:
        return text or None
    if np.isnan(number) or number < 0 or number == reading.unlabelled:
        return None
    return int(number) if number.is_integer() and number <= MAX_CLASS_ID else text


def _numbered(path: Path, keys: list[int | str]) -> tuple[dict[object, int], dict[int, str]]:
    """Numbers are their own ids. Names follow in alphabetical order, whatever their letter case."""
    check_count(path, len(set(keys)))
    numbers: dict[object, int] = {key: key for key in set(keys) if isinstance(key, int) and key}
    names: dict[int, str] = {}
    unnumbered = [key for key in dict.fromkeys(keys) if key not in numbers]
    for key in sorted(unnumbered, key=lambda each: name_key(str(each))):
        name = key if isinstance(key, str) else "Class 0"
        same = (n for n, other in names.items() if name_key(other) == name_key(name))
        numbers[key] = next(same, 0) or free_id(set(numbers.values()))
        names.setdefault(numbers[key], name)
    if 0 in numbers:
        log.warning("%s: 0 means none in a map, so its class 0 has the id %d.", path, numbers[0])
    return numbers, names


def read_vectors(path: Path, cube: Cube, reading: ReadOptions, layer: str | None) -> LabelledShapes:
    """GeoJSON, a GeoPackage or a Shapefile, through pyogrio."""
    source = _source(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of heights that are dropped, and of a file's extension
        layer = _layer(path, layer) if path.suffix.lower() == ".gpkg" else None
        about, _, geometries, columns = require("pyogrio.raw").read(
            source, layer=layer, force_2d=True, max_features=MAX_SHAPES + 1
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
        return LabelledShapes(drawn, classes)
    return LabelledShapes(onto_pixels(path, shapes, about["crs"], cube), classes)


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
    text = read_text(path, MAX_JSON_BYTES).strip()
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
    far_across = max(abs(left), abs(right)) > 2 * cube.samples
    far = far_across or max(abs(bottom), abs(top)) > 2 * cube.lines
    if far or not max(right - left, top - bottom) > 1:  # a field's longitudes span less than 1
        return None
    return shapely.transform(shapes, lambda points: points * (1, -1 if top + bottom < 0 else 1))
