"""The two promises, held against what each release made.

`make test` takes the files in `stored/`. `make promises` makes them again with each release's own
code, for every model, and adds the slow tests.
"""

import json
import os
import shutil

import numpy as np
import pytest

from edgehsi import open_cube
from edgehsi.runtime.backends.native import library
from tests.releases import flight, making, record
from tests.support import scenes
from tests.support.programs import read_log

REMAKING = bool(os.environ.get("EDGEHSI_REMAKE_RELEASES"))
only_when_remaking = pytest.mark.skipif(not REMAKING, reason="`make promises` runs it")


@pytest.fixture(scope="module")
def made_by(made_once):
    """Gives a folder with a run, a bundle and a map of each model, all made by a release."""
    fill = making.make if REMAKING else making.unpack

    def get(release):
        commit = making.RELEASES[release]
        return made_once(commit, lambda folder: fill(commit, folder))[0]

    return get


@pytest.fixture(params=making.RELEASES)
def released(request, made_by):
    return made_by(request.param)


@pytest.mark.parametrize("model", making.RELEASED_MODELS if REMAKING else making.STORED_MODELS)
@pytest.mark.parametrize("stored", ["bundle", pytest.param("run", marks=only_when_remaking)])
def test_what_a_release_stored_gives_the_same_map(released, model, stored, tmp_path, cli):
    old, bundle = released / model, released / model / "bundle"
    if stored == "run":
        cli("export", old / "run", "--out", bundle := tmp_path / "bundle")
    cli("stream", bundle, released / "cube.hdr", "--out", tmp_path / "map.hdr")
    assert (tmp_path / "map.img").read_bytes() == (old / "map.img").read_bytes()
    now, then = (scenes.read_map(folder / "map_confidence.hdr") for folder in (tmp_path, old))
    np.testing.assert_allclose(now, then, atol=1e-4)
    columns = list(read_log(old / "map.hdr")[0])
    assert list(read_log(tmp_path / "map.hdr")[0])[: len(columns)] == columns
    scores = cli.json("eval", old / stored, released / "cube.hdr", released / "labels.hdr")
    right = (scenes.read_map(old / "map.hdr") == scenes.read_map(released / "labels.hdr")).mean()
    assert right - 1e-3 <= scores["oa"] <= right + scores["unknown_share"] + 1e-3


@pytest.mark.skipif(not library.builds(), reason="there was no compiler")
def test_a_released_ssfan_still_flies_on_the_native_kernel(made_by, tmp_path, cli):
    folder = made_by("format 2")
    flight = ("stream", folder / "ssfan" / "bundle", folder / "cube.hdr")
    cli(*flight, "--out", tmp_path / "map.hdr", "--backend", "native")
    assert (tmp_path / "map.img").read_bytes() == (folder / "ssfan" / "map.img").read_bytes()


@only_when_remaking
def test_every_other_command_takes_what_a_release_stored(released, tmp_path, cli):
    old, cube = released / "linenet", released / "cube.hdr"
    bundle = shutil.copytree(old / "bundle", tmp_path / "bundle")
    assert cli.json("doctor", bundle)["ok"]
    assert all(
        graph["passed"] for graph in cli.json("calibrate", bundle, cube, "--force")["graphs"]
    )
    assert cli.json("doctor", bundle)["ok"]
    assert cli.json("info", old / "run")["model"] == "linenet"
    taught = cli.json("distill", old / "run", cube, "--out", tmp_path / "student", "--epochs", 3)
    assert taught["agreement"] > 0.9
    assert open_cube(old / "map.hdr").metadata.class_names[10] == "Water"


@pytest.fixture(scope="module")
def keys_now(made_by, tmp_path_factory):
    """The JSON keys that the present code prints."""
    return record.commands(made_by("format 3"), tmp_path_factory.mktemp("now"))


@pytest.mark.parametrize("model", making.STORED_MODELS)
def test_a_released_run_scores_as_its_bundle(released, model, cli):
    scene = released / "cube.hdr", released / "labels.hdr"
    run, bundle = (cli.json("eval", released / model / each, *scene) for each in ("run", "bundle"))
    assert run["oa"] == pytest.approx(bundle["oa"], abs=1e-3)


