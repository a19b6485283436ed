"""Ground that training never saw is refused, counted, and explained."""

import numpy as np
import pytest

import edgehsi
from edgehsi import Correction
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.radiometry.diagnosis import SpectrumDiagnosis
from edgehsi.training.run import open_run
from tests.conftest import MODELS
from tests.support.programs import read_log
from tests.support.scenes import WAVELENGTHS, read_map, write_envi

LAKE = np.interp(WAVELENGTHS, (420, 600, 750, 880), (1500, 1100, 150, 80))


@pytest.fixture(scope="module")
def with_a_lake(scene):
    cube = scene.array.copy()
    cube[14:34, 10:30] = np.random.default_rng(0).normal(LAKE, 20, (20, 20, 24))
    return cube


@pytest.mark.parametrize("name", MODELS)
def test_every_model_refuses_a_lake(trained, with_a_lake, tmp_path, cli, name):
    import torch

    stream = ("stream", trained(name).bundle, write_envi(tmp_path / "lake.hdr", with_a_lake))
    result = cli.json(*stream, "--out", tmp_path / "map.hdr", "--block", 3)
    labels, novelty = read_map(tmp_path / "map.hdr"), read_map(tmp_path / "map_novelty.hdr")
    assert not labels[14:34, 10:30].any()
    assert 400 <= result["unknown_pixels"] == (novelty > 1).sum() < 400 + 0.08 * labels.size
    np.testing.assert_array_equal(labels == 0, novelty > 1)
    logged = [int(row["unknown_pixels"]) for row in read_log(tmp_path / "map.hdr")]
    assert logged == (labels == 0).sum(axis=1).tolist()
    values = torch.tensor(with_a_lake.astype("f4")).transpose(1, 2)
    expected = open_run(trained(name).run).load_model().infer(values, torch.ones(48, 40))[1]
    np.testing.assert_allclose(novelty, expected, rtol=1e-3, atol=1e-4)
    assert (
        cli.json(*stream, "--out", tmp_path / "all.hdr", "--max-novelty", "inf")["unknown_pixels"]
        == 0
    )
    assert read_map(tmp_path / "all.hdr").all()


def test_the_limit_from_python_and_from_a_profile(bundle, with_a_lake, tmp_path, cli):
    with edgehsi.StreamClassifier(bundle, max_novelty=0.5) as classifier:
        rows = classifier.push(with_a_lake)
    np.testing.assert_array_equal(rows.labels == 0, rows.novelty > 0.5)
    np.testing.assert_array_equal(rows.unknown_pixels, (rows.labels == 0).sum(axis=1))
    (tmp_path / "flight.yaml").write_text("max_novelty: .inf")
    stream = (
        "stream",
        bundle,
        write_envi(tmp_path / "x.hdr", with_a_lake),
        "--out",
        tmp_path / "m.hdr",
    )
    assert "above 0" in cli.refuses(*stream, "--max-novelty", "nan")
    assert cli.json(*stream, "--config", tmp_path / "flight.yaml")["unknown_pixels"] == 0


FAULTS = {
    "unlike any in training": lambda cube, noise: 3 * LAKE + noise,
    "lens cap": lambda cube, noise: noise,
    "out of step": lambda cube, noise: np.roll(cube, 9, axis=2),
    "bands [11] do not fit": lambda cube, noise: cube * np.where(np.arange(24) == 11, 3, 1),
    "jagged": lambda cube, noise: cube * np.tile([0.1, 1, 3], 8),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_the_warning_names_the_likely_cause(bundle, scene, tmp_path, cli, cause):
    cube = FAULTS[cause](scene.array, np.random.default_rng(0).normal(0, 5, scene.array.shape))
    flags = ("--out", tmp_path / "m.hdr", "--max-novelty", 0.5)  # this scene's noise hides much
    result = cli.json("stream", bundle, write_envi(tmp_path / "x.hdr", cube), *flags)
    assert result["unknown_pixels"] > 0.9 * scene.truth.size
    (warning,) = (line for line in cli.err.splitlines() if "pixels are unknown" in line)
    assert cause in warning


def test_a_lasting_spell_is_warned_of_once_and_a_short_one_never(bundle, scene, events):
    lake = np.broadcast_to(3 * LAKE, (40, 24))
    with edgehsi.StreamClassifier(bundle) as classifier:
        for n in range(400):  # 20 lines a second
            over_water = 20 <= n < 35 or 120 <= n < 260
            classifier.push(lake if over_water else scene.array[n % 48], timestamp=n / 20)
            if n == 119:
                assert not events
            if n == 259:
                assert [alarm.name for alarm in classifier.alarms] == ["unknown_pixels"]
        assert not classifier.alarms
    assert [alarm.name for alarm in events] == ["unknown_pixels"] * 2  # it began, and it ended


def test_a_flat_spectrum_and_a_missing_dark_are_named():
    spec = InputSpec(24, level_range=(400, 900), dark_subtracted=True, typical=tuple(LAKE))
    for spectrum, cause in ((LAKE * 0 + 600, "flat"), (LAKE + 500, "Add --dark")):
        watch = SpectrumDiagnosis("camera", spec, Correction(), Metadata())
        watch.check_references(np.dtype("u2"))
        watch.examine(np.tile(spectrum[:, None], 9), np.ones(9))
        assert cause in watch.why_unknown().long


def test_a_cured_overexposure_is_not_called_an_overflow_at_landing(bundle, scene, tmp_path, cli):
    flight = np.tile(scene.array, (50, 1, 1))
    flight[:800] = 65_535
    cli("stream", bundle, write_envi(tmp_path / "c.hdr", flight), "--out", tmp_path / "map.hdr")
    assert "33% of the pixels are bad: they are saturated" in cli.err and "overflow" not in cli.err
