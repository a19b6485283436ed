"""What a map says of its flight, and what `georef` and `label` make of it."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import shapely
import spectral
from hypothesis import given, settings
from hypothesis import strategies as st

import edgehsi
from edgehsi.formats.outputs import flight_record as stored
from tests.geo.test_labelling import overlap, truth_of, write_shapes
from tests.support import scenes, surveys

SAMPLES = 40
GEOMETRY = {"fov": 36.5, "boresight": (4.0, 0.0, 0.0), "ground": 0}
PLOT = shapely.box(-6, -6, 6, 6)


def fly(bundle, folder, name="leg_001", aside=0, **keys):
    """Pushes a leg's lines, into maps/ and raw/. It is then given true poses and classes."""
    flown = surveys.leg(48, aside=aside, step=0.6, sway=0.3)
    kinds = surveys.kind_at(*flown.ground(SAMPLES, boresight=keys.get("boresight", (0, 0, 0))))
    noise = np.random.default_rng(aside).normal(0, 150, (*kinds.shape, scenes.BANDS))
    cube = (scenes.signatures()[kinds] + noise).astype("u2")
    folder.mkdir(exist_ok=True)
    camera = scenes.write_envi(folder / "camera.hdr", cube[:1], wavelengths=scenes.WAVELENGTHS)
    out = folder / f"maps/{name}.hdr"
    raw = folder / f"raw/{name}.hdr"
    with edgehsi.Flight(bundle, header=camera, out=out, record=raw, **keys) as flight:
        flight.push(cube, wait=True)
    surveys.write_log(out, flown)
    truth = np.take(scenes.IDS, kinds) * (scenes.read_map(out) > 0)
    truth.astype("u1").tofile(out.with_suffix(".img"))
    return SimpleNamespace(map=out, raw=raw, flown=flown, summary=flight.summary)


def forget(*headers):
    """Make them as an older release wrote them."""
    for header in headers:
        header.write_text(re.sub(r"edgehsi flight .*\n", "", header.read_text()))


@pytest.fixture(scope="module")
def flown_once(bundle, tmp_path_factory):
    """Two legs of one length, a kilometre apart. Each refuses more than the default would."""
    folder = tmp_path_factory.mktemp("flown")
    legs = [
        fly(bundle, folder, "leg_001", 0, max_novelty=0.22, **GEOMETRY),
        fly(bundle, folder, "leg_002", 1000, max_novelty=0.25, **GEOMETRY),
    ]
    return folder, legs


@pytest.fixture
def legs(flown_once, tmp_path):
    """A copy, so every test is also of files that were moved together."""
    folder, legs = flown_once
    copy = shutil.copytree(folder, tmp_path / "copy")
    moved = [
        {k: copy / getattr(leg, k).relative_to(folder) for k in ("map", "raw")} for leg in legs
    ]
    return [SimpleNamespace(**vars(leg) | paths) for leg, paths in zip(legs, moved, strict=True)]


@pytest.fixture
def label(cli, tmp_path):
    plots = write_shapes(tmp_path / "plots.geojson", [("Plot", PLOT)])

    def run(cube, *flags, refused=False):
        command = ("label", cube, plots, "--out", run.out, "--force", *flags)
        return cli.refuses(*command) if refused else cli.json(*command)

    run.out = tmp_path / "labels.hdr"
    return run


def unknown_share(legs):
    return np.mean([leg.summary.totals.unknown_pixels / (48 * SAMPLES) for leg in legs])


def test_each_leg_is_placed_by_its_own_threshold_and_geometry(legs, tmp_path):
    assert unknown_share(legs[:1]) > unknown_share(legs[1:]) + 0.1
    maps = [leg.map for leg in legs]
    done = edgehsi.georef(maps, out=tmp_path / "mosaic.tif", resolution=0.5)
    assert done.area_m2 == pytest.approx(2 * 48 * 0.6 * 26.6, rel=0.02)
    assert done.unknown_area_m2 / done.area_m2 == pytest.approx(unknown_share(legs), abs=0.02)
    assert surveys.share_right(done.mosaic) > 0.9


