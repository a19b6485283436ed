"""A mosaic as `assess` reads it: a window at a time, so that memory does not grow with it."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
import shapely
from rasterio import features
from rasterio.windows import Window

from edgehsi.errors import InputError
from edgehsi.formats.classes import MAX_CLASS_ID, MAX_CLASSES
from edgehsi.formats.cubes import geotiff
from edgehsi.formats.cubes.cube import ReadOptions, reporting_damage
from edgehsi.formats.cubes.gdal_files import open_self_contained
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_shapes
from edgehsi.formats.labels.shapes import NO_CLASSES
from edgehsi.geo.surveyed import in_system

# A cell's key is its class id times this, plus its confidence in thousandths. 0 is no class.
LEVELS = 1001
ELLIPSOID = pyproj.Geod(ellps="WGS84")

_WINDOW_CELLS = 2048  # on a side. It sets the order of the cells, on which a stored draw depends
_CACHE_BYTES = 2**26  # GDAL's default cache would grow with the machine's memory


class ClassRaster:
    """A class map that lies on the ground, with its confidence if that is beside it.

    Attributes:
        names: Of the classes, by id.
        within: The file of polygons outside which cells are taken to have no class.
        cell_area: Square metres on the ground, at the mosaic's middle.
        counts: For each window that has a class: its keys, and the cells that have each.
        fingerprint: Of the place and of every cell's key, however the file is compressed.
    """

    def __init__(self, path: Path, within: Path | None, stack: ExitStack) -> None:
        self.path, self.within = path, within
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES))
        self._ids, self.names = _open(path, stack)
        self.transform = self._ids.transform
        if not (self._ids.crs and (self._ids.crs.is_projected or self._ids.crs.is_geographic)):
            raise InputError(
                f"{path}: does not say where it lies. Give the mosaic that `edgehsi georef` makes."
            )
        self.crs = pyproj.CRS.from_user_input(self._ids.crs)
        self._to_degrees = pyproj.Transformer.from_crs(self.crs, 4326, always_xy=True)
        self.confidence_path = path.with_stem(f"{path.stem}_confidence")
        self._confidence = None
        if self.confidence_path.is_file():
            self._confidence, _ = _open(self.confidence_path, stack)
            if (self._confidence.shape, self._confidence.transform) != (
                self._ids.shape,
                self.transform,
            ):
                raise InputError(
                    f"{self.confidence_path}: is not on the grid of {path.name}. Move it away."
                )
        self._area = _polygons(within, self.crs) if within else None
        middle = np.array(self._ids.shape) // 2 + np.array([[0, 0], [0, 1], [1, 1], [1, 0]])
        self.cell_area = abs(ELLIPSOID.polygon_area_perimeter(*self.degrees(middle).T)[0])
        self.counts, self.fingerprint = self._count()

    @property
    def has_confidence(self) -> bool:
        return self._confidence is not None

    @cached_property
    def totals(self) -> dict[int, np.ndarray]:
        """For each class that occurs, (LEVELS,) its cells at each confidence."""
        totals: dict[int, np.ndarray] = {}
        for keys, cells in self.counts.values():
            for class_id in np.unique(keys // LEVELS).tolist():
                own = keys // LEVELS == class_id
                total = totals.setdefault(class_id, np.zeros(LEVELS, np.int64))
                total[keys[own] % LEVELS] += cells[own]
            if len(totals) > MAX_CLASSES:
                raise self._not_classes()
        return dict(sorted(totals.items()))

    def name(self, class_id: int) -> str:
        return self.names.get(class_id) or f"Class {class_id}"

    def keys(self, window: Window) -> np.ndarray:
        """(height, width) the key of each cell."""
        with reporting_damage(self.path):
            ids = self._ids.read(1, window=window)
            if not ids.any():
                return np.zeros(ids.shape, np.uint32)
            ids = np.where((ids > 0) & (ids != (self._ids.nodata or 0)), ids, 0)
        if ids.max() > MAX_CLASS_ID or (ids.dtype.kind == "f" and (ids % 1).any()):
            raise self._not_classes()
        if self._area is not None:
            # Not `window_transform`, which multiplies in the way that affine 3 deprecates.
            x, y = self._ids.xy(window.row_off, window.col_off, offset="ul")
            place = rasterio.Affine(*self.transform[:2], x, *self.transform[3:5], y)
            ids = ids * features.geometry_mask(self._area, ids.shape, place, invert=True)
        keys = ids.astype(np.uint32) * LEVELS
        if self._confidence is not None:
            with reporting_damage(self.confidence_path):
                confidence = np.nan_to_num(self._confidence.read(1, window=window)).clip(0, 1)
            keys += np.rint(confidence * np.float32(LEVELS - 1)).astype(np.uint32) * (ids > 0)
        return keys

    def centres(self, cells: np.ndarray) -> np.ndarray:
        """(n, 2) rows and columns as the x and y of those cells' centres."""
        return np.column_stack(self._ids.xy(cells[:, 0], cells[:, 1]))

    def degrees(self, cells: np.ndarray) -> np.ndarray:
        """Likewise, as longitude and latitude."""
        return np.column_stack(self._to_degrees.transform(*self.centres(cells).T))

    def cells_at(self, degrees: np.ndarray) -> np.ndarray:
        """The inverse of `degrees`, with -1 for what is nowhere."""
        with np.errstate(invalid="ignore"):
            x, y = self._to_degrees.transform(degrees[:, 0], degrees[:, 1], direction="INVERSE")
            # As a matrix, since affine 3 deprecates `*` and affine 2 has no `@`.
            columns, rows = np.reshape((~self.transform)[:6], (2, 3)) @ [x, y, np.ones_like(x)]
        cells = np.floor(np.column_stack([rows, columns]))
        on_grid = ((cells >= 0) & (cells < self._ids.shape)).all(axis=1, keepdims=True)
        return np.where(on_grid, cells, -1).astype(int)

    def classes_at(self, cells: np.ndarray) -> np.ndarray:
        """The class id in each cell, or 0."""
        keys = [self.keys(Window(c, r, 1, 1)).item() if r >= 0 else 0 for r, c in cells.tolist()]
        return np.array(keys, int) // LEVELS

    def _windows(self) -> Iterator[Window]:
        height, width = self._ids.shape
        for top in range(0, height, _WINDOW_CELLS):
            for left in range(0, width, _WINDOW_CELLS):
                size = min(_WINDOW_CELLS, width - left), min(_WINDOW_CELLS, height - top)
                yield Window(left, top, *size)

    def _count(self) -> tuple[dict[Window, tuple[np.ndarray, np.ndarray]], str]:
        place = " ".join(f"{value:.9g}" for value in (*self._ids.shape, *self.transform[:6]))
        counts, digest = {}, hashlib.sha256(place.encode())
        for window in self._windows():
            if (keys := self.keys(window)).any():
                counts[window] = np.unique(keys[keys > 0], return_counts=True)
                digest.update(f"{window.row_off} {window.col_off}".encode())
                digest.update(keys.astype("<u4", copy=False).data)
        if not counts:
            where = f" inside {self.within}" if self.within else ""
            raise InputError(f"{self.path}: no cell{where} has a class. Check that it is the one.")
        return counts, digest.hexdigest()[:8]

    def _not_classes(self) -> InputError:
        return InputError(f"{self.path}: its values are not class ids. Give the mosaic of classes.")


