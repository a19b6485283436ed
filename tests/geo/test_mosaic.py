import json

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from edgehsi.geo import grid
from tests.support.scenes import write_envi
from tests.support.surveys import (
    Leg,
    leg,
    local,
    read_mosaic,
    share_right,
    slope,
    write_dem,
    write_log,
    write_map,
    write_nav,
)


def flight(folder, name="map", flown=None, labels=None, flags=None, **scores):
    flown = flown or leg()
    header = write_map(
        folder / f"{name}.hdr", flown.labels() if labels is None else labels, **scores
    )
    write_log(header, flown, flags)
    return header


def holes(ids):
    return (ndimage.binary_fill_holes(ids > 0) & (ids == 0)).sum()


def test_a_survey_with_real_attitude_lost_lines_and_a_slope(samples, georef, tmp_path):
    maps, seen, unseen = [], [], []
    for number, heading in ((12, 125), (13, -55)):
        real = np.loadtxt(samples / f"navigation/Juvika_June2022_Pika_L_{number}.lcf")[:2000:2]
        flown = leg(1000, heading, aside=8, step=0.06)
        flown.attitude = np.degrees(real[:, 1:4]) * (-1, 1, 1) + (0, 0, heading - 125)
        labels, ground = flown.labels(height=slope), np.dstack(flown.ground(height=slope))
        labels[400:460] = 0
        flags = dict.fromkeys(range(400, 460), "dropped") | {460: "restart"}
        maps.append(flight(tmp_path, f"leg{number}", flown, labels, flags, confidence=0.9))
        seen.append(ground[labels > 0]), unseen.append(ground[415:445].reshape(-1, 2))
    summary = georef(*maps, ground=("--dem", write_dem(tmp_path / "dem.tif", slope)))
    assert share_right(georef.out) > 0.98 and summary["agreement"] > 0.97
    assert (summary["lines_placed"], summary["lines_left_out"]["lost"]) == (1880, 120)
    ids, east, north = read_mosaic(georef.out)
    distance = KDTree(np.concatenate(seen)).query(np.dstack([east, north]), distance_upper_bound=1)[
        0
    ]
    assert distance[ids > 0].max() < 0.25 and (ids[distance < 0.03] > 0).mean() > 0.995
    assert KDTree(np.column_stack([east[ids > 0], north[ids > 0]])).query(unseen[0])[0].max() > 1
    georef(*maps)
    assert share_right(georef.out) < 0.92  # the slope matters


@pytest.mark.parametrize("seed", range(8))
def test_each_cell_has_the_pixel_over_it_and_there_are_no_holes(
    georef, tmp_path, monkeypatch, seed
):
    monkeypatch.setattr(grid, "TILE", 128)
    rng = np.random.default_rng(seed)
    flown = leg(300, 45 * seed + seed % 2 * rng.uniform(0, 45), step=rng.uniform(0.1, 0.3), sway=0)
    line, sample = np.indices((300, 60))
    labels = (1 + line % 30 + 30 * (sample % 30)).astype(np.uint16)
    header = flight(tmp_path, flown=flown, labels=labels)
    summary = georef(header, "--resolution", rng.uniform(0.07, 0.25))
    ids, east, north = read_mosaic(georef.out)
    centres = np.dstack(flown.ground(60)).reshape(-1, 2)
    nearest = KDTree(centres).query(np.dstack([east, north])[ids > 0])[1]
    assert holes(ids) == 0 and (labels.ravel()[nearest] == ids[ids > 0]).mean() > 0.98
    covered = shapely.Polygon([*centres[::60], *centres[:-61:-1][::-1], *centres[::-60]]).area
    assert summary["area_m2"] == pytest.approx(covered * 60 / 59 * 300 / 299, rel=0.01)


