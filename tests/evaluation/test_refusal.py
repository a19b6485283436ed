import json

import numpy as np
import pytest
from PIL import Image

from edgehsi.evaluation import overview, refusal
from tests.conftest import QUICK
from tests.support.scenes import WAVELENGTHS, fields, write_envi


def thresholds_of(known, untrained):
    counts = refusal.NoveltyCounts()
    for parts in zip(np.array_split(known, 2), np.array_split(untrained, 2), strict=True):
        counts.add(*parts)
    return counts.thresholds()


def test_a_threshold_lies_just_above_the_kth_highest_novelty():
    known, untrained = np.random.default_rng(0).lognormal(size=(2, 1999)).astype("f4").clip(0, 50)
    for found, rank in zip(thresholds_of(known, untrained), (20, 60, 100), strict=True):
        assert found.max_novelty - 0.001 <= np.sort(known)[-rank] < found.max_novelty
        assert found.untrained_refused == (untrained > found.max_novelty).mean()


@pytest.mark.parametrize("count", [33, 99, 1000])
def test_a_threshold_refuses_its_share_of_further_pixels(count):
    draws = np.random.default_rng(0).random((1000, count))  # so a limit refuses 1 - limit
    limits = [thresholds_of(known, np.zeros(0))[1].max_novelty for known in draws]
    assert 0.025 < 1 - np.mean(limits) < 0.032


def test_too_few_pixels_give_no_threshold():
    found = thresholds_of(np.linspace(0.1, 0.5, 20), np.array([0.2, 0.9]))
    assert [(t.max_novelty, t.untrained_refused) for t in found] == [
        (None, None),
        (None, None),
        (0.501, 0.5),
    ]


@pytest.fixture
def strange(tmp_path):
    """A new flight whose last lines hold an untrained class, and then no data."""
    cube, truth = fields(seed=1)
    cube = cube.astype("f4")
    cube[36:], truth[36:] = cube[36:] * (1 + np.arange(24) % 2), 99
    cube[46:] = np.nan
    return cube, truth, write_envi(tmp_path / "new.hdr", cube, wavelengths=WAVELENGTHS)


def test_a_stream_refuses_what_eval_says(bundle, classify, strange, cli, tmp_path):
    cube, truth, header = strange
    np.save(labels := tmp_path / "labels.npy", truth)
    thresholds = cli.json("eval", bundle, header, labels)["novelty_thresholds"]
    assert [t["known_refused"] for t in thresholds] == [0.01, 0.03, 0.05]
    for t in thresholds:
        refused = classify(cube, max_novelty=t["max_novelty"]) == 0
        assert t["known_refused"] - 0.005 < refused[:36].mean() <= t["known_refused"]
        assert refused[36:46].mean() == pytest.approx(t["untrained_refused"], abs=0.003)
    flags = ("--max-novelty", t["max_novelty"], "--out", tmp_path / "report")
    printed = cli("eval", bundle, header, labels, *flags)
    assert f"{t['max_novelty']}" in printed and "Untrained classes refused" in printed
    result = json.loads((tmp_path / "report" / "evaluation.json").read_text())
    unclassified = result["cube_unknown_share"] + result["cube_bad_share"]
    assert unclassified == pytest.approx(refused.mean(), abs=0.002)
    cli("eval", bundle, header, labels, "--max-novelty", 0.01)
    assert "so its map would be worse" in cli.err


def test_thresholds_from_only_some_classes_are_doubted(bundle, strange, cli, tmp_path):
    _, truth, header = strange
    np.save(labels := tmp_path / "labels.npy", truth)
    cli("eval", bundle, header, labels)
    assert "far more" not in cli.err
    np.save(labels, truth * (truth != truth[truth > 0].min()))
    absent = cli.json("eval", bundle, header, labels)["per_class"][0]["name"]
    assert f"the labels have no {absent}, so the values for --max-novelty may refuse" in cli.err


@pytest.mark.parametrize("model", ["linenet", "ssfan"])
def test_a_cube_too_slow_to_classify_is_sampled(
    trained, strange, cli, tmp_path, monkeypatch, model
):
    _, truth, header = strange
    np.save(labels := tmp_path / "labels.npy", truth * (np.arange(48) < 4)[:, None])
    arguments = ("eval", trained(model).run, header, labels, "--out", tmp_path / "out", "--force")
    whole = cli.json(*arguments)
    monkeypatch.setattr(overview, "_AFFORDABLE_MACS", 0)
    monkeypatch.setattr(overview, "_STRIP_VALUES", 1)
    sampled = cli.json(*arguments)
    assert (whole["cube_checked_share"], sampled["cube_checked_share"]) == (1, 0.5)
    assert sampled["cube_bad_share"] == whole["cube_bad_share"] == pytest.approx(2 / 48)
    assert sampled["cube_unknown_share"] == pytest.approx(whole["cube_unknown_share"], abs=0.03)
    assert whole["cube_unknown_share"] > 0.15


@pytest.mark.usefixtures("rendered_figures")
def test_train_tells_of_unlabelled_ground_and_of_a_thin_test(strange, cli, tmp_path):
    _, truth, header = strange
    train, test = truth.copy(), np.zeros_like(truth)
    train[24:] = 0
    test[28, 2:4] = truth[28, 2]
    np.save(tmp_path / "train.npy", train)
    np.save(tmp_path / "test.npy", test)
    (tmp_path / "recipe.yaml").write_text(QUICK["linenet"])
    flags = ("--test-labels", tmp_path / "test.npy", "--config", tmp_path / "recipe.yaml")
    printed = cli("train", header, tmp_path / "train.npy", *flags, "--out", tmp_path / "run")
    result = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert (result["kappa"], result["oa_interval"], result["tested_classes"]) == (None, None, 1)
    assert "kappa" not in printed and "1 of 4 classes in one field" in printed
    assert "only one class has test pixels" in cli.err and "--wavelengths" not in cli.err
    assert result["unknown_share"] == 0
    assert result["cube_unknown_share"] == pytest.approx(10 / 48, abs=0.04)
    assert f"would refuse {result['cube_unknown_share']:.1%} as unknown, and 4.2%" in printed
    panel = np.array(Image.open(tmp_path / "run" / "map.png").convert("RGB"))[:, -300:]
    assert (panel == (255, 38, 25)).all(axis=2).mean() > 0.05