def _open(path: Path, stack: ExitStack) -> tuple[Any, dict[int, str]]:
    """A GeoTIFF, or the ENVI map of a rectified cube, and its class names."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    with reporting_damage(path):
        if path.suffix.lower() in geotiff.SUFFIXES:
            raster = stack.enter_context(open_self_contained(path, ["GTiff"]))
            names = geotiff.class_names(path, raster.tags() | raster.tags(1))
        elif path.suffix.lower() == ".hdr":
            envi = open_raster(path, ReadOptions())
            raster = stack.enter_context(open_self_contained(envi.path, ["ENVI"]))
            names = envi.metadata.class_names
        else:
            raise InputError(f"{path}: is no mosaic. Give georef's .tif first, and points second.")
    if raster.count != 1:
        raise InputError(f"{path}: has {raster.count} bands. Give the mosaic of classes.")
    return raster, {i: name for i, name in names.items() if i and name not in ("", "(unused)")}


def _polygons(path: Path, crs: pyproj.CRS) -> np.ndarray:
    shapes = in_system(path, read_shapes(path, ReadOptions(label_field=NO_CLASSES)), crs)
    shapes = shapes[shapely.get_dimensions(shapes) == 2]
    if not len(shapes):
        raise InputError(f"{path}: has no polygons. Give --within the outlines of some ground.")
    return shapes
