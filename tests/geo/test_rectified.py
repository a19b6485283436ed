"""A cube that is on a map grid already. GDAL and PROJ say where each of its pixels lies."""

import json
import shutil
import sys

import cv2
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
from rasterio.warp import reproject

import edgehsi
from edgehsi.geo import grid
from tests.geo.test_labelling import PLOTS, write_shapes
from tests.support import scenes, surveys

COS = np.cos(0.5)
SIN = np.sin(0.5)
GRIDS = {
    "north-up": (32633, (2, 0, 5e5, 0, -2, 58e5)),
    "south-up": (32633, (2, 0, 5e5, 0, 2, 58e5)),
    "rotated": (32633, (2 * COS, 2 * SIN, 5e5, 2 * SIN, -2 * COS, 58e5)),
    "oblong, mirrored and rotated": (32633, (2 * COS, -3 * SIN, 5e5, 2 * SIN, 3 * COS, 58e5)),
    "geographic": (4326, (2e-5, 0, 15, 0, -2e-5, 52)),
    "survey feet": (2229, (5, 0, 6.4e6, 0, -5, 1.8e6)),
}
NONE = {"fov": (), "ground": ()}


def write_tiff(path, array, crs, transform):
    lines, samples, bands = (array := np.atleast_3d(array)).shape
    place = f"EPSG:{crs}", rasterio.Affine(*transform)
    with rasterio.open(path, "w", "GTiff", samples, lines, bands, *place, array.dtype) as file:
        file.write(array.transpose(2, 0, 1))
    return path


def degrees(file, rows, columns, offset="center"):
    to_degrees = pyproj.Transformer.from_crs(file.crs, 4326, always_xy=True)
    return to_degrees.transform(*map(np.array, file.xy(rows, columns, offset=offset)))


@pytest.mark.parametrize("name", GRIDS)
def test_finds_areas_polygons_and_check_points_use_its_grid(
    name, scene, bundle, georef, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(grid, "TILE", 32)
    cube = write_tiff(tmp_path / "ortho.tif", scene.array, *GRIDS[name])
    header = tmp_path / "map.hdr"
    flown = edgehsi.Flight(bundle, cube, out=tmp_path / "map.tif", watch="Water").run()
    labels = scenes.read_map(header)
    with rasterio.open(cube) as file:
        corners = degrees(file, [0, 0, 48, 48], [0, 40, 40, 0], "ul")
        a_pixel = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*corners)[0]) / labels.size
        centres = np.reshape(degrees(file, *np.indices(labels.shape).reshape(2, -1)), (2, 48, 40))
        place = file.transform, file.crs

    features = json.loads(flown.finds_file.read_text())["features"]
    count, patches = cv2.connectedComponents((labels == 10).view("u1"))
    expected = [
        centres[:, patches == n].mean(1) for n in range(1, count) if (patches == n).sum() > 3
    ]
    found = sorted(each["geometry"]["coordinates"] for each in features)
    np.testing.assert_allclose(found, sorted(map(list, expected)), rtol=0, atol=2e-7)

    done = georef(header, "--vectors", vectors := tmp_path / "patches.geojson", **NONE)
    with rasterio.open(georef.out) as file:
        assert file.transform.almost_equals(place[0], 1e-9) and file.crs == place[1]
        np.testing.assert_array_equal(file.read(1), labels)
    areas = {c["id"]: c["area_m2"] for c in done["cover"]}
    assert areas == pytest.approx({i: (labels == i).sum() * a_pixel for i in areas}, rel=1e-4)
    _, _, outlines, (class_ids, *_) = pyogrio.raw.read(vectors)
    pairs = zip(shapely.from_wkb(outlines), class_ids, strict=True)
    np.testing.assert_array_equal(
        sum(i * shapely.contains_xy(o, *centres) for o, i in pairs), labels
    )

    draws = []
    for mosaic in (georef.out, header, tmp_path / "map.tif"):
        out = tmp_path / f"{mosaic.name}.geojson"
        drawn = cli.json("assess", mosaic, "--draw", 30, "--seed", 1, "--out", out)
        assert max(each["highest_confidence"] for each in drawn["strata"]) > 0.5
        assert drawn["area_m2"] == pytest.approx((labels > 0).sum() * a_pixel, rel=1e-4)
        draws.append(shapely.get_coordinates(shapely.from_wkb(pyogrio.raw.read(out)[2])))
    for points in draws:
        assert abs(points[:, None] - centres.reshape(2, -1).T).max(2).min(1).max() < 2e-8


