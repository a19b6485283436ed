import numpy as np
import pytest
from PIL import Image
from sklearn import metrics

from edgehsi.evaluation import predict, robustness
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.classes import ClassInfo
from tests.conftest import QUICK
from tests.support.tallies import scores_of

CLASSES = [ClassInfo(i, str(i), (1, 1, 1)) for i in (2, 5, 9)]


@pytest.mark.filterwarnings("ignore:y_pred contains")
@pytest.mark.parametrize("seed", range(5))
def test_figures_equal_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    truth = rng.choice([2, 5, 9], 500, p=[0.7, 0.2, 0.1])
    found = np.where(rng.random(500) < 0.6, truth, rng.choice([0, 2, 5, 9], 500))
    scores = scores_of(truth.reshape(25, 20), found.reshape(25, 20), CLASSES)
    assert scores.oa == pytest.approx(metrics.accuracy_score(truth, found))
    assert scores.aa == pytest.approx(metrics.balanced_accuracy_score(truth, found))
    assert scores.kappa == pytest.approx(metrics.cohen_kappa_score(truth, found))
    precision = metrics.precision_score(truth, found, labels=[2, 5, 9], average=None)
    assert [c.precision for c in scores.per_class] == pytest.approx(precision)


def test_calibration_error_and_coverage_by_hand():
    found, confidence = np.array([2, 2, 2, 5]), np.array([0.92, 0.92, 0.55, 0.55])
    scores = scores_of(np.full((4, 1), 2), found[:, None], CLASSES, confidence[:, None])
    assert scores.kappa is None
    assert scores.ece == pytest.approx((0.08 + 0.05) / 2)
    by_threshold = {c.threshold: (c.coverage, c.accuracy) for c in scores.coverage}
    assert [by_threshold[t] for t in (0.5, 0.9, 0.99)] == [(1, 0.75), (0.5, 1), (0, None)]


@pytest.mark.usefixtures("rendered_figures")
def test_a_run_its_bundle_and_the_stream_agree(
    trained, scene, cli, classify, tmp_path, monkeypatch
):
    made = trained("linenet")
    monkeypatch.setattr(predict, "_STRIP_VALUES", 1)  # several strips
    run = cli.json("eval", made.run, scene.cube, scene.labels, "--out", tmp_path / "report")
    assert "were trained on" in cli.err
    bundle = cli.json("eval", made.bundle, scene.cube, scene.labels)
    assert run["confusion"] == bundle["confusion"]
    assert run["oa"] == pytest.approx((classify(scene.array) == scene.truth).mean())
    assert run["held_out_oa"] == pytest.approx(made.metrics["oa"])
    colours = {
        colour[:3] for _, colour in Image.open(tmp_path / "report" / "map.png").getcolors(2**20)
    }
    assert {tuple(c["colour"]) for c in cli.json("info", made.run)["classes"]} <= colours
    assert (tmp_path / "report" / "confusion.png").exists()
    assert "Water" in cli("eval", made.bundle, scene.cube, scene.labels, "--robustness")


def test_a_report_that_holds_the_labels_is_not_replaced(bundle, scene, cli, tmp_path):
    (tmp_path / "evaluation.json").write_text("{}")
    np.save(labels := tmp_path / "labels.npy", scene.truth)
    error = cli.refuses("eval", bundle, scene.cube, labels, "--out", tmp_path, "--force")
    assert "holds the input" in error and labels.exists()


def test_robustness_of_linenet(bundle, scene, cli):
    result = cli.json("eval", bundle, scene.cube, scene.labels, "--robustness")
    report = result["robustness"]
    assert report["rotation"] == dict.fromkeys(["0", "90", "180", "270"], result["oa"])
    assert set(report["brightness"].values()) == {result["oa"]}
    for name in ("colour", "cloud", "skylight", "haze", "shift_nm", "band_gain", "cell_gain"):
        assert min(report[name].values()) > result["oa"] - 0.05, name


def test_each_noise_has_its_stated_strength():
    values = np.full((50, 40, 100), 2000, np.float32)
    changes = robustness.Disturbances(InputSpec(100, level_range=(2000, 2000)))
    values[0], values[1] = 0, 4000
    noisy = {
        name: getattr(changes, name)(values, strength)[2:]
        for name, strength in (("gaussian", 0.01), ("poisson", 10_000), ("salt_and_pepper", 0.1))
    }
    assert noisy["gaussian"].std() == pytest.approx(20, rel=0.02)
    assert noisy["poisson"].std() == pytest.approx(20, rel=0.02)
    for extreme in (0, 4000):
        assert (noisy["salt_and_pepper"] == extreme).mean() == pytest.approx(0.05, rel=0.05)


def test_each_change_of_light_is_what_it_says():
    nm = np.array([400, 500, 505, 502, 1000, 2000.0])  # spectrometers overlap
    changes, ramp = robustness.Disturbances(InputSpec(6, tuple(nm))), np.tile(nm, (3, 2000, 1))
    np.testing.assert_allclose(
        changes.cloud(ramp, 0.4) / ramp, ramp * 0 + 0.4 * (nm / 1e3) ** -0.3, 1e-6
    )
    np.testing.assert_allclose(changes.shift_nm(ramp, 1)[0, 0], np.minimum(nm + 1, 2000), 1e-6)
    np.testing.assert_allclose(
        changes.skylight(ramp, 0.2)[0, 0] / nm, 1 + 0.2 * (400 / nm) ** 4, 1e-6
    )
    np.testing.assert_allclose(
        changes.haze(ramp, 0.1)[0, 0] - nm, nm.mean() / 10 * (400 / nm) ** 2, 1e-5
    )
    shade = 0.29 * (nm / 450) ** -1.2
    np.testing.assert_allclose(changes.shade(ramp, -1.2)[0, 0] / nm, shade, 1e-6)
    patches = changes.shade_patches(ramp, 8) / ramp
    shaded = patches[..., 0] < 1
    np.testing.assert_allclose(patches, np.where(shaded[..., None], shade, 1), 1e-6)
    assert shaded.mean() == pytest.approx(0.5, abs=0.1)
    assert not np.ptp(shaded.reshape(3, -1, 8).astype(int), axis=(0, 2)).any()
    by_band, by_cell = changes.band_gain(ramp, 0.01) / ramp, changes.cell_gain(ramp, 0.01) / ramp
    assert np.ptp(by_band, axis=(0, 1)).max() == np.ptp(by_cell, axis=0).max() == 0 < by_band.std()
    assert by_cell[0].std() == pytest.approx(0.01, rel=0.05)


def test_ssarins_accuracy_turns_with_the_scene_only_without_rotation(
    trained, scene, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(robustness, "STRENGTHS", {})  # only the rotations are looked at
    (tmp_path / "off.yaml").write_text(QUICK["ssarin"].replace("}", ", rotation: false}"))
    flags = ("--model", "ssarin", "--split", "random", "--config", tmp_path / "off.yaml")
    cli("train", scene.cube, scene.labels, "--out", tmp_path / "off", *flags)
    for run, same in ((trained("ssarin").run, True), (tmp_path / "off", False)):
        by_angle = cli.json("eval", run, scene.cube, scene.labels, "--robustness")["robustness"][
            "rotation"
        ]
        assert (len(set(by_angle.values())) == 1) == same
