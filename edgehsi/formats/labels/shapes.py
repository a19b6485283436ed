"""Polygons, lines and points, drawn onto a cube's pixels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.text import one_line
from edgehsi.formats.classes import MAX_CLASS_ID
from edgehsi.formats.cubes.cube import Colour, Cube, Reading
from edgehsi.formats.cubes.geotiff import place_of
from edgehsi.formats.labels.naming import Marks, check_count, free_id, name_key

log = logging.getLogger(__name__)

MOST_SHAPES = 500_000


@dataclass(frozen=True)
class Drawing:
    """Shapely geometries, with x in samples and y in lines from the cube's top left corner.

    Attributes:
        classes: Each one's class, as a number or a name; None or blank for none.
        colours: By class.
    """

    shapes: Sequence[Any]
    classes: Sequence[object]
    colours: dict[str, Colour] = field(default_factory=dict)


def check_shape_count(path: Path, count: int) -> None:
    if count > MOST_SHAPES:
        raise InputError(f"{path}: has over {MOST_SHAPES:,} shapes. Give the labels as a raster.")


def onto_pixels(path: Path, shapes: Any, crs: Any, cube: Cube) -> Any:
    """Geometries in a coordinate system, or with None in the cube's own, as a drawing has them."""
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


def draw(path: Path, drawing: Drawing, cube: Cube, reading: Reading) -> Marks:
    """A polygon takes the pixels whose centres it holds. Where classes overlap, none does."""
    shapely, rasterize = require("shapely"), require("rasterio.features").rasterize
    keys = [_class_key(value, reading) for value in drawing.classes]
    shapes = np.array([*drawing.shapes, None], object)[:-1]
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
    colours = {n: drawing.colours[name] for n, name in names.items() if name in drawing.colours}
    return Marks(ids * ~contested, names, colours)


def _class_key(value: object, reading: Reading) -> int | str | None:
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
    for key in sorted(
        (key for key in dict.fromkeys(keys) if key not in numbers), key=lambda k: name_key(str(k))
    ):
        name = key if isinstance(key, str) else "Class 0"
        same = (n for n, other in names.items() if name_key(other) == name_key(name))
        numbers[key] = next(same, 0) or free_id(set(numbers.values()))
        names.setdefault(numbers[key], name)
    if 0 in numbers:
        log.warning("%s: 0 means none in a map, so its class 0 has the id %d.", path, numbers[0])
    return numbers, names
