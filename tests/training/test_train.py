import csv
import json
import re
import shutil
import sys

import numpy as np
import pytest

import edgehsi
from edgehsi.formats.cubes.cube import RawCube
from edgehsi.models.registry import NETWORKS
from edgehsi.training import loop
from tests.conftest import QUICK, ROOT, USUAL_DESIGN
from tests.support.scenes import WAVELENGTHS, fields, read_map, write_envi


def weights(run):
    with np.load(run / "weights.npz") as arrays:
        return np.concatenate([array.ravel() for array in arrays.values()])


@pytest.fixture
def train(cli, tmp_path):
    def run(*arguments, out="run", recipe="", status=0):
        (tmp_path / "recipe.yaml").write_text(
            recipe or f"epochs: 3\n{USUAL_DESIGN}", encoding="utf-8"
        )
        flags = ("--out", tmp_path / out, "--config", tmp_path / "recipe.yaml")
        return cli.json("train", *arguments, *flags, status=status)

    return run


def test_the_default_is_seeded_and_scored_on_unseen_ground(train, scene, tmp_path, cli):
    first = train(scene.cube, scene.labels, out="a")
    assert (first["split"], first["window_overlap"], first["untested_classes"]) == ("blocks", 0, [])
    assert first["oa"] > 0.9
    train(scene.cube, scene.labels, out="b")
    train(scene.cube, scene.labels, "--seed", 1, out="c")
    assert np.array_equal(weights(tmp_path / "a"), weights(tmp_path / "b"))
    assert not np.array_equal(weights(tmp_path / "a"), weights(tmp_path / "c"))
    assert "--force" in train(scene.cube, scene.labels, out="a", status=2)["error"]
    assert cli.json("info", tmp_path / "a")["classes"][2]["name"] == "Water"


def test_a_random_split_warns_with_the_overlap(train, scene, cli):
    assert train(scene.cube, scene.labels, "--split", "random")["train_pixels"] == 192
    assert "100.0% of test pixels have a training pixel in their window" in cli.err


@pytest.mark.parametrize("recipe", ["", "{model: dessa, epochs: 2}"])
def test_nothing_of_the_test_pixels_reaches_the_weights(train, scene, tmp_path, recipe):
    labels, test, spoilt = scene.truth.copy(), scene.truth.copy(), scene.array.copy()
    labels[20:] = test[:36] = 0
    spoilt[36:] //= 2
    for name, array in {"labels": labels, "test": test, "a": scene.array, "b": spoilt}.items():
        np.save(tmp_path / f"{name}.npy", array)
    for name in "ab":
        cube, flag = tmp_path / f"{name}.npy", ("--test-labels", tmp_path / "test.npy")
        assert (
            train(cube, tmp_path / "labels.npy", *flag, out=name, recipe=recipe)["test_pixels"]
            == 480
        )
    np.testing.assert_array_equal(weights(tmp_path / "a"), weights(tmp_path / "b"))


@pytest.mark.parametrize("model", ["linenet", "ssfan", "acas2f2n"])
def test_bad_pixels_and_bands_spoil_nothing(train, scene, tmp_path, model, cli):
    cube = scene.array.astype(np.float32)
    cube[..., 3] = 7
    cube[..., 5] = np.nan
    cube[::7, ::5, 9] = np.inf
    cube[2] = -9999
    cube[20, 20, 0] = 3e38
    header = write_envi(tmp_path / "dirty.hdr", cube, extra="data ignore value = -9999")
    result = train(header, scene.labels, "--model", model, "--split", "random", recipe=QUICK[model])
    assert np.isfinite(weights(tmp_path / "run")).all()
    assert result["oa"] > 0.6
    assert cli.json("info", tmp_path / "run")["ignored_bands"] == [5]


@pytest.mark.usefixtures("rendered_figures")
def test_the_users_ids_and_names_come_out_as_they_went_in(train, scene, tmp_path, cli):
    import spectral

    labels = np.where(scene.truth == 11, 300, scene.truth.astype(float))
    labels[0, 0] = 5
    np.save(tmp_path / "labels.npy", labels)
    names = 'epochs: 3\nclass_names: {1: "=1+1", 3: "a,b}\\nlines = 1", 300: "$x_{$ [red] 水"}'
    result = train(scene.cube, tmp_path / "labels.npy", "--split", "random", recipe=names)
    assert result["untested_classes"] == [5]
    with (tmp_path / "run" / "classes.csv").open(encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)][:2] == ["'=1+1", "a,b} lines = 1"]
    cli("export", tmp_path / "run", "--out", tmp_path / "bundle")
    assert "[red] 水" in cli(
        "stream", tmp_path / "bundle", scene.cube, "--out", tmp_path / "map.hdr"
    )
    assert (read_map(tmp_path / "map.hdr") == labels).mean() > 0.9
    written = spectral.open_image(str(tmp_path / "map.hdr")).metadata["class names"]
    assert (len(written), written[3], written[300]) == (301, "a;b) lines = 1", "$x_($ [red] 水")


def test_several_flights_with_one_held_out(train, tmp_path):
    for n in range(3):
        centres = np.linspace(400, 900, 40) if n == 1 else WAVELENGTHS
        cube, labels = fields(24 + n, 20 + 5 * n, n, wavelengths=centres)
        write_envi(tmp_path / f"{n}.hdr", cube, wavelengths=centres)
        np.save(tmp_path / f"{n}.npy", labels)
    flights = [{"cube": f"{n}.hdr", "labels": f"{n}.npy"} for n in (2, 0, 1)]
    flights[0]["role"] = "test"
    result = train(recipe=f"epochs: 3\nflights: {flights}")
    assert result["train_pixels"] + result["validation_pixels"] == 24 * 20 + 25 * 25
    assert (result["split"], result["test_pixels"], result["window_overlap"]) == (
        "held_out",
        26 * 30,
        0,
    )
    assert result["oa"] > 0.85