def test_points_that_were_drawn_without_the_confidence_still_count(scene, bundle, cli, tmp_path):
    cube = write_tiff(tmp_path / "ortho.tif", scene.array, *GRIDS["north-up"])
    edgehsi.Flight(bundle, cube, out=tmp_path / "map.tif").run()
    alone = shutil.copy(tmp_path / "map.tif", tmp_path / "alone.tif")
    cli("assess", alone, "--draw", 30, "--out", points := tmp_path / "points.geojson")
    layer = json.loads(points.read_text())
    for feature in layer["features"]:
        feature["properties"]["truth"] = "Water"
    points.write_text(json.dumps(layer))
    assert cli.json("assess", tmp_path / "map.tif", points) == cli.json("assess", alone, points)


@pytest.mark.parametrize("flags", [(), ("--resolution", 0.7), ("--crs", "EPSG:4326")])
def test_maps_on_other_grids_are_resampled_as_gdal_does(georef, tmp_path, monkeypatch, flags):
    monkeypatch.setattr(grid, "TILE", 128)
    monkeypatch.setattr("edgehsi.geo.rectified._STRIP_PIXELS", 500)
    monkeypatch.setattr("edgehsi.geo.rectified._BLOCK_CELLS", 50)
    ids = np.random.default_rng(0).integers(1, 9, (48, 40)).astype("u1")
    maps = [
        write_tiff(tmp_path / "a.tif", ids, *GRIDS["rotated"]),
        write_tiff(tmp_path / "b.tif", ids, 4326, (2e-5, 0, 15.002, 0, -2e-5, 52.3505)),
    ]
    georef(*maps, *flags, **NONE)
    with rasterio.open(georef.out) as mosaic:
        expected = np.zeros(mosaic.shape, "u1")
        place = {"dst_transform": mosaic.transform, "dst_crs": mosaic.crs}
        for path in maps:
            with rasterio.open(path) as file:
                reproject(rasterio.band(file, 1), expected, init_dest_nodata=False, **place)
        assert (mosaic.read(1) != expected).sum() < 0.002 * np.count_nonzero(expected)


def test_poses_are_refused_for_it(scene, georef, cli, tmp_path):
    ortho = scenes.write_envi(tmp_path / "ortho.hdr", scene.truth, extra=scenes.MAP_INFO)
    nav = ("--nav", surveys.write_nav(tmp_path / "nav.csv", surveys.leg(48)))
    assert "Leave out --nav" in georef(ortho, *nav, refused=True) and not georef.out.exists()
    plots = write_shapes(tmp_path / "plots.geojson", PLOTS.items())
    for flags in (nav, ()):
        assert "as it is" in cli.refuses("label", ortho, plots, *flags, "--out", tmp_path / "l.hdr")
    raw = scenes.write_envi(tmp_path / "raw.hdr", scene.truth)
    assert "each kind" in georef(ortho, raw, refused=True)
    assert georef(ortho)["resolution_m"] == 2 and "Not using fov" in cli.err


def test_a_grid_that_is_borrowed_or_arbitrary_gives_way_to_poses(georef, cli, tmp_path):
    flown = surveys.leg(100)
    for extra in (scenes.MAP_INFO, "map info = {Arbitrary, 1, 1, 0, 0, 1, 1}"):
        header = scenes.write_envi(tmp_path / "map.hdr", flown.labels(), extra=extra)
        surveys.write_log(header, flown)
        georef(header)
        assert surveys.share_right(georef.out) > 0.98
    header.with_suffix(".csv").unlink()
    georef(header, "--nav", surveys.write_nav(tmp_path / "nav.csv", flown))
    assert "no known coordinate system" in cli.err


def test_without_the_geo_extra_a_flight_goes_on_and_says_why(
    scene, bundle, cli, tmp_path, monkeypatch
):
    cube = scenes.write_envi(tmp_path / "ortho.hdr", scene.array, extra=scenes.MAP_INFO)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    finds = cli.json("stream", bundle, cube, "--watch", "Water", "--out", tmp_path / "map.hdr")[
        "finds"
    ]
    assert finds and finds[0]["latitude"] is None and "'.[geo]'" in cli.err
