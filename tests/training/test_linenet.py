"""What linenet is for: other light, other sensors, small objects, and few labels."""

import numpy as np
import pytest
import yaml

import edgehsi
from edgehsi.radiometry.scene import pedestal
from edgehsi.training.linenet import training
from tests.conftest import QUICK, USUAL_DESIGN
from tests.support.scenes import IDS, WAVELENGTHS, fields, signatures, write_envi


@pytest.fixture
def learn(tmp_path):
    """Trains on all of some labels; gives the result, and a function from a cube to its map."""

    def run(cube, labels, recipe="epochs: 9", name="run"):
        header = write_envi(tmp_path / f"{name}.hdr", cube.astype("f4"), wavelengths=WAVELENGTHS)
        np.save(tmp_path / "labels.npy", labels)
        (tmp_path / "recipe.yaml").write_text(recipe)
        settings = {"out": tmp_path / name, "split": "none", "config": tmp_path / "recipe.yaml"}
        result = edgehsi.train(header, tmp_path / "labels.npy", **settings)
        edgehsi.export(tmp_path / name, tmp_path / f"{name}-bundle")

        def classify(array, max_novelty=np.inf):
            with edgehsi.StreamClassifier(
                tmp_path / f"{name}-bundle", max_novelty=max_novelty
            ) as c:
                return np.concatenate([c.push(array).labels, c.flush().labels])

        return result, classify

    return run


@pytest.mark.parametrize("factor", [0.01, 0.3, 2, 100])
def test_brightness_changes_nothing(classify, scene, factor):
    np.testing.assert_array_equal(classify(scene.array * float(factor)), classify(scene.array))


def test_classes_that_differ_in_brightness_alone(learn):
    def scene(seed):
        truth = fields(seed=seed)[1]
        spectra = signatures()[[0, 0, 2, 3]] * [[1], [0.7], [1], [1]]
        return np.random.default_rng(seed).normal(spectra[np.searchsorted(IDS, truth)], 60), truth

    (result, classify), (cube, truth) = learn(*scene(0)), scene(1)
    assert result["chosen"]["brightness"]
    assert (classify(cube, 1) == truth).mean() > 0.95
    assert (classify(cube * 0.4) == truth)[truth > 3].mean() > 0.95  # the others still ignore it


def test_fields_are_smoothed_and_a_mosaic_is_not(learn, scene, tmp_path, caplog):
    caplog.set_level("INFO")
    chosen = learn(*fields(noise=500), name="fields")[0]["chosen"]
    assert chosen["dilations"] and not chosen["brightness"]
    assert "Chose smoothing over" in caplog.text
    assert yaml.safe_load((tmp_path / "fields" / "recipe.yaml").read_text())["network"] == chosen
    rng = np.random.default_rng(0)
    kind = rng.integers(4, size=(48, 40))
    result, classify = learn(rng.normal(signatures()[kind], 300), kind + 1)
    assert (result["chosen"]["dilations"], result["chosen"]["vote_radius"]) == ([], 0)
    assert (classify(rng.normal(signatures()[kind], 300)) == kind + 1).mean() > 0.8


def test_classes_that_no_line_divides_get_a_perceptron(learn):
    kind = np.searchsorted(IDS, fields()[1])
    a, b = (signatures() - signatures().mean(axis=0))[:2]
    spectra = 2000 + np.array([a + b, a - b, b - a, -a - b])
    result, classify = learn(
        cube := np.random.default_rng(0).normal(spectra[kind], 40), 1 + (kind % 3 > 0)
    )
    assert result["chosen"]["hidden"]
    assert (classify(cube) == 1 + (kind % 3 > 0)).mean() > 0.98


@pytest.mark.parametrize(("each", "draws", "least"), [(1, 3, 0.75), (8, 1, 0.9)])
def test_scattered_single_pixels(learn, scene, each, draws, least):
    """One noisy pixel a class can be unlucky, so that case is a mean over several draws."""
    cube, truth = fields(seed=1)
    recipe, accuracies = "epochs: 9", []
    for draw in range(draws):
        labels, rng = np.zeros_like(scene.truth), np.random.default_rng(draw)
        for class_id in IDS:
            labels.flat[rng.choice(np.flatnonzero(scene.truth == class_id), each)] = class_id
        result, classify = learn(scene.array, labels, recipe, f"run{draw}")
        accuracies.append((classify(cube) == truth).mean())
        recipe = yaml.safe_dump({"epochs": 9, "network": result["chosen"]})  # searched for once
    assert np.mean(accuracies) > least


