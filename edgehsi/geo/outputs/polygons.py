"""Patches of one class, or of unknown ground, as polygons."""

import warnings
from array import array
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

import cv2
import numpy as np
import pyogrio.raw
import pyproj
import shapely
from rasterio import Affine, features

from edgehsi.errors import InputError
from edgehsi.formats.classes import ClassInfo
from edgehsi.geo.grid import Grid, MosaicTile
from edgehsi.geo.line_maps import UNKNOWN

DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG"}

_MAX_PATCHES = 500_000  # all are held in memory until they are written
# `outline` is in the grid's cells, and `confidence` is summed over those that have one.
_PATCH = np.dtype(
    [("outline", object), ("id", "i4"), ("cells", "f8"), ("scored", "f8"), ("confidence", "f8")]
)


class PolygonWriter:
    """Collects connected cells of one class, tile by tile, and writes them as polygons."""

    def __init__(self, path: Path, grid: Grid, min_area: float) -> None:
        self._path, self._grid, self._least = path, grid, min_area / grid.cell_area * (1 - 1e-9)
        self._whole, self._cut = [np.zeros(0, _PATCH)], [np.zeros(0, _PATCH)]

    def add(self, filled: MosaicTile) -> None:
        """Cells that share a side are one patch. `write` joins those that tiles cut."""
        numbers, ids = _numbered(filled.ids)
        found = np.zeros(len(ids), _PATCH)
        found["id"], found["cells"] = ids, np.bincount(numbers.ravel(), minlength=len(ids))
        found["confidence"] = np.bincount(numbers.ravel(), filled.confidence.ravel(), len(ids))
        found["scored"] = np.bincount(numbers.ravel(), filled.confidence.ravel() > 0, len(ids))
        cut = np.zeros(len(ids), bool)
        cut[numbers[[0, -1]]] = cut[numbers[:, [0, -1]]] = True
        wanted = (cut | (found["cells"] >= self._least)) & (ids > 0)
        if sum(map(len, self._whole)) + wanted.sum() > _MAX_PATCHES:
            raise InputError(
                f"{self._path}: would hold over {_MAX_PATCHES:,} patches. Raise --min-area."
            )
        place = Affine.translation(filled.tile.col_off, filled.tile.row_off)
        corners, rings, outlines, owners = array("d"), [0], [0], []
        for outline, number in features.shapes(numbers, wanted[numbers], transform=place):
            for ring in outline["coordinates"]:  # as flat arrays, which shapely takes all at once
                corners.extend(chain.from_iterable(ring))
                rings.append(len(corners) // 2)
            outlines.append(len(rings) - 1)
            owners.append(int(number))
        if owners:
            offsets = np.array(rings), np.array(outlines)
            found["outline"][owners] = shapely.from_ragged_array(
                shapely.GeometryType.POLYGON, np.reshape(corners, (-1, 2)), offsets
            )
        self._whole.append(found[wanted & ~cut])
        self._cut.append(found[wanted & cut])

    def write(self, path: Path, classes: Sequence[ClassInfo]) -> int:
        """Write the patches to `path`, the largest first, and say how many there are."""
        cut = np.concatenate(self._cut)
        joined = [_joined(cut[cut["id"] == each]) for each in np.unique(cut["id"])]
        found = np.concatenate([*self._whole, *joined])
        found = found[found["cells"] >= self._least]
        found = found[(-found["cells"]).argsort(kind="stable")]
        names, grid = {c.id: c.name for c in classes} | {UNKNOWN: "Unknown"}, self._grid
        scored = np.where(found["scored"], found["scored"], np.nan)
        fields = {
            "class_id": found["id"] % UNKNOWN,
            "class": np.array([names[each] for each in found["id"]], object),
            "area_m2": (found["cells"] * grid.cell_area).round(4),
            "confidence": (found["confidence"] / scored).round(3),
        }
        place, driver = grid.transform(), DRIVERS[self._path.suffix.lower()]
        outlines = shapely.transform(
            found["outline"], lambda cells: cells * (place.a, place.e) + (place.c, place.f)
        )
        write_layer(path, driver, "patches", "Polygon", outlines, fields, grid.projection.crs)
        return len(found)


def write_layer(
    path: Path,
    driver: str,
    name: str,
    kind: str,
    shapes: np.ndarray,
    fields: Mapping[str, np.ndarray],
    crs: pyproj.CRS,
) -> None:
    """Write shapes of one kind, such as Point, with their attributes."""
    # RFC 7946 has GeoJSON in degrees, and eight decimals of those are a millimetre.
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": "8"} if driver == "GeoJSON" else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a scratch file's extension
        pyogrio.raw.write(
            str(path),
            shapely.to_wkb(shapes),
            list(fields.values()),
            list(fields),
            layer=name,
            driver=driver,
            geometry_type=kind,
            crs=crs.to_wkt(),
            layer_options=options,
        )


def _numbered(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's patch, from 1; and the id of each patch."""
    numbers, owners = np.zeros(ids.shape, np.int32), [0]
    for each in np.flatnonzero(np.bincount(ids.ravel())[1:]) + 1:
        own = ids == each
        count, found = cv2.connectedComponents(own.view(np.uint8), connectivity=4)
        np.add(found, len(owners) - 1, out=numbers, where=own)
        owners += [int(each)] * (count - 1)
    return numbers, np.array(owners)


def _joined(parts: np.ndarray) -> np.ndarray:
    """The patches that parts of one class make up.

    A hole lies within one tile. So the holes are set aside, which makes the union far quicker.
    """
    shells = shapely.polygons(shapely.get_exterior_ring(parts["outline"]))
    outlines = shapely.get_parts(shapely.union_all(shells))
    whole, part = shapely.STRtree(shapely.point_on_surface(shells)).query(outlines, "contains")
    holes, of_part = shapely.get_rings(parts["outline"][part], return_index=True)
    inner = np.diff(of_part, prepend=-1) == 0
    rings, owners = shapely.get_rings(outlines, return_index=True)
    rings, owners = np.append(rings, holes[inner]), np.append(owners, whole[of_part[inner]])
    order = owners.argsort(kind="stable")
    outlines = shapely.polygons(rings[order], indices=owners[order])
    result = np.zeros(len(outlines), _PATCH)
    result["outline"], result["id"] = outlines, parts["id"][0]
    for name in ("cells", "scored", "confidence"):
        result[name] = np.bincount(whole, parts[name][part], len(outlines))
    return result
