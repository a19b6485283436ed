"""The two promises, held against the code of each release, which comes from git."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

from edgehsi import open_cube
from tests.conftest import MODELS, QUICK, ROOT
from tests.releases import record
from tests.support import scenes
from tests.support.programs import read_log

RELEASES = {"format 1": "2d50744"}
EVERY_LINENET_KEY = """
epochs: 6
components: 20
validation_fraction: 0.3
network: {dilations: [1, 2, 4], edge: 3.0, hidden: [64, 32], vote_radius: 3}
"""


@pytest.fixture(scope="module", params=RELEASES)
def released(request, scene, tmp_path_factory):
    """A folder with a run, a bundle and a map of each model, all made by the release."""
    commit, code, folder = RELEASES[request.param], *map(tmp_path_factory.mktemp, ("code", "made"))
    git = ["git", "-C", ROOT, "archive", commit, "edgehsi"]
    archive = shutil.which("git") and subprocess.run(git, capture_output=True).stdout
    if not archive:
        assert not os.environ.get("CI"), f"the commit {commit} is missing: fetch the whole history"
        pytest.skip(f"this copy has no git history back to {commit}")
    subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
    for header in (scene.cube, scene.labels):
        for path in (header, header.with_suffix(".img")):
            shutil.copy(path, folder)
    for model, recipe in (
        QUICK | {"linenet": EVERY_LINENET_KEY, "dessa": QUICK["dessa"].replace("12", "3")}
    ).items():
        (folder / f"{model}.yaml").write_text(recipe)
    environment = os.environ | {"PYTHONPATH": str(code)}
    subprocess.run([sys.executable, record.__file__, folder], env=environment, check=True)
    assert json.loads((folder / "surface.json").read_text())["code"].startswith(str(code))
    return folder


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("stored", ["bundle", "run"])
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
    oa = cli.json("eval", old / stored, released / "cube.hdr", released / "labels.hdr")["oa"]
    truth = scenes.read_map(released / "labels.hdr")
    assert oa == pytest.approx((scenes.read_map(old / "map.hdr") == truth).mean(), abs=1e-3)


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


def test_a_program_written_against_a_release_keeps_working(released, tmp_path):
    then, now = json.loads((released / "surface.json").read_text()), record.surface()
    for name, parameters in then["calls"].items():
        positional = [p for p in parameters if p[1] != "KEYWORD_ONLY"]
        assert now["calls"][name][: len(positional)] == positional
        assert all(p in now["calls"][name] for p in parameters)
        assert not [p for p in now["calls"][name] if p not in parameters and "_empty" in p[2]]
    for name, flags in then["flags"].items():
        assert "--json" in flags and set(flags) <= set(now["flags"][name])
    for name, keys in record.commands(released, tmp_path).items():
        assert set(then["keys"][name]) <= set(keys), name


@pytest.mark.parametrize("stored", ["bundle", "run"])
def test_what_was_trained_without_gains_goes_without(released, scene, stored, tmp_path, cli):
    gains = f"data gain values = {{{', '.join(['0.1', '3'] * 12)}}}"
    cube = scenes.write_envi(tmp_path / "cube.hdr", scene.array, extra=gains)
    model = released / "linenet" / stored
    with_gains, without = (cli.json("eval", model, c, scene.labels) for c in (cube, scene.cube))
    assert with_gains["oa"] == without["oa"]
