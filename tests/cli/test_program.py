import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from edgehsi.cli.app import COMMANDS
from edgehsi.demo.indian_pines import write_indian_pines
from tests.conftest import ROOT
from tests.support import surveys
from tests.support.scenes import read_map

WORKSTATION = [
    "torch",
    "onnx",
    "scipy",
    "h5py",
    "rasterio",
    "matplotlib",
    "PIL",
    "tensorly",
    "pymavlink",
    "pyproj",
    "pyogrio",
    "shapely",
]


def without(packages, *arguments):
    """Run edgehsi as if those packages were not installed."""
    code = f"import sys; sys.modules.update(dict.fromkeys({packages})); import edgehsi.__main__"
    return subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True
    )


def test_help_imports_nothing_heavy():
    done = without([*WORKSTATION, "numpy", "onnxruntime", "cv2"], "--help")
    assert done.returncode == 0
    listing = " ".join(done.stdout.split())
    for name, command in COMMANDS.items():
        assert f"{name} {command.__doc__.splitlines()[0]}" in listing


def test_the_base_install_flies(bundle, trained, scene, tmp_path):
    for command in (
        ("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr"),
        ("eval", bundle, scene.cube, scene.labels),
        ("bench", bundle, "--seconds", 0.01, "--block", 1, "--plot", tmp_path / "plot.png"),
        ("doctor", bundle),
        ("info", trained("linenet").run),
    ):
        done = without(WORKSTATION, *command, "--json")
        assert done.returncode == 0, done.stderr
        assert "error" not in json.loads(done.stdout)


def test_a_missing_extra_is_one_line(scene, tmp_path):
    done = without(WORKSTATION, "train", scene.cube, scene.labels, "--out", tmp_path / "run")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pip install '.[train]'" in done.stderr


def test_georef_and_assess_need_only_their_own_extra(tmp_path):
    header = surveys.write_map(tmp_path / "map.hdr", surveys.leg().labels())
    surveys.write_log(header, surveys.leg())
    command = ("georef", header, "--fov", 30, "--out", tmp_path / "m.tif")
    assert "pip install '.[geo]'" in without(WORKSTATION, *command).stderr
    others = sorted(set(WORKSTATION) - {"rasterio", "pyproj", "pyogrio", "shapely"})
    done = without(others, *command, "--vectors", tmp_path / "v.gpkg")
    assert done.returncode == 0, done.stderr
    done = without(others, "assess", tmp_path / "m.tif", "--draw", 9, "--out", tmp_path / "p.gpkg")
    assert done.returncode == 0, done.stderr


def test_the_public_names():
    import edgehsi.export.rules

    assert all(callable(getattr(edgehsi, name)) for name in edgehsi.__all__)


def test_info_on_a_cube(scene, cli):
    found = cli.json("info", scene.cube, "--pixel", "47,3")
    assert [found[key] for key in ("lines", "samples", "bands", "dtype")] == [48, 40, 24, "uint16"]
    assert found["spectrum"] == scene.array[47, 3].tolist()
    assert "420 to 880" in cli("info", scene.cube)
    assert "to 47,39" in cli.refuses("info", scene.cube, "--pixel", "48,0")
    assert "no such file" in cli.refuses("info", "nowhere.hdr")


def test_info_on_a_run_and_a_bundle(trained, cli):
    assert "10 Water" in cli("info", trained("linenet").run)
    assert "fp32 for onnxruntime and tensorrt" in cli("info", trained("linenet").bundle)


def test_every_documented_command_has_its_flags(cli):
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("runtime/*.service")]
    text = "\n".join(page.read_text() for page in pages).replace("\\\n", "")
    commands = re.findall(r"(?:^|\| |bin/)edgehsi ([a-z]+ [^|\n]*)", text, re.MULTILINE)
    assert len(commands) > 15
    for name, *words in (shlex.split(command, comments=True) for command in commands):
        known = set(re.findall(r"--[a-z-]+", cli(name, "--help")))
        assert {word for word in words if word.startswith("--")} <= known


def test_unseen_ground_and_a_change_of_light(samples, cli, tmp_path):
    cube, accuracies = write_indian_pines(tmp_path)[0], []
    for fold in "ab":
        train, test = (
            samples / f"splits/indian_pines_unseen_{fold}_{side}.npy" for side in ("train", "test")
        )
        accuracies.append(
            cli.json("train", cube, train, "--test-labels", test, "--out", tmp_path / fold)["oa"]
        )
    report = cli.json("eval", tmp_path / fold, cube, test, "--robustness")["robustness"]
    assert min(*report["brightness"].values(), report["cloud"]["0.4"]) > accuracies[-1] - 0.03
    assert np.mean(accuracies) > 0.86


def test_a_real_base_install_streams(bundle, scene, classify, tmp_path):
    if not (venv := os.environ.get("EDGEHSI_BASE_INSTALL")):
        pytest.skip("EDGEHSI_BASE_INSTALL is not set")
    assert not list(Path(venv).glob("lib/*/site-packages/torch"))
    command = [Path(venv, "bin/edgehsi"), "stream", bundle, scene.cube, "--out", "map.hdr"]
    done = subprocess.run([*command, "--json"], cwd=tmp_path, check=True, capture_output=True)
    assert json.loads(done.stdout)["backend"] == "native"
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))
