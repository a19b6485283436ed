"""Each main command is a shell over a public function, which takes plain Python values."""

import numpy as np
import pytest

import edgehsi
from edgehsi.results import as_json
from tests.conftest import USUAL_DESIGN
from tests.support.scenes import read_gdal
from tests.support.surveys import leg, write_log, write_map


def test_georef_gives_the_command_s_mosaic(cli, tmp_path):
    flown = leg(120)
    header = write_map(tmp_path / "map.hdr", flown.labels(samples=64))
    write_log(header, flown)
    (config := tmp_path / "geo.yaml").write_text("view_angles: none.csv\nground: 0")
    flags = ("--config", config, "--fov", 30, "--boresight", "1,0,2", "--flip")
    printed = cli.json("georef", header, *flags, "--out", out := tmp_path / "mosaic.tif")
    expected = read_gdal(out)
    keys = {"config": str(config), "fov": 30, "boresight": [1, 0, np.float32(2)], "flip": True}
    summary = edgehsi.georef(str(header), out=str(out), force=True, **keys)
    assert as_json(summary) == printed and summary.mosaic == out and summary.lines_placed > 100
    np.testing.assert_array_equal(read_gdal(out), expected)
    for wrong, message in (({"fow": 3}, "mean 'fov'"), ({"resolution": 1e7}, "is too large")):
        with pytest.raises(edgehsi.InputError, match=message):
            edgehsi.georef(header, out=out, **wrong)


@pytest.mark.parametrize("stored", ["run", "bundle"])
def test_evaluate_gives_the_command_s_scores(stored, trained, scene, cli):
    folder = getattr(trained("linenet"), stored)
    printed = cli.json("eval", folder, scene.cube, scene.labels, "--dark", 900)
    files = map(str, (folder, scene.cube, scene.labels))
    result = edgehsi.evaluate(*files, correction=edgehsi.Correction(dark=900))
    assert as_json(result) == printed
    assert (
        result.scores.unknown_share
        > edgehsi.evaluate(folder, scene.cube, scene.labels).scores.unknown_share
    )


def test_distill_writes_a_run_that_agrees_with_its_teacher(bundle, scene, tmp_path):
    (recipe := tmp_path / "recipe.yaml").write_text(USUAL_DESIGN)
    settings = {"out": str(tmp_path / "run"), "config": recipe, "epochs": 3}
    result = edgehsi.distill(str(bundle), scene.cube, test_labels=str(scene.labels), **settings)
    assert (
        result.run == tmp_path / "run" and "epochs: 3" in (result.run / "recipe.yaml").read_text()
    )
    assert min(result.agreement, result.student_oa) > 0.9
