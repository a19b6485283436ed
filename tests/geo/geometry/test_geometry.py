import csv
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.geo.geometry.projection import MapProjection, utm_zone
from edgehsi.geo.geometry.terrain import Dem, FlatGround
from edgehsi.geo.navigation.instruments import read_hyspex, read_lcf
from edgehsi.geo.navigation.poses import LinePoses
from edgehsi.geo.settings import GeorefSettings
from tests.support import surveys


def points(poses, camera, ground, crs):
    rays = camera.rays(poses, np.arange(camera.samples) + 0.5)
    return rays.points(ground.depths(rays), MapProjection(crs).frames(poses.position))


def poses_of(flown):
    return LinePoses(*np.hsplit(flown.poses(), 2), np.ones(len(flown.times), bool))


@pytest.mark.parametrize(
    ("table", "samples_across", "fov", "height", "crs"),
    [("Juvika_12", 900, 36.5, 0, "EPSG:32633"), ("example", 1800, 17, 330.7, "EPSG:32616")],
)
def test_ground_points_agree_with_orthority(
    samples, tmp_path, table, samples_across, fov, height, crs
):
    folder = samples / "navigation"
    if table == "example":
        poses = read_hyspex(folder / "example_gps.txt", 0)
    else:  # a line at each row's time
        lcf = folder / "Juvika_June2022_Pika_L_12.lcf"
        np.savetxt(tmp_path / "x.times", np.loadtxt(lcf)[:, 0])
        poses = read_lcf(lcf, tmp_path / "x.times", 0)
    rows = list(csv.reader((folder / f"{table}_ground_points.csv").read_text().splitlines()[2:]))
    line, sample, *wanted = np.array(rows, float).T
    assert utm_zone(*poses.position[0, :2]) == crs
    found = points(
        poses[line.astype(int)],
        CameraModel(samples_across, GeorefSettings(fov)),
        FlatGround(height),
        crs,
    )
    errors = np.hypot(*(found[np.arange(len(line)), sample.astype(int)].T - wanted))
    assert len(errors) > 100 and errors.max() < 0.02


@pytest.fixture(scope="module")
def dems(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dems")
    return [
        Dem(surveys.write_dem(folder / "a.tif", surveys.slope)),
        Dem(surveys.write_dem(folder / "b.tif", surveys.slope, "EPSG:4326", 1e-5, 200)),
    ]


def up_to(most):
    """ONNX Runtime may have told this thread to flush subnormal numbers."""
    return st.floats(-most, most, allow_subnormal=False)


def triples(most):
    return st.tuples(*[up_to(most)] * 3)


@settings(max_examples=30)
@given(
    heading=up_to(180),
    boresight=triples(8),
    lever_arm=triples(2),
    flip=st.booleans(),
    dem=st.sampled_from([None, 0, 1]),
    crs=st.sampled_from(["EPSG:32633", "EPSG:32635", "EPSG:3857", "EPSG:4326"]),
)
def test_rays_meet_the_ground_where_a_plain_tracer_has_them(
    dems, heading, boresight, lever_arm, flip, dem, crs
):
    flown, mount = (
        surveys.leg(40, heading, sway=3),
        {"boresight": boresight, "lever_arm": lever_arm},
    )
    wanted = np.array(
        flown.ground(50, height=surveys.flat if dem is None else surveys.slope, **mount)
    )
    camera = CameraModel(50, GeorefSettings(36.5, flip=flip, **mount))
    found = points(poses_of(flown), camera, FlatGround(0) if dem is None else dems[dem], crs)
    found = surveys.local(crs, *found[:, :: -1 if flip else 1].transpose(2, 0, 1))
    np.testing.assert_allclose(found, wanted, atol=0.01)


def test_a_wall_hides_the_ground_behind_it(tmp_path):
    dem = surveys.write_dem(tmp_path / "d.tif", lambda east, _: 20.0 * (abs(east - 7) < 2))
    poses = poses_of(surveys.leg(3, heading=0, sway=0))
    found = points(poses, CameraModel(200, GeorefSettings(36.5)), Dem(dem), "EPSG:32633")
    east = surveys.local("EPSG:32633", *found[0].T)[0]
    assert east.min() < -13 and east.max() < 7


def test_a_table_of_view_angles(samples, tmp_path):
    poses, folder = poses_of(surveys.leg(2, heading=0, sway=0)), samples / "navigation"

    def across(settings, count=384):
        found = points(poses, CameraModel(count, settings), FlatGround(0), "EPSG:32633")
        return surveys.local("EPSG:32633", *found[0].T)[0]

    plain, turned = (
        across(GeorefSettings(view_angles=folder / f"sensormodel_SWIR_{name}.txt"))
        for name in ("sn3107_FOVexp", "384_sn3107_FOVexp_180deg_rotated")
    )
    assert plain[0] == pytest.approx(-40 * np.tan(0.26689028), abs=2e-3)
    np.testing.assert_allclose(turned, -plain, atol=2e-3)
    angles = np.degrees(np.arctan(np.tan(np.radians(10)) * (np.arange(100) / 50 - 0.99)))
    table = surveys.write_csv(tmp_path / "angles.csv", "across_deg", angles)
    np.testing.assert_allclose(
        across(GeorefSettings(view_angles=table), 100), across(GeorefSettings(20), 100)
    )


def test_the_camera_model_needs_only_the_base_install():
    absent = "sys.modules.update(dict.fromkeys(['pyproj', 'rasterio', 'shapely', 'pymavlink']))"
    program = f"import sys; {absent}; import edgehsi.geo.geometry.camera"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(("fov", "warned"), [(0.52, True), (5, False)])
def test_a_field_of_view_in_radians_is_noticed(caplog, fov, warned):
    CameraModel(10, GeorefSettings(fov=fov))
    assert ("If that is in radians, give 29.8" in caplog.text) == warned