def test_a_turn_has_no_holes_and_can_be_left_out(georef, tmp_path):
    turned = np.radians(np.clip(np.arange(900) - 300, 0, 300) * 0.6)
    east, north = np.cumsum(0.1 * np.array([np.sin(turned), np.cos(turned)]), axis=1)
    bank = 15 * np.sin(turned)
    flown = Leg(
        np.column_stack([east, north, 40 + 0 * east]),
        np.column_stack([bank, 0 * bank, np.degrees(turned)]),
        np.arange(900) / 100,
    )
    header = flight(tmp_path, flown=flown)
    assert georef(header)["agreement"] > 0.97
    ids, *centres = read_mosaic(georef.out)
    outside = shapely.Polygon(np.dstack(flown.ground())[:, 1]) - shapely.Point(9.5, 30).buffer(12)
    assert (ids[shapely.contains_xy(outside, *centres) & (centres[1] > 1)] > 0).all()
    assert share_right(georef.out) > 0.98
    assert georef(header, "--max-bank", 10)["lines_left_out"]["bank"] == (bank > 10).sum()
    assert georef(header, "--max-turn", 30)["lines_left_out"]["turn"] == pytest.approx(300, abs=2)


def test_nothing_is_drawn_across_a_break_of_unknown_length(georef, tmp_path):
    whole, kept = leg(sway=0), np.r_[:150, 160:300]
    flown = Leg(whole.place[kept], whole.attitude[kept], whole.times[kept])
    summary = georef(flight(tmp_path, flown=flown, flags={150: "restart"}))
    assert ndimage.label(read_mosaic(georef.out)[0])[1] == 2
    assert summary["area_m2"] == pytest.approx(
        290 * 0.12 * 80 * np.tan(np.radians(18.25)), rel=0.005
    )


def test_the_more_confident_leg_wins_whatever_the_order(georef, tmp_path):
    ones = np.ones((300, 200), np.uint8)
    sure = np.where(np.arange(200) < 100, 0.9, 0.2)
    a = flight(tmp_path, "a", leg(heading=0, sway=0), ones, confidence=sure)
    b = flight(tmp_path, "b", leg(heading=180, sway=0), 3 * ones, confidence=0.5)
    for maps in ((a, b), sorted(tmp_path.glob("*.hdr"), reverse=True)):
        assert georef(*maps)["agreement"] == 0
        ids, east, north = read_mosaic(georef.out)
        confidence = read_mosaic(tmp_path / "mosaic_confidence.tif")[0]
        inner = (abs(north) < 15) & (abs(abs(east) - 6) < 5)
        np.testing.assert_array_equal(ids[inner], np.where(east < 0, 1, 3)[inner])
        np.testing.assert_allclose(confidence[inner], np.where(east < 0, 0.9, 0.5)[inner])


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [("boresight", "--boresight=2,-2,3"), ("late", "--time-offset=-0.15"), ("flipped", "--flip")],
)
def test_agreement_shows_a_wrong_mount_or_clock(georef, tmp_path, fault, remedy):
    maps = []
    for heading in (30, 210):
        flown = leg(400, heading, aside=3)
        labels = flown.labels(boresight=(2, -2, 3) if fault == "boresight" else (0, 0, 0))
        labels = {"late": np.roll(labels, 15, 0), "flipped": labels[:, ::-1]}.get(fault, labels)
        maps.append(flight(tmp_path, f"m{heading}", flown, labels))
    assert georef(*maps)["agreement"] < 0.7
    assert georef(*maps, remedy)["agreement"] > 0.97