def test_a_program_written_against_a_release_keeps_working(released):
    then, now = json.loads((released / "surface.json").read_text()), record.surface()
    for name, parameters in then["calls"].items():
        positional = [p for p in parameters if "POSITIONAL" in p[1]]
        assert now["calls"][name][: len(positional)] == positional
        assert all(p in now["calls"][name] for p in parameters)
        assert not [p for p in now["calls"][name] if p not in parameters and "_empty" in p[2]]
    for name, flags in then["flags"].items():
        assert "--json" in flags and set(flags) <= set(now["flags"][name])


@only_when_remaking
def test_every_released_json_key_is_still_printed(released, keys_now):
    for name, keys in json.loads((released / "surface.json").read_text())["keys"].items():
        assert set(keys) <= set(keys_now[name]), name


@pytest.mark.parametrize("stored", ["bundle", "run"])
def test_what_was_trained_without_gains_goes_without(made_by, scene, stored, tmp_path, cli):
    released = made_by("format 1")
    gains = f"data gain values = {{{', '.join(['0.1', '3'] * 12)}}}"
    cube = scenes.write_envi(tmp_path / "cube.hdr", scene.array, extra=gains)
    model = released / "linenet" / stored
    with_gains, without = (cli.json("eval", model, c, scene.labels) for c in (cube, scene.cube))
    assert with_gains["oa"] == without["oa"]


def test_a_released_recording_gives_its_flight_s_map_again(made_by, tmp_path, cli):
    old = made_by("format 2") / "linenet"
    cli("stream", old / "bundle", old / "raw.hdr", "--out", tmp_path / "map.hdr")
    assert (tmp_path / "map.img").read_bytes() == (old / "live.img").read_bytes()
    now, then = (
        [row["flags"] for row in read_log(m)] for m in (tmp_path / "map.hdr", old / "live.hdr")
    )
    assert now == then
    assert [then[line] for line in flight.LOST] == ["missing"] * 3
    assert then[flight.RESET_AT] == "restart"


def test_a_released_map_and_line_log_give_the_same_mosaic(made_by, tmp_path, cli):
    old = made_by("format 2") / "linenet"
    result = cli.json("georef", old / "live.hdr", "--fov", 20, "--out", tmp_path / "mosaic.tif")
    assert result["lines_placed"] > 30
    np.testing.assert_array_equal(*(scenes.read_gdal(f / "mosaic.tif") for f in (tmp_path, old)))
    assert open_cube(old / "mosaic.tif").metadata.class_names[10] == "Water"


def test_a_released_detector_keeps_its_settings_and_its_finds(made_by, tmp_path, cli):
    old = made_by("format 3") / "linenet"
    stored = json.loads((old / "detector" / "manifest.json").read_text())
    facts = cli.json("info", old / "detector")
    assert facts["lookahead_lines"] == stored["lookahead_lines"] == 10
    assert stored["detector"].pop("targets") == []
    for key, setting in stored["detector"].items():
        kept = facts["detector"][key]
        assert setting.items() <= kept.items() if isinstance(kept, dict) else setting == kept
    flight = ("stream", old / "detector", old / "planted.npy", "--watch", "anomaly")
    cli(*flight, "--out", tmp_path / "search.hdr")
    assert (tmp_path / "search.img").read_bytes() == (old / "search.img").read_bytes()
    now, then = (json.loads((f / "search_finds.geojson").read_text()) for f in (tmp_path, old))
    assert len(now["features"]) == len(then["features"]) > 0
    assert record.keys(then) <= record.keys(now)
    checks = cli.json("doctor", old / "detector", status=None)["checks"]
    assert [each["status"] for each in checks if "self-test" in each["name"]] == ["warning"]


def test_a_detector_that_judges_whole_objects_still_passes_its_self_test(made_by, tmp_path, cli):
    old = made_by("format 4") / "linenet"
    cli("stream", old / "detector", old / "planted.npy", "--out", tmp_path / "search.hdr")
    assert (tmp_path / "search.img").read_bytes() == (old / "search.img").read_bytes()
    checks = cli.json("doctor", old / "detector")["checks"]
    assert [each["status"] for each in checks if "self-test" in each["name"]] == ["ok"]


def test_a_released_reference_still_corrects_a_flight(made_by, tmp_path, cli):
    folder = made_by("format 2")
    white, cube = folder / "linenet" / "white.hdr", folder / "cube.hdr"
    np.testing.assert_allclose(
        open_cube(white).read()[0], open_cube(cube).read().mean(axis=0), 1e-6
    )
    cli(
        "stream", folder / "linenet" / "bundle", cube, "--white", white, "--out", tmp_path / "m.hdr"
    )
    assert len(read_log(tmp_path / "m.hdr")) == 48
