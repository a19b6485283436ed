"""An imported model's bundle is like any other."""

import shutil

import numpy as np
import pytest

import edgehsi
from edgehsi.export import compiled
from edgehsi.importing import importer
from tests.calib.conftest import gpu  # noqa: F401
from tests.conftest import QUICK
from tests.importing.conftest import flown
from tests.support import scenes


@pytest.fixture(scope="module")
def imported(own, scene, one_novelty_fit_for_each_shape, tmp_path_factory):
    out = tmp_path_factory.mktemp("imported") / "bundle"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importer, "fit_novelty", one_novelty_fit_for_each_shape)
        options = {"projection": own.projection, "classes": own.classes, "pad": "reflect"}
        edgehsi.import_model(own.model, scene.cube, out=out, **options)
    return out


def test_it_streams_with_its_own_ids_and_names(imported, own, scene, cli, tmp_path):
    cli("stream", imported, scene.cube, "--out", tmp_path / "map.hdr", "--block", 3)
    found = scenes.read_map(tmp_path / "map.hdr")
    assert (found > 0).mean() > 0.97
    np.testing.assert_array_equal(found[found > 0], own.map("reflect")[found > 0])
    assert edgehsi.open_cube(tmp_path / "map.hdr").metadata.class_names[10] == "Water"
    scores = cli.json("eval", imported, scene.cube, scene.labels, "--out", tmp_path / "report")
    assert scores["oa"] == pytest.approx((own.map("reflect") == scene.truth).mean())


def test_it_knows_unknown_ground(imported):
    flight = scenes.fields(seed=1)[0]
    flight[10:30, 10:30] = flight[10:30, 10:30, ::-1]
    unknown = flown(imported, flight, max_novelty=1)[0] == 0
    assert unknown[12:28, 12:28].all()
    unknown[8:32, 8:32] = False
    assert unknown.mean() < 0.05


def test_each_side_of_a_gap_is_a_scene_of_its_own(imported, scene):
    with edgehsi.StreamClassifier(imported, max_novelty=np.inf) as classifier:
        rows = [classifier.push(scene.array[:2]), classifier.flush()]
        rows += [classifier.push(scene.array[2:]), classifier.flush()]
    expected = [flown(imported, part)[0] for part in (scene.array[:2], scene.array[2:])]
    np.testing.assert_array_equal(np.vstack([each.labels for each in rows]), np.vstack(expected))


def test_it_calibrates_and_passes_its_self_tests(imported, own, scene, cli, tmp_path):
    bundle = shutil.copytree(imported, tmp_path / "bundle")
    graphs = cli.json("calibrate", bundle, scene.cube)["graphs"]
    assert len(graphs) == 3 and all(each["passed"] and each["reduced_layers"] for each in graphs)
    assert cli.json("doctor", bundle)["ok"]
    assert cli.json("bench", bundle, "--seconds", 0.01, "--block", 1, "--rate", 1)["results"]
    assert (flown(bundle, scene.array, precision="int8")[0] == own.map("reflect")).mean() > 0.98


def test_it_builds_and_flies_on_the_gpu_s_double(gpu, imported, own, scene, cli, tmp_path):  # noqa: F811
    bundle = shutil.copytree(imported, tmp_path / "bundle")
    cli("build", bundle, "--samples", 40, "--block", 3)
    flags = "--backend", "tensorrt", "--max-novelty", "inf", "--rate", 2000
    cli("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr", *flags)
    np.testing.assert_array_equal(scenes.read_map(tmp_path / "map.hdr"), own.map("reflect"))


def test_it_teaches_a_linenet(imported, scene, cli, tmp_path):
    (tmp_path / "quick.yaml").write_text(QUICK["linenet"])
    flags = "--test-labels", scene.labels, "--config", tmp_path / "quick.yaml"
    taught = cli.json("distill", imported, scene.cube, *flags, "--out", tmp_path / "student")
    assert taught["teacher"] == "imported" and taught["agreement"] > 0.85
    cli("export", tmp_path / "student", "--out", tmp_path / "bundle")
    assert (flown(tmp_path / "bundle", scene.array)[0] == scene.truth).mean() > 0.9


@pytest.mark.parametrize("fastest", [0, -1])
def test_the_faster_form_is_kept_and_a_slow_one_is_told(
    own, scene, cli, tmp_path, monkeypatch, fastest
):
    def pixels_per_second(_, form):
        is_whole = form.macs_per_pixel >= form.sharing.patch_macs
        return 50_000 if is_whole == bool(fastest) else 10_000

    monkeypatch.setattr(compiled.Compiler, "pixels_per_second", pixels_per_second)
    said = cli("import", own.model, scene.cube, *own.flags, "--out", tmp_path / "bundle")
    assert ("faster pixel by pixel" if fastest else "Every layer") in said
    assert "times too slow" in cli.err and "edgehsi distill" in cli.err
