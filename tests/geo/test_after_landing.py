"""Streaming a recording again, and making a mosaic again, lose nothing and mislead nobody."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio

import edgehsi
from edgehsi.formats.outputs.flight_record import read_flight_record
from edgehsi.formats.outputs.line_log import holds_poses
from tests.geo.test_flight_record import GEOMETRY, PLOT, SAMPLES, fly
from tests.geo.test_labelling import write_shapes
from tests.support import scenes, surveys

NO_FLAGS = {"fov": (), "ground": ()}


def write_flat(header, level, lines=2, extra=""):
    values = np.full((lines, SAMPLES, scenes.BANDS), level, "u2")
    return scenes.write_envi(header, values, wavelengths=scenes.WAVELENGTHS, extra=extra)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def flown_once(bundle, tmp_path_factory):
    """A leg with a dark and a white, and then one with neither."""
    folder = tmp_path_factory.mktemp("flown")
    references = write_flat(folder / "dark.hdr", 1), write_flat(folder / "white.hdr", 5000)
    correction = edgehsi.Correction(*references)
    keys = {"max_novelty": 1e9, "flip": True, **GEOMETRY}
    flown = fly(bundle, folder, "leg_001", correction=correction, **keys).flown
    fly(bundle, folder, "leg_002", **keys)
    return folder.rename(folder.with_name("no longer where it was flown")), flown


@pytest.fixture
def leg(flown_once, tmp_path, bundle):
    folder = shutil.copytree(flown_once[0], tmp_path / "desk/copy")
    raw = folder / "raw/leg_001.hdr"
    return SimpleNamespace(
        folder=folder,
        flown=flown_once[1],
        map=folder / "maps/leg_001.hdr",
        log=folder / "maps/leg_001.csv",
        raw=raw,
        again=folder / "maps/again.hdr",
        stream=("stream", bundle, raw, "--max-novelty", 1e9, "--out"),
    )


def test_a_recording_never_replaces_poses(leg, cli, bundle):
    before = contents(leg.folder)
    rehearsal = ("--force", "--rate", 1000, "--mavlink", "udpin:127.0.0.1:0")
    for flags in ((), ("--force",), rehearsal):
        said = cli.refuses(*leg.stream, leg.map, *flags)
        assert "flight's poses" in said and "--force" not in said
    with pytest.raises(edgehsi.InputError, match="flight's poses"):
        edgehsi.Flight(bundle, header=leg.raw, out=leg.map, force=True).__enter__()
    assert contents(leg.folder) == before
    surveys.write_log(leg.map, leg.flown, poses=np.full((48, 6), np.nan))
    cli(*leg.stream, leg.map, "--force")


def test_one_pose_is_enough_to_keep_and_a_torn_row_is_none(leg):
    poses = leg.flown.poses()
    poses[:-1] = np.nan
    surveys.write_log(leg.map, leg.flown, poses=poses)
    assert holds_poses(leg.log)
    leg.log.write_text(leg.log.read_text().rpartition("\n47,")[0] + "\n47,47")
    assert not holds_poses(leg.log)


def test_a_second_map_lies_where_the_first_did(leg, cli, georef):
    first = georef(leg.map, **NO_FLAGS)
    covered = surveys.read_mosaic(georef.out)
    cli(*leg.stream, leg.again)
    assert read_flight_record(leg.again).geometry == read_flight_record(leg.map).geometry
    shutil.copy(leg.map.with_suffix(".img"), leg.again.with_suffix(".img"))
    assert georef(leg.again, **NO_FLAGS)["lines_placed"] == first["lines_placed"] == 48
    assert "leg_001.csv" in cli.err
    np.testing.assert_array_equal(surveys.read_mosaic(georef.out), covered)
    georef(leg.map, leg.again)
    assert "of the same lines" in cli.err

    surveys.write_log(leg.map, leg.flown, flags={20: "dropped"})  # and yet it was recorded
    assert georef(leg.again)["lines_placed"] == 48
    leg.log.unlink()
    assert "first map's line log" in georef(leg.again, refused=True) and "leg_001.csv" in cli.err


def test_a_profile_with_a_lens_has_its_own_geometry(leg, cli):
    profile = leg.folder / "flight.yaml"
    for keys, expected, warned in [
        ("ground: 7", (36.5, True, 7), False),
        ("fov: 30", (30, False, None), True),
        ("{fov: 30, flip: true, ground: 7, boresight: [1, 0, 0]}", (30, True, 7), False),
    ]:
        profile.write_text(keys)
        cli(*leg.stream, leg.again, "--config", profile, "--force")
        geometry = read_flight_record(leg.again).geometry
        assert (geometry.fov, geometry.flip, geometry.ground) == expected
        assert ("geometry_unlike_flight" in cli.alarms) == warned


def test_other_references_than_the_flights_are_warned_of(leg, cli):
    def is_warned(dark, white, *flags):
        cli(*leg.stream, leg.again, "--force", "--dark", dark, "--white", white, *flags)
        return "references_unlike_flight" in cli.alarms

    dark = leg.folder / "dark.hdr"
    white = leg.folder / "white.hdr"
    renamed = write_flat(leg.folder / "panel.hdr", 5000)
    assert not is_warned(dark, renamed)
    assert is_warned(2, white) and "'dark' was" in cli.err
    assert is_warned(dark, write_flat(white, 3500)) and "'white' was" in cli.err


@pytest.mark.parametrize("key", ["exposure ms", "gain"])
def test_files_of_several_settings_are_not_recorded_as_one(bundle, cli, tmp_path, key):
    (tmp_path / "parts").mkdir()
    for number in (1, 2):
        write_flat(tmp_path / f"parts/r_{number}.hdr", 900, extra=f"{key} = {2 * number}")
    files = ("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr")
    said = cli.refuses("stream", bundle, tmp_path / "parts", "--rate", 1000, *files)
    assert "changes at r_2." in said and not list(tmp_path.glob("*.hdr"))


@pytest.mark.parametrize("name", ["novelty", "confidence"])
def test_a_file_that_is_missing_beside_a_map_is_warned_of(leg, cli, georef, name):
    georef(leg.map)
    assert "beside it" not in cli.err
    leg.map.with_stem(f"leg_001_{name}").unlink()
    georef(leg.map)
    assert f"has no leg_001_{name}.hdr" in cli.err


def test_a_detectors_map_lacks_nothing_and_its_mosaic_leaves_no_layer(leg, cli, georef, tmp_path):
    cli("detector", leg.raw, "--out", tmp_path / "detector")
    cli("stream", tmp_path / "detector", leg.raw, "--out", leg.again)
    done = georef(leg.again, "--bands", 800)
    assert "beside it" not in cli.err
    assert all(Path(done[layer]).exists() for layer in ("colour", "bands", "score"))
    georef(leg.map)
    assert {path.name for path in tmp_path.glob("mosaic_*")} == {"mosaic_confidence.tif"}


def test_the_untagged_colour_of_an_older_mosaic_goes_and_a_users_file_stays(leg, georef, tmp_path):
    colour = georef(leg.map, "--recording", leg.raw)["colour"]
    with rasterio.open(colour) as file:
        profile = file.profile
    with rasterio.open(colour, "w", **profile):
        pass
    own = surveys.write_dem(tmp_path / "mosaic_bands.tif", surveys.flat, reach=2)
    georef(leg.map)
    assert own.exists() and not Path(colour).exists()


def test_counts_are_not_averaged_with_reflectance(leg, georef):
    command = (leg.map.parent, "--bands", 800)
    said = georef(*command, refused=True)
    assert "counts" in said and "reflectance" in said and not georef.out.exists()
    references = ("--dark", leg.folder / "dark.hdr", "--white", leg.folder / "white.hdr")
    assert np.nanmax(scenes.read_gdal(Path(georef(*command, *references)["bands"]))) < 1


@pytest.mark.parametrize("name", ["m.tif", "m_confidence.tif", "m_bands.tif", "m.png"])
def test_force_replaces_only_a_mosaic(leg, cli, tmp_path, name):
    surveys.write_dem(tmp_path / name, surveys.flat, reach=2)
    before = contents(tmp_path)
    command = ("georef", leg.map, "--bands", 800, "--out", tmp_path / "m.tif")
    for flags in ((), ("--force",)):
        assert "not replaced even with --force" in cli.refuses(*command, *flags)
    assert contents(tmp_path) == before


def test_force_spares_a_maps_geotiff_and_another_mosaics_layer(leg, cli, georef):
    cli(*leg.stream, copy := leg.folder / "copy.tif")
    for out in (copy, georef(leg.map)["confidence"]):
        assert "even with --force" in cli.refuses("georef", leg.map, "--out", out, "--force")


def test_label_takes_one_leg_and_spares_the_others(leg, cli, tmp_path):
    plots = write_shapes(tmp_path / "plots.geojson", [("Plot", PLOT)])
    nav = ("--nav", surveys.write_nav(tmp_path / "nav.csv", leg.flown))
    out = ("--out", tmp_path / "labels.hdr")
    for count in range(3):
        assert "one at a time" in cli.refuses("label", leg.raw.parent, plots, *nav * count, *out)
    for other in (leg.raw.with_stem("leg_002"), leg.map.with_stem("leg_002")):
        said = cli.refuses("label", leg.raw, plots, "--out", other, "--force")
        assert "even with --force" in said

    (parts := tmp_path / "parts").mkdir()  # another recorder's files are one flight
    for number in (1, 2):
        write_flat(parts / f"r_{number}.hdr", 900, lines=48)
    assert "one table that numbers all" in cli.refuses("label", parts, plots, *nav, *out)
    assert "one --nav for all its 96" in cli.refuses("label", parts, plots, *nav * 2, *out)
