"""Polygons of a speckled map, against SciPy's labelling of the whole of it."""

import numpy as np
import pyogrio.raw
import pytest
import shapely
from scipy import ndimage

import edgehsi
from edgehsi.geo import grid
from edgehsi.geo.outputs import outlines, patches
from tests.support import scenes


def speckled(seed, share):
    rng = np.random.default_rng(seed)
    rows, columns = np.indices((90, 70))
    fields = 1 + (rows // 37 + columns // 29) % 3
    return np.where(rng.random(fields.shape) < share, rng.integers(0, 4, fields.shape), fields)


def vectors_of(ids, tmp_path, **keys):
    """The summary; and each polygon in cells, with its class and its cells."""
    header = scenes.write_envi(tmp_path / "map.hdr", ids.astype("u1"), extra=scenes.MAP_INFO)
    done = edgehsi.georef(header, out=tmp_path / "m.tif", vectors=tmp_path / "p.gpkg", **keys)
    np.testing.assert_array_equal(scenes.read_map(done.mosaic), ids)
    _, _, shapes, (class_ids, _, areas, _) = pyogrio.raw.read(done.vectors)
    shapes = shapely.transform(shapely.from_wkb(shapes), lambda xy: (xy - (5e5, 58e5)) / (2, -2))
    assert shapely.is_valid(shapes).all() and len(shapes) == done.patches
    return done, shapes, class_ids, np.rint(areas / 4.0032)


def sizes_of(ids):
    return np.concatenate([np.bincount(ndimage.label(ids == i)[0].ravel())[1:] for i in (1, 2, 3)])


@pytest.mark.parametrize(("seed", "share", "tile"), [(0, 0.1, 16), (1, 0.5, 32), (2, 1, 25)])
def test_every_patch_is_exact_while_they_fit(tmp_path, monkeypatch, seed, share, tile):
    monkeypatch.setattr(grid, "TILE", tile)
    done, shapes, _, cells = vectors_of(ids := speckled(seed, share), tmp_path)
    assert done.min_area_m2 == 0 and cells.tolist() == sorted(sizes_of(ids), reverse=True)
    np.testing.assert_array_equal(shapely.area(shapes), cells)


@pytest.mark.parametrize("limit", [{"MAX_PATCHES": 40}, {"MAX_CORNERS": 2500}])
@pytest.mark.parametrize(("seed", "share"), [(3, 0.2), (4, 0.5)])
def test_too_many_raise_the_least_area(tmp_path, monkeypatch, caplog, limit, seed, share):
    monkeypatch.setattr(grid, "TILE", 32)
    monkeypatch.setattr(patches, *next(iter(limit.items())))
    done, shapes, class_ids, cells = vectors_of(ids := speckled(seed, share), tmp_path)
    least = done.min_area_m2 / 4.0032
    assert least > 1 and f"{done.min_area_m2:g} m2 or more" in caplog.text
    assert 0 < len(shapes) <= patches.MAX_PATCHES
    assert cells.tolist() == sorted((n for n in sizes_of(ids) if n >= least), reverse=True)
    assert shapely.area(shapely.polygons(shapely.get_rings(shapes))).min() >= least
    rows, columns = np.indices(ids.shape) + 0.5
    for shape, class_id, count in zip(shapes, class_ids, cells, strict=True):
        own = ndimage.label(ids == class_id)[0][shapely.contains_xy(shape, columns, rows)]
        assert np.bincount(own)[1:].max() == count
    assert shapely.union_all(shapes).area == shapely.area(shapes).sum()


def test_a_patch_that_is_too_intricate_is_left_in_parts(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(grid, "TILE", 16)
    monkeypatch.setattr(outlines, "CORNERS_AT_ONCE", 200)
    _, shapes, _, cells = vectors_of(ids := speckled(0, 0.1), tmp_path)
    assert "too intricate" in caplog.text and len(shapes) > len(sizes_of(ids))
    assert shapely.area(shapes).sum() == cells.sum() == np.count_nonzero(ids)


def test_corners_are_counted_as_gdal_traces_them():
    numbers, ids = outlines.numbered(speckled(5, 0.4))
    corners = outlines.count_corners(numbers, len(ids))
    shapes = shapely.from_wkb(outlines.trace(numbers, corners, grid.Window(0, 0, 70, 90))[1:])
    traced = shapely.get_num_coordinates(shapes) - 1 - shapely.get_num_interior_rings(shapes)
    assert (corners[1:] <= traced).all() and traced.sum() < 1.1 * corners.sum()