def test_an_older_map_says_what_it_assumed_and_loses_no_area(legs, georef, cli):
    now = georef(legs[0].map)
    forget(legs[0].map)
    assert "give --fov" in georef(legs[0].map, fov=(), refused=True)
    then = georef(legs[0].map, "--boresight", "4,0,0")
    assert re.search(r"no record of its flight.*above 0\.2[12]", cli.err)
    assert (then["area_m2"], then["unknown_area_m2"]) == (now["area_m2"], now["unknown_area_m2"])


@pytest.mark.parametrize("limit", [1.0, float("inf")])
def test_a_pixel_that_is_only_unsure_is_not_unknown(bundle, georef, cli, tmp_path, limit):
    leg = fly(bundle, tmp_path, max_novelty=limit, min_confidence=0.99, **GEOMETRY)
    assert (scenes.read_map(leg.map) == 0).mean() > unknown_share([leg]) + 0.05
    now = georef(leg.map)
    assert now["unknown_area_m2"] == pytest.approx(unknown_share([leg]) * 766, abs=5)
    forget(leg.map)
    then = georef(leg.map, "--boresight", "4,0,0")
    assert then["unknown_area_m2"] == pytest.approx(now["unknown_area_m2"], abs=5)
    assert "no record of its flight" in cli.err


def test_flags_and_files_override_the_record_and_say_so(legs, georef, cli, tmp_path):
    georef(legs[0].map)
    assert "differs" not in cli.err and "taking its flight's boresight 4,0,0" in cli.err
    (config := tmp_path / "camera.yaml").write_text("boresight: [0, 0, 0]")
    for flags in (("--boresight", "0,0,0"), ("--config", config)):
        georef(legs[0].map, *flags)
        assert "'boresight' was 4,0,0. Taking 0,0,0" in cli.err
        assert surveys.share_right(georef.out) < 0.8
    dem = surveys.write_dem(tmp_path / "dem.tif", surveys.flat)
    georef(legs[0].map, ground=("--dem", dem), fov=())
    assert surveys.share_right(georef.out) > 0.9


def test_a_flight_profile_is_taken_as_a_config_file(legs, georef, label, tmp_path):
    forget(legs[0].map, legs[0].raw)
    profile = tmp_path / "flight.yaml"
    profile.write_text("bundle: b\nmax-novelty: 0.3\nfov: 36.5\nboresight: [4, 0, 0]\nwatch: 3\n")
    georef(legs[0].map, "--config", profile, fov=())
    assert surveys.share_right(georef.out) > 0.9
    assert label(legs[0].raw, "--config", profile)["pixels"]
    profile.write_text("bundle: b\nmax_trun: 3")
    assert "Did you mean 'max_turn'" in georef(legs[0].map, "--config", profile, refused=True)


def test_view_angles_and_a_flip_are_recorded(bundle, georef, cli, tmp_path):
    across = np.arctan(np.tan(np.radians(18.25)) * ((2 * np.arange(SAMPLES) + 1) / SAMPLES - 1))
    angles = surveys.write_csv(tmp_path / "angles.csv", "across_deg", -np.degrees(across))
    leg = fly(bundle, tmp_path, view_angles=angles, flip=True)
    angles = angles.rename(leg.map.with_name("lens.csv"))
    georef(leg.map, fov=())
    assert surveys.share_right(georef.out) > 0.9
    georef(leg.map, "--no-flip", fov=())
    assert surveys.share_right(georef.out) < 0.6
    angles.unlink()
    assert "give --view-angles" in georef(leg.map, fov=(), refused=True)
    georef(leg.map, "--no-flip")
    assert surveys.share_right(georef.out) > 0.9


def test_label_finds_its_own_map_under_any_name(legs, label):
    truth = truth_of([PLOT], *legs[0].flown.ground(SAMPLES, boresight=(4, 0, 0)))
    for path in list(legs[0].map.parent.iterdir()):  # the two legs' maps swap names
        path.rename(path.with_name(path.name.replace("001", "B").replace("002", "A")))
    for path in list(legs[0].map.parent.glob("leg_A*")):
        path.rename(path.with_name(path.name.replace("A", "001")))
    done = label(legs[0].raw)
    assert overlap(scenes.read_map(label.out), truth) > 0.98 and "leg_B" in done["line_log"]


