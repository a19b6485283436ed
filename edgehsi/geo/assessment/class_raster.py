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
from edgehsi.formats.outputs.flight_record import flight_record_of
from edgehsi.geo.geometry.map_grid import MapGrid
from edgehsi.geo.surveyed import in_system

# A cell's key is its class id times this, plus its confidence in thousandths. 0 is no class.
LEVELS = 1001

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
        self.path = path
        self.within = within
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES))
        self._ids, self.names, self.transform, crs = _open(path, stack)
        if not (crs and (crs.is_projected or crs.is_geographic)):
            raise InputError(
                f"{path}: does not say where it lies. Give the mosaic that `edgehsi georef` makes."
            )
        self.crs = pyproj.CRS.from_user_input(crs)
        self._grid = MapGrid(tuple(self.transform[:6]), self.crs)
        self._to_degrees = pyproj.Transformer.from_crs(self.crs, 4326, always_xy=True)
        self.confidence_path = _confidence_beside(path)
        self._confidence = None
        if self.confidence_path.is_file():
            self._confidence, _, transform, _ = _open(self.confidence_path, stack)
            in_place = np.allclose(transform[:6], self.transform[:6], rtol=1e-12, atol=1e-15)
            if self._confidence.shape != self._ids.shape or not in_place:
                raise InputError(
                    f"{self.confidence_path}: is not on the grid of {path.name}. Move it away."
                )
        self._area = _polygons(within, self.crs) if within else None
        self.cell_area = self._grid.area_at(np.array(self._ids.shape[::-1]) // 2)
        self.counts, self.fingerprint = self._count()

    def leave_out_confidence(self) -> None:
        """For points that were drawn without it."""
        self._confidence = None
        self.counts, self.fingerprint = self._count()
        vars(self).pop("totals", None)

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
            x, y = self._grid.points(np.array([window.col_off, window.row_off]))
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
        return self._grid.points(cells[:, ::-1] + 0.5)

    def degrees(self, cells: np.ndarray) -> np.ndarray:
        """Likewise, as longitude and latitude."""
        return self._grid.degrees(cells[:, ::-1] + 0.5)

    def cells_at(self, degrees: np.ndarray) -> np.ndarray:
        """The inverse of `degrees`, with -1 for what is nowhere."""
        with np.errstate(invalid="ignore"):
            points = self._to_degrees.transform(degrees[:, 0], degrees[:, 1], direction="INVERSE")
            cells = np.floor(self._grid.cells(np.column_stack(points)))[:, ::-1]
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
        counts = {}
        digest = hashlib.sha256(place.encode())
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


def _confidence_beside(path: Path) -> Path:
    """In its own format. A map's GeoTIFF copy has the confidence of the ENVI map beside it."""
    own = path.with_stem(f"{path.stem}_confidence")
    return next(filter(Path.is_file, (own, own.with_suffix(".hdr"))), own)


def _open(path: Path, stack: ExitStack) -> tuple[Any, dict[int, str], Any, Any]:
    """A GeoTIFF, or the ENVI map of a rectified cube; its class names; its transform and CRS."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    place = None
    with reporting_damage(path):
        if path.suffix.lower() in geotiff.SUFFIXES:
            raster = stack.enter_context(open_self_contained(path, ["GTiff"]))
            names = geotiff.class_names(path, raster.tags() | raster.tags(1))
        elif path.suffix.lower() in (".hdr", ".img"):
            envi = open_raster(path, ReadOptions())
            raster = stack.enter_context(open_self_contained(envi.path, ["ENVI"]))
            names = envi.metadata.class_names
            record = flight_record_of(envi)
            if record and record.posed:  # its `map info` is that of a borrowed header
                place = raster.transform, None
            elif envi.metadata.georeference.transform:
                place = geotiff.place_of(envi.metadata.georeference)
        else:
            raise InputError(f"{path}: is no mosaic. Give georef's .tif first, and points second.")
    if raster.count != 1:
        raise InputError(f"{path}: has {raster.count} bands. Give the mosaic of classes.")
    names = {i: name for i, name in names.items() if i and name not in ("", "(unused)")}
    transform, crs = place or (raster.transform, raster.crs)
    return raster, names, transform, crs


def _polygons(path: Path, crs: pyproj.CRS) -> np.ndarray:
    shapes = in_system(path, read_shapes(path, ReadOptions(label_field=NO_CLASSES)), crs)
    shapes = shapes[shapely.get_dimensions(shapes) == 2]
    if not len(shapes):
        raise InputError(f"{path}: has no polygons. Give --within the outlines of some ground.")
    return shapes
