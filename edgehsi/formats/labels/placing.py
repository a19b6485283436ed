"""Bringing a file's shapes from its own coordinates to a cube's pixels."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.geotiff import place_of
from edgehsi.formats.labels.pairs import by_map_coordinates, by_map_or_pixels, by_pixels, pixel_pair
from edgehsi.formats.labels.shapes import WGS84, Coordinates, LabelledShapes, transformer

log = logging.getLogger(__name__)


def onto_pixels(path: Path, labelled: LabelledShapes, cube: Cube) -> LabelledShapes:
    """The same shapes, with x in samples and y in lines from the cube's top left corner."""
    if labelled.picture_size:
        _check_picture(path, labelled.picture_size, cube)
    if labelled.pairs:
        return _table_onto_pixels(path, labelled, cube)
    if labelled.coordinates is Coordinates.PIXELS:
        return labelled
    return _moved(path, labelled, place_of(cube.metadata.georeference), cube)


def _table_onto_pixels(path: Path, labelled: LabelledShapes, cube: Cube) -> LabelledShapes:
    """For a table with several pairs of coordinates."""
    place = place_of(cube.metadata.georeference)
    pixels = pixel_pair(labelled)
    size = cube.lines, cube.samples
    if pixels and place is None:
        return by_pixels(path, labelled, pixels, size)
    crs = place[1].to_wkt() if place and place[1] else None
    chosen = by_map_coordinates(path, labelled, crs)
    if not pixels:
        return _moved(path, chosen, place, cube)
    if chosen.coordinates is Coordinates.PIXELS:
        return by_pixels(path, labelled, pixels, size)
    return by_map_or_pixels(path, _moved(path, chosen, place, cube), pixels, size)


def _moved(path: Path, labelled: LabelledShapes, place: tuple | None, cube: Cube) -> LabelledShapes:
    shapes = labelled.as_array()
    if place is None:
        moved = _on_raw_lines(path, shapes, labelled.coordinates, cube)
    elif labelled.coordinates is Coordinates.UNSTATED:
        moved = _whichever_fits(path, shapes, place, cube)
    else:
        moved = _from_map(path, shapes, labelled.crs, place)
        moved[list(labelled.in_pixels)] = shapes[list(labelled.in_pixels)]
    return replace(labelled, shapes=moved.tolist(), coordinates=Coordinates.PIXELS, crs=None)


def touching(shapes: np.ndarray, cube: Cube) -> np.ndarray:
    """Whether the bounds of each shape, in pixels, reach the cube."""
    left, top, right, bottom = require("shapely").bounds(shapes).T
    return (right >= 0) & (bottom >= 0) & (left < cube.samples) & (top < cube.lines)


def _check_picture(path: Path, size: tuple[int, int], cube: Cube) -> None:
    if size[1] != cube.samples or size[0] not in (cube.lines, cube.lines_with_dark):
        raise InputError(
            f"{path}: was drawn on a picture of {size[0]} lines by {size[1]} samples, but "
            f"{cube.path} is {cube.lines} by {cube.samples}. Draw on a picture with one pixel for "
            "each of the cube's."
        )


def _on_raw_lines(path: Path, shapes: np.ndarray, kind: Coordinates, cube: Cube) -> np.ndarray:
    """Shapes over a cube with no place must be in pixels. QGIS shows y falling from 0."""
    shapely = require("shapely")
    if not len(points := shapely.get_coordinates(shapes)):
        return shapes
    middle = np.nanmedian(points, axis=0)
    low, high = np.nanpercentile(points, (10, 90), axis=0)  # whatever one wild feature says
    # A field's longitudes and latitudes are small numbers too, but lie within a degree.
    in_degrees = kind is Coordinates.LAYER and (high - low).max() <= 1
    if kind is Coordinates.MAP or in_degrees or _is_far(middle, cube):
        raise InputError(
            f"{path}: is in map coordinates, but {cube.path} does not say where it lies. Put the "
            "shapes on its raw lines first, with `edgehsi label CUBE SHAPES --out LABELS.hdr`."
        )
    if kind is Coordinates.LAYER:
        log.warning(
            "%s: does not say where it lies, so %s is taken to be in pixels.", cube.path, path
        )
    return shapely.transform(shapes, lambda xy: xy * (1, -1 if middle[1] < 0 else 1))


def _is_far(point: np.ndarray, cube: Cube) -> bool:
    """Whether an (x, y) is too large to be meant as a pixel of the cube."""
    return bool((abs(point) > (2 * cube.samples, 2 * cube.lines)).any())


def _whichever_fits(path: Path, shapes: np.ndarray, place: tuple, cube: Cube) -> np.ndarray:
    """Points as the cube's own coordinates, as degrees, or as pixels."""
    points = require("shapely").get_coordinates(shapes)
    could_be_degrees = place[1] and (abs(points) <= (360, 90)).all(axis=1).any()
    systems = (None, WGS84) if could_be_degrees else (None,)
    on_map = [_from_map(path, shapes, crs, place) for crs in systems]
    best = max(on_map, key=lambda each: touching(each, cube).sum())
    if not touching(best, cube).any():
        return best if len(points) and _is_far(np.median(points, axis=0), cube) else shapes
    as_pixels = touching(shapes, cube).sum() >= touching(best, cube).sum()
    if as_pixels and not (points % 1).any():
        log.warning(
            "%s: its x and y are taken as pixels. If not, call them easting and northing.", path
        )
        return shapes
    level = logging.WARNING if as_pixels else logging.INFO
    log.log(level, "%s: its x and y are taken as map coordinates, not as sample and line.", path)
    return best


def _from_map(path: Path, shapes: np.ndarray, crs: str | None, place: tuple) -> np.ndarray:
    """With no `crs`, they are in the cube's own. A shape that cannot be converted becomes None."""
    shapely = require("shapely")
    transform, cube_crs = place
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    if crs and cube_crs:
        points = np.column_stack(transformer(path, crs, cube_crs.to_wkt()).transform(*points.T))
    failed = ~np.isfinite(points).all(axis=1)
    if crs and failed.size and failed.all():
        raise InputError(
            f"{path}: its coordinates do not fit its coordinate system. Set the right one on the "
            "layer, and export it again."
        )
    points[failed] = 0
    if cube_crs and cube_crs.is_geographic and crs:  # the cube may lie across 180 degrees
        points[:, 0] -= 360 * np.round((points[:, 0] - transform.c) / 360)
    to_pixels = np.reshape(~transform, (3, 3))[:2].T
    moved = shapely.set_coordinates(shapes.copy(), points @ to_pixels[:2] + to_pixels[2])
    moved[owners[failed]] = None
    return moved