@pytest.mark.parametrize("older", [False, True])
def test_label_never_takes_another_legs_poses(bundle, label, tmp_path, older):
    one = fly(bundle, tmp_path, "north", 0, **GEOMETRY)
    other = fly(bundle, tmp_path, "south", 1000, **GEOMETRY)
    if older:
        forget(one.map, one.raw, other.map, other.raw)
    for path in list(one.map.parent.glob("north*")):
        path.unlink()
    assert "has no poses" in label(one.raw, "--fov", 36.5, refused=True)
    if not older:
        for flag in ("--log", "--nav"):
            assert "same leg" in label(one.raw, flag, other.map.with_suffix(".csv"), refused=True)
        nav = surveys.write_nav(tmp_path / "nav.csv", one.flown)
        assert label(one.raw, "--nav", nav)["pixels"]  # the recording has the geometry too


def test_an_older_recording_takes_only_the_map_of_its_own_number(legs, label, cli):
    forget(*(path for leg in legs for path in (leg.map, leg.raw)))
    assert "leg_001" in label(legs[0].raw, "--fov", 36.5)["line_log"] and "no record" in cli.err
    legs[0].map.unlink()
    legs[1].raw.unlink()
    assert "has no poses" in label(legs[0].raw, "--fov", 36.5, refused=True)


def test_recordings_are_paired_by_the_record_and_not_by_order(legs, georef, cli):
    maps = [leg.map for leg in legs]
    assert "same leg" in georef(maps[0], "--recording", legs[1].raw, refused=True)
    colours = []
    for flags in (("--recording", legs[0].raw.parent), ("--bands", 600)):
        colours.append(scenes.read_gdal(Path(georef(maps[0], *flags)["colour"])))
    np.testing.assert_array_equal(*colours)
    for suffix in (".hdr", ".img"):
        for leg, name in zip(legs, "ba", strict=True):
            leg.raw.with_suffix(suffix).rename(leg.raw.with_name(name + suffix))
    assert georef(*maps, "--recording", legs[0].raw.parent, "--resolution", 2)["colour"]


def test_info_shows_it_and_a_newer_or_damaged_one_is_refused(legs, georef, cli):
    header = legs[0].map
    assert cli.json("info", header)["flight"]["geometry"]["fov"] == 36.5
    assert "max_novelty 0.22, fov 36.5, boresight 4 0 0" in cli("info", header)
    text = header.read_text()
    for old, new, said in [
        ("flight format version = 1", "flight format version = 2", "Upgrade"),
        ("fov = 36.5", "fov = wide", "damaged"),
        ("fov = 36.5", 'fov = "wide"', "damaged"),
        ("fov = 36.5", "fov = 400", "0 to 150"),
    ]:
        header.write_text(text.replace(old, new))
        assert said in georef(header, fov=(), refused=True)


@settings(max_examples=20)
@given(name=st.text(st.characters(exclude_characters="\0"), min_size=1))
def test_any_name_survives_the_header_and_other_readers_still_open_it(tmp_path_factory, name):
    name = f"/{{a = b; {name},"
    correction = stored.RecordedCorrection(64.0, stored.RecordedFile(name, "f"), bad_bands=(1, 2))
    record = stored.FlightRecord(1, name, max_novelty=0.1, correction=correction)
    extra = "".join(f"{key} = {value}\n" for key, value in record.header_fields().items())
    header = tmp_path_factory.getbasetemp() / "any.hdr"
    scenes.write_envi(header, np.ones((2, 3), "u1"), extra=extra + scenes.MAP_INFO)
    assert stored.read_flight_record(header) == record
    assert "map info" in spectral.envi.read_envi_header(header)
    with rasterio.open(header.with_suffix(".img")) as file:
        assert file.res == (2, 2)


def test_a_programs_own_kinds_of_number_are_recorded(bundle, tmp_path):
    odd = edgehsi.Correction(
        np.float32(0), bad_bands=np.arange(1), saturation=np.inf, no_data=np.nan
    )
    correction = stored.read_flight_record(fly(bundle, tmp_path, correction=odd).map).correction
    assert (correction.dark, correction.bad_bands, correction.no_data) == (0, (0,), None)
    assert correction.saturation > 1e30