def test_it_opens_in_gdal_as_a_cog_with_names_and_colours(georef, tmp_path, cli):
    flown, name = leg(), "=<b>Blé & co"
    legend = f"class names = {{-, {name}}}\nclass lookup = {{0, 0, 0, 9, 80, 200}}"
    header = write_envi(tmp_path / "any.hdr", flown.labels().astype("i2"), extra=legend)
    nav = ("--nav", write_nav(tmp_path / "nav.csv", flown))
    assert georef(header, *nav)["resolution_m"] == 0.13
    summary = georef(header, *nav, "--resolution", 0.03)
    with rasterio.open(georef.out) as file:
        assert (file.crs.to_epsg(), file.res, file.nodata) == (32633, (0.03, 0.03), 0)
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG" and file.overviews(1) == [2, 4]
        assert (file.colormap(1)[1], file.tags()["class_1"]) == ((9, 80, 200, 255), name)
        ids = file.read(1)
    with rasterio.open(georef.out, overview_level=1) as file:
        np.testing.assert_array_equal(file.read(1), ids[::4, ::4])
    rasterio.shutil.copy(georef.out, tmp_path / "seen.vrt", driver="VRT")
    assert "<Category>=&lt;b&gt;Blé &amp; co<" in (tmp_path / "seen.vrt").read_text()
    areas = {c["id"]: c["area_m2"] for c in summary["cover"]}
    assert areas == pytest.approx({i: (ids == i).sum() * 9e-4 for i in (1, 3, 10, 11)}, rel=1e-3)
    assert (9, 80, 200) in dict(map(reversed, Image.open(summary["picture"]).getcolors(9999)))
    assert summary["confidence"] is None and not list(tmp_path.glob(".*"))
    assert name in cli(
        "georef", header, *nav, "--fov=30", "--ground=0", "--out", tmp_path / "b.tif"
    )


@pytest.mark.parametrize("crs", ["EPSG:25833", "EPSG:4326", "EPSG:3857"])
def test_another_crs_has_the_same_ground_and_areas(georef, tmp_path, crs):
    area = georef(header := flight(tmp_path))["area_m2"]
    assert georef(header, "--crs", crs)["area_m2"] == pytest.approx(area, rel=0.005)
    assert share_right(georef.out) > 0.98


@pytest.mark.parametrize("name", ["patches.geojson", "patches.gpkg"])
def test_patches_are_the_mosaics_connected_cells(georef, tmp_path, monkeypatch, name):
    monkeypatch.setattr(grid, "TILE", 64)
    labels, novelty = leg().labels(), np.zeros((300, 200))
    labels[np.random.default_rng(1).random(labels.shape) < 0.1] = 10
    labels[100:130, 50:80], novelty[100:130, 50:80], labels[200:220, 20:40] = 0, 3, 0
    sure = np.random.default_rng(0).uniform(0.1, 1, labels.shape)
    header = flight(tmp_path, labels=labels, confidence=sure, novelty=novelty)
    summary = georef(header, "--vectors", tmp_path / name, "--min-area", 2)
    ids, east, north = read_mosaic(georef.out)
    confidence = read_mosaic(tmp_path / "mosaic_confidence.tif")[0]
    about, _, outlines, (class_ids, names, areas, scores) = pyogrio.raw.read(tmp_path / name)
    outlines = shapely.transform(
        shapely.from_wkb(outlines), lambda xy: np.column_stack(local(about["crs"], *xy.T))
    )
    assert shapely.is_valid(outlines).all() and len(outlines) == summary["patches"]
    np.testing.assert_allclose(shapely.area(outlines), areas, rtol=2e-3)
    sizes = [np.bincount(ndimage.label(ids == i)[0].ravel())[1:] * 0.13**2 for i in (1, 3, 10, 11)]
    sizes = np.concatenate(sizes)
    np.testing.assert_allclose(sorted(areas[class_ids > 0]), sorted(sizes[sizes >= 2]), rtol=2e-3)
    assert (sizes < 2).any() and areas[names == "Unknown"] == pytest.approx(
        [summary["unknown_area_m2"]]
    )
    for outline, class_id, score in zip(outlines, class_ids, scores, strict=True):
        inside = shapely.contains_xy(outline, east, north)
        assert set(ids[inside]) == {class_id}
        assert np.nan_to_num(score) == pytest.approx(confidence[inside].mean(), abs=1e-3)
    if name.endswith("json"):
        assert "crs" not in json.loads((tmp_path / name).read_text())


def test_a_config_file_and_the_flags_over_it(georef, tmp_path, cli):
    flown, config = leg(), tmp_path / "mount.yaml"
    header = flight(tmp_path, labels=flown.labels(boresight=(3, 0, 0), lever_arm=(1, 0, 0)))
    config.write_text("fov: 36.5\nboresight: [3, 0, 0]\nlever_arm: [1, 0, 0]\ndem: nowhere.tif")
    georef(header, "--config", config, fov=())
    assert share_right(georef.out) > 0.98
    assert "list of 3" in georef(header, "--boresight", "1,2", refused=True)