@pytest.mark.parametrize("model", ["linenet", "ssfan"])
def test_a_long_flight_is_never_read_whole(train, scene, tmp_path, model, monkeypatch):
    lines, samples, longest, read = 20_000, 400, [], RawCube._read
    beside = (0, samples - 40)
    header = write_envi(tmp_path / "long.hdr", np.pad(scene.array, ((0, 0), beside, (0, 0))))
    header.write_text(header.read_text().replace("lines = 48", f"lines = {lines}"))
    with (tmp_path / "long.img").open("r+b") as file:
        file.truncate(lines * samples * 24 * 2)
    np.save(tmp_path / "labels.npy", np.pad(scene.truth, ((0, lines - 48), beside)))
    monkeypatch.setattr(
        RawCube, "_read", lambda c, a, b: longest.append((b - a) * (c.bands > 1)) or read(c, a, b)
    )
    monkeypatch.setattr("edgehsi.evaluation.overview._AFFORDABLE_MACS", 0)
    monkeypatch.setattr("edgehsi.evaluation.predict._STRIP_VALUES", 2**20)
    result = train(
        header, tmp_path / "labels.npy", "--model", model, "--split", "random", recipe=QUICK[model]
    )
    assert result["oa"] > 0.6
    assert max(longest) < lines / 20


def test_resumed_training_ends_with_the_same_weights(trained, train, scene, tmp_path, monkeypatch):
    save = loop.Checkpoint.save

    def save_and_fail(checkpoint, state):
        save(checkpoint, state)
        if state["epoch"] == 2:
            raise edgehsi.EdgeHSIError("power cut")

    arguments = (scene.cube, scene.labels, "--model", "ssarin", "--split", "random")
    recipe = QUICK["ssarin"]
    with monkeypatch.context() as patch:
        patch.setattr(loop.Checkpoint, "save", save_and_fail)
        train(*arguments, recipe=recipe, status=1)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["recipe.yaml", "run.checkpoint"]
    assert "--resume" in train(*arguments, recipe=recipe, status=2)["error"]
    assert (
        "other data" in train(*arguments, "--resume", "--seed", 5, recipe=recipe, status=2)["error"]
    )
    train(*arguments, "--resume", recipe=recipe)
    np.testing.assert_array_equal(weights(tmp_path / "run"), weights(trained("ssarin").run))
    assert not (tmp_path / "run.checkpoint").exists()


def test_the_documented_custom_model(train, scene, tmp_path, cli, monkeypatch):
    source = re.search(
        r"```python\n(.*?)```", (ROOT / "docs" / "models.md").read_text(), re.DOTALL
    )[1]
    (tmp_path / "mynet.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    name = ("--model", "mynet:SmallCnn")
    train(scene.cube, scene.labels, *name, "--split", "none", recipe="epochs: 3")
    del sys.modules["mynet"]
    assert "--model mynet:SmallCnn" in cli.refuses("export", "run", "--out", "bundle")
    assert "--model mynet:SmallCnn" in cli.refuses("eval", "run", scene.cube, scene.labels)
    assert "mynet" not in sys.modules
    cli("export", "run", "--out", "bundle", *name)
    cli("stream", "bundle", scene.cube, "--out", "map.hdr")
    oa = cli.json("eval", "run", scene.cube, scene.labels, *name)["oa"]
    assert (read_map(tmp_path / "map.hdr") == scene.truth).mean() == pytest.approx(oa)
    assert oa > 0.6
    assert (
        "cannot be imported"
        in train(
            scene.cube, scene.labels, "--model", "mynet:No", out="x", recipe="epochs: 1", status=2
        )["error"]
    )


def test_labels_of_another_shape_or_of_one_class(train, scene, tmp_path):
    np.save(tmp_path / "short.npy", scene.truth[1:])
    np.save(tmp_path / "one.npy", scene.truth > 1)
    assert "47 lines by 40 samples" in train(scene.cube, tmp_path / "short.npy", status=2)["error"]
    assert "needs two" in train(scene.cube, tmp_path / "one.npy", status=2)["error"]
    assert not (tmp_path / "run").exists()


def test_a_newer_or_damaged_run(trained, tmp_path, cli):
    run = shutil.copytree(trained("linenet").run, tmp_path / "run")
    (run / "weights.npz").write_bytes(b"junk")
    assert "weights.npz: damaged" in cli.refuses("export", run, "--out", tmp_path / "b")
    (run / "run.json").write_text(json.dumps({"format_version": 99}))
    assert "newer" in cli.refuses("export", run, "--out", tmp_path / "b")


@pytest.mark.parametrize("hide", [False, True])
def test_a_student_matches_its_teacher(trained, scene, tmp_path, cli, hide):
    teacher, other = trained("ssfan"), write_envi(tmp_path / "other.hdr", fields(seed=1)[0])
    flags = ("--out", tmp_path / "student", "--epochs", 5, *["--hide-test"] * hide)
    result = cli.json("distill", teacher.run, scene.cube, other, *flags)
    assert result["teacher_oa"] == pytest.approx(teacher.metrics["oa"])
    assert result["student_oa"] > result["teacher_oa"] - 0.02
    assert result["agreement"] > 0.7
    assert result["student_saw_test_spectra"] is not hide
    assert cli.json("export", tmp_path / "student", "--out", tmp_path / "b")["model"] == "linenet"


def test_the_help_lists_every_model(cli):
    assert set(NETWORKS) <= set(re.findall(r"[\w-]+", cli("train", "--help")))