def test_one_pixel_a_class_does_not_depend_on_rounding(learn, scene):
    labels = np.zeros_like(scene.truth)
    labels.flat[[np.flatnonzero(scene.truth == class_id)[50] for class_id in IDS]] = IDS
    recipe, cube = f"epochs: 3\n{USUAL_DESIGN}", fields(seed=1)[0]
    first, second = (
        learn(scene.array * (1 + error), labels, recipe, f"run{n}")[1](cube)
        for n, error in enumerate((0, 3e-7))
    )
    assert (first == second).mean() > 0.995


def test_trials_on_some_tiles_of_a_large_flight(learn, monkeypatch):
    monkeypatch.setattr("edgehsi.training.linenet.training_pixels._TILE_SIDE", 24)
    monkeypatch.setattr(training, "_TRIAL_AREA", 5000)
    monkeypatch.setattr(training, "_TRIAL_PIXELS", 500)
    cube, truth = fields(96, 100)
    assert (learn(cube, truth, f"epochs: 5\n{USUAL_DESIGN}")[1](cube, 1) == truth).mean() > 0.95


def test_small_objects_survive_in_clean_fields(learn):
    # Absorption bands, which no change of light could explain.
    dips = -1200 * (np.arange(24) // 2 % 4 == np.arange(4)[:, None]) * (np.arange(24) < 16)
    cube, truth = fields(noise=60)
    classify = learn(cube + dips[np.searchsorted(IDS, truth)], truth, f"epochs: 9\n{USUAL_DESIGN}")[
        1
    ]
    kind = np.zeros((40, 40), int)
    for n, (line, sample) in enumerate(np.ndindex(4, 4)):
        kind[10 * line + 4 :, 10 * sample + 4 :][: 1 + n % 2, : 1 + n % 2] = 1 + n % 3
    right = classify(
        np.random.default_rng(0).normal((signatures() + dips)[kind], 60), 1
    ) == np.take(IDS, kind)
    assert right[kind > 0].mean() > 0.9
    assert right[kind == 0].all()


def test_a_published_network_can_learn_other_light_too(learn, scene):
    recipe = f"model: ssfan\n{QUICK['ssfan']}".replace("components: 6", "components: 12")
    cube, truth = fields(noise=60)
    cloudy = cube * 0.4 * (WAVELENGTHS / 1000) ** -0.3
    plain, relit = (
        learn(cube, truth, f"{recipe}\nrelight: {on}", f"{on}")[1] for on in (False, True)
    )
    assert (relit(cloudy, 1) == truth).mean() > 0.9 > (plain(cloudy) == truth).mean()
    assert (plain(cloudy, 1) == 0).mean() > 0.9  # it knows that it does not know this light
    assert (relit(cube * 0.29 * (WAVELENGTHS / 450) ** -1.2, 1) == 0).mean() > 0.6  # nor shade


def test_a_pedestal_is_noticed_until_it_is_taken_off(tmp_path, cli, scene):
    from tensorly.datasets import load_indian_pines

    counts = load_indian_pines().tensor[::3, ::3]
    assert pedestal(counts.reshape(-1, 200)) == pytest.approx(1000, abs=30)
    assert pedestal(counts.reshape(-1, 200) - 1000) is pedestal(scene.array.reshape(-1, 24)) is None
    np.save(tmp_path / "labels.npy", 1 + (counts[..., 50] > np.median(counts[..., 50])))
    (tmp_path / "recipe.yaml").write_text(f"epochs: 1\n{USUAL_DESIGN}")
    np.save(tmp_path / "cube.npy", counts[..., 90:110])
    train = ("train", tmp_path / "cube.npy", tmp_path / "labels.npy", "--out", tmp_path / "run")
    for flags in ((), ("--dark", 1000, "--force")):
        cli(*train, "--config", tmp_path / "recipe.yaml", "--split", "none", *flags)
        assert ("dark level of about 1000" in cli.err) != bool(flags)
        assert "cube.npy: has no wavelengths" in cli.err


def test_no_real_scene_without_a_pedestal_is_accused(samples):
    for name in ("potsdam", "trees", "crowns_2019"):
        spectra = edgehsi.open_cube(samples / "scenes" / f"{name}.npz").read()
        assert pedestal(spectra[spectra.any(axis=2)]) is None