def test_nothing_is_destroyed(georef, tmp_path, cli):
    header = flight(tmp_path, confidence=0.5)
    dem, command = write_dem(tmp_path / "dem.tif", slope), ("georef", header, "--fov", 30)
    (tmp_path / "map.png").write_text("the quicklook")
    georef(header)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "already exists" in cli.refuses(*command, "--out", georef.out)
    assert "is an input" in cli.refuses(*command, "--dem", dem, "--out", dem, "--force")
    assert "is an input" in cli.refuses(*command, "--nav", georef.out, "--out", georef.out)
    assert "no cell" in georef(header, "--resolution", 5000, refused=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_files_that_a_power_cut_left_short(georef, tmp_path, cli):
    header = flight(tmp_path, confidence=0.5)
    write_envi(tmp_path / "map_confidence.hdr", np.ones((280, 200), "f4"))
    rows = (tmp_path / "map.csv").read_text().splitlines()
    (tmp_path / "map.csv").write_text("\n".join([*rows[:251], rows[251][:-14]]) + "\0" * 99)
    assert georef(header)["lines_placed"] == 251 and "have no pose" in cli.err
    assert share_right(georef.out) > 0.98


@pytest.mark.parametrize("lines", [slice(0, 1), slice(120, 121), slice(120, 140)])
@pytest.mark.parametrize("error", [(3, 0, 0), (0, 0.1, 0), (0, 0, 9000)])
def test_a_wild_position_is_left_out(georef, tmp_path, cli, lines, error):
    sound, poses = georef(header := flight(tmp_path)), leg().poses()
    poses[lines, :3] += error
    write_log(header, leg(), poses=poses)
    summary = georef(header)
    assert summary["lines_left_out"]["wild"] == lines.stop - lines.start
    assert f"wild position, from line {lines.start}" in cli.err
    assert summary["width"] == pytest.approx(sound["width"], abs=3)


def test_what_cannot_be_placed_is_explained(georef, tmp_path):
    header = flight(tmp_path)
    small = write_dem(tmp_path / "small.tif", slope, reach=25)
    far = leg()
    far.place[:, 0] += 3e5
    far.place[:, 1] += 3e5
    bare = write_map(tmp_path / "bare.hdr", leg().labels())
    other = write_envi(tmp_path / "other.hdr", leg().labels(), extra="class names = {-, Oats}")
    for arguments, options, words in (
        ((header,), {"ground": ("--ground", 300)}, "260.0 m above the aircraft"),
        ((header,), {"ground": ("--dem", small)}, "does not cover"),
        ((header,), {"ground": ("--dem", tmp_path / "map.csv")}, "does not say where it lies"),
        ((header,), {"fov": ()}, "give --fov"),
        ((header, flight(tmp_path, "far", far, leg().labels())), {}, "km from the middle"),
        ((header, "--resolution", 1e-4), {}, "coarser --resolution"),
        ((header, "--crs", "EPSG:4978"), {}, "not a map's coordinate system"),
        ((header, "--max-bank", 1e-9, "--max-turn", 1e-9), {}, "no line is left"),
        ((header, "--vectors", "x.kml"), {}, ".geojson or .gpkg"),
        ((header, other), {}, "class 1 is 'Oats'"),
        ((bare,), {}, "no line log"),
        ((bare, "--nav", write_nav(tmp_path / "n.csv", leg())), {"ground": ()}, "Give --ground"),
        ((write_envi(tmp_path / "c.hdr", np.ones((3, 3, 3), "u2")),), {}, "has 3 bands"),
        ((write_envi(tmp_path / "f.hdr", np.full((3, 3), 0.5, "f4")),), {}, "not class ids"),
    ):
        assert words in georef(*arguments, **options, refused=True)
    assert not georef.out.exists()
