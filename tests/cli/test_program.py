import re
import shlex

import numpy as np

from edgehsi.cli.app import COMMANDS
from edgehsi.demo.indian_pines import write_indian_pines
from tests.conftest import ROOT
from tests.support.installs import lacking, without


def test_help_imports_nothing_heavy():
    done = without(lacking() | {"numpy", "onnxruntime", "cv2"}, "--help")
    assert done.returncode == 0
    listing = " ".join(done.stdout.split())
    for name, command in COMMANDS.items():
        assert f"{name} {command.__doc__.splitlines()[0]}" in listing


def test_the_public_names():
    import edgehsi.export.rules

    assert all(callable(getattr(edgehsi, name)) for name in edgehsi.__all__)
    assert dir(edgehsi) == sorted([*edgehsi.__all__, "__version__"])
    assert {"Flight", "georef", "evaluate", "distill"} < set(dir(edgehsi))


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
