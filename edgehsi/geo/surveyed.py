"""Shapes that were surveyed on the ground, and so are in map coordinates."""

import logging
from pathlib import Path

import numpy as np
import pyproj
import shapely

from edgehsi.errors import InputError
from edgehsi.formats.labels.pairs import by_map_coordinates
from edgehsi.formats.labels.shapes import Coordinates, LabelledShapes, transformer

log = logging.getLogger(__name__)


def in_system(
    path: Path, labelled: LabelledShapes, crs: pyproj.CRS, unstated: pyproj.CRS | None = None
) -> np.ndarray:
    """A file's shapes in `crs`, with None for any that cannot be converted.

    A file that names no system is taken to be in `unstated`, or else in `crs` itself.
    """
    unstated = unstated or crs
    labelled = by_map_coordinates(path, labelled, unstated.to_wkt())
    if labelled.coordinates is Coordinates.PIXELS or len(labelled.in_pixels):
        raise InputError(
            f"{path}: is in pixels, and map coordinates are needed here. `train` and `eval` take "
            "labels in pixels as they are."
        )
    if not (own := labelled.crs):
        own = unstated.to_wkt()
        log.warning(f"{path}: names no coordinate system. Taking {unstated.name}.")
    shapes = labelled.as_array()
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    points = np.column_stack(transformer(path, own, crs.to_wkt()).transform(*points.T))
    failed = ~np.isfinite(points).all(axis=1)
    points[failed] = 0
    shapes = shapely.set_coordinates(shapes, points)
    shapes[owners[failed]] = None
    return shapes
