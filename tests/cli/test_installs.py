"""Each install runs every command that the manual promises for it, with no other package."""

import json
import re

import numpy as np
import pytest

from edgehsi.cli.app import COMMANDS
from edgehsi.runtime.backends.native import library
from tests.conftest import ROOT
from tests.detection.conftest import write_spectra
from tests.geo import test_labelling as plots
from tests.support import scenes, surveys
from tests.support.installs import in_install
from tests.support.sensor import Sensor


class Install:
    """Runs commands in the base install or in that of an extra, and remembers which."""

    def __init__(self, extra, folder):
        self._extra, self._folder, self.commands = extra, folder, set()

    def __call__(self, command, *arguments):
        done = in_install(self._extra, command, *arguments, "--json", cwd=self._folder)
        assert done.returncode == 0, done.stderr
        self.commands.add(command)
        return json.loads(done.stdout)

    def promised(self):
        """The commands in its row of the manual's table."""
        target = re.escape(f"'.[{self._extra}]'" if self._extra else ".")
        manual = (ROOT / "docs/reference.md").read_text()
        (row,) = re.findall(rf"^\| `pip install {target}` \|(.*)", manual, re.MULTILINE)
        return set(re.findall(r"`(\w+)`", row)) & set(COMMANDS)


def test_the_base_install(bundle, trained, scene, classify, tmp_path):
    run = Install(None, tmp_path)
    flown = run("stream", bundle, scene.cube, "--out", "map.hdr")
    assert flown["backend"] == ("native" if library.builds() else "onnxruntime")
    np.testing.assert_array_equal(scenes.read_map(tmp_path / "map.hdr"), classify(scene.array))
    assert run("eval", bundle, scene.cube, scene.labels)["oa"] > 0.9
    assert run("bench", bundle, "--seconds", 0.01, "--block", 1, "--plot", "plot.png")["results"]
    assert run("doctor", bundle)["ok"]
    assert run("info", trained("linenet").run)["kind"] == "run"
    assert run("reference", Sensor(40, 24).references(tmp_path)["dark"], "--out", "new-dark.hdr")

    write_spectra(tmp_path / "targets.csv", scenes.WAVELENGTHS, soil=scenes.signatures()[1])
    run("detector", scene.cube, "--target", "targets.csv", "--out", "finder")
    assert run("stream", "finder", scene.cube, "--out", "finds.hdr")["lines_classified"] == 48
    assert run.commands >= run.promised() > {"stream", "detector"}


def test_the_geo_install(tmp_path):
    run, flown = Install("geo", tmp_path), surveys.leg()
    header = surveys.write_map(tmp_path / "map.hdr", flown.labels())
    surveys.write_log(header, flown)
    assert run("georef", header, "--fov", 30, "--out", "m.tif", "--vectors", "v.gpkg")["cover"]
    assert run("assess", "m.tif", "--draw", 9, "--out", "points.gpkg")["strata"]

    cube = plots.write_cube(tmp_path / "raw.hdr", flown)
    shapes = plots.write_shapes(tmp_path / "plots.geojson", plots.PLOTS.items())
    nav = ("--nav", surveys.write_nav(tmp_path / "nav.csv", flown), *plots.FLAT)
    assert run("label", cube, shapes, *nav, "--out", "labels.hdr")["shapes_placed"] == 3
    assert run.commands >= run.promised() > {"georef"}


@pytest.mark.parametrize("extra", ["train", "geo"])
def test_a_missing_extra_is_one_line(scene, tmp_path, extra):
    header = surveys.write_map(tmp_path / "map.hdr", surveys.leg().labels())
    surveys.write_log(header, surveys.leg())
    command = {
        "train": ("train", scene.cube, scene.labels, "--out", "run"),
        "geo": ("georef", header, "--fov", 30, "--out", "m.tif"),
    }[extra]
    done = in_install(None, *command, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert f"pip install '.[{extra}]'" in done.stderr
