"""A flight whose files have different exposures, as Resonon's software records it."""

from types import SimpleNamespace

import numpy as np
import pytest

import edgehsi
from edgehsi import Correction, InputError, open_cube
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.radiometry.scene import Scene
from tests.conftest import QUICK
from tests.support import scenes
from tests.support.sensor import Sensor

SENSOR = Sensor(32, scenes.BANDS).sound()
ASPHALT, CONCRETE = 0.1, 0.3  # both grey, so that only the level tells them apart
SHUTTERS = (8, 2.7, 2.7, 5)
LINES = 13  # in each file, so that no step ends with one
TRUTH = np.tile(np.repeat([1, 2], 16).astype("u1"), (LINES * len(SHUTTERS), 1))
TEXTURE = np.random.default_rng(0).normal(1, 0.05, (*TRUTH.shape, scenes.BANDS))
GROUND = np.where(TRUTH == 1, ASPHALT, CONCRETE)[..., None] * TEXTURE


def record(folder, shutters=SHUTTERS, extra="", gains=(0, 0, 0, 0), dtype="u2"):
    (folder := folder / "flight").mkdir()
    for n, (shutter, gain) in enumerate(zip(shutters, gains, strict=True)):
        ground = GROUND[n * LINES :][:LINES]
        counts = SENSOR.expose(ground, (shutter or 8) / 8, name=f"file {n}").astype(dtype)
        settings = f"gain = {gain}\n{extra}\n" + (f"shutter = {shutter}" if shutter else "")
        SENSOR.write(folder / f"Pika_L_{n}.hdr", counts, settings)
    return folder


def in_units_of_the_first_file(flight, **correction):
    """The mean of each file's concrete."""
    values = Scene(open_cube(flight), Correction(**correction)).read()[0][..., 16:]
    means = values.reshape(len(SHUTTERS), -1).mean(axis=1)
    return means / means[0]


@pytest.fixture(scope="module")
def pavement(tmp_path_factory):
    """The flight, its references, and a model that was trained on it."""
    folder = tmp_path_factory.mktemp("pavement")
    flight, files = record(folder), SENSOR.references(folder, extra="shutter = 8")
    (folder / "recipe.yaml").write_text(QUICK["linenet"].replace("{", "{brightness: true, "))
    labels = scenes.write_envi(folder / "labels.hdr", TRUTH)
    settings = {"split": "random", "config": folder / "recipe.yaml"}
    edgehsi.train(flight, labels, out=folder / "run", correction=Correction(**files), **settings)
    edgehsi.export(folder / "run", folder / "bundle")
    flags = ("--dark", files["dark"], "--white", files["white"])
    return SimpleNamespace(
        flight=flight, files=files, flags=flags, labels=labels, bundle=folder / "bundle"
    )


@pytest.mark.parametrize(
    "flags",
    [(), ("--block", 1), ("--backend", "onnxruntime"), ("--rate", 2000, "--queue-lines", 99)],
)
def test_the_map_is_that_of_one_exposure(pavement, cli, tmp_path, flags):
    steady = record(tmp_path, (8, 8, 8, 8))
    for flight in (pavement.flight, steady):
        out = tmp_path / "map.hdr"
        cli("stream", pavement.bundle, flight, *pavement.flags, *flags, "--out", out, "--force")
        labels = scenes.read_map(out)
        assert (labels == TRUTH)[:, np.r_[:10, 22:32]].mean() > 0.97, flight


def test_eval_corrects_likewise(pavement, cli, tmp_path):
    changing, steady = (
        cli.json("eval", pavement.bundle, flight, pavement.labels, *pavement.flags)["oa"]
        for flight in (pavement.flight, record(tmp_path, (8, 8, 8, 8)))
    )
    assert changing == pytest.approx(steady, abs=0.01) and steady > 0.95


def test_any_lines_are_read_at_their_own_exposure(pavement):
    scene = Scene(open_cube(pavement.flight), Correction(**pavement.files))
    for start, stop in ((40, 52), (0, 13), (12, 14), (13, 14), (5, 99), (-3, None)):
        values = scene.read(start, stop)[0]
        np.testing.assert_allclose(values.mean(axis=1), GROUND[start:stop].mean(axis=2), 0.03)


def test_a_given_ratio_is_that_of_the_first_file(pavement, tmp_path, events):
    files = SENSOR.references(tmp_path, extra="shutter = 8")
    files["white"].write_text(files["white"].read_text().replace("shutter = 8", "shutter = 4"))
    values = Scene(open_cube(pavement.flight), Correction(**files, exposure_ratio=2)).read()[0]
    np.testing.assert_allclose(values.mean(axis=1), GROUND.mean(axis=2) / 2, 0.03)
    assert [event.kind for event in events] == [AlarmKind.REFERENCE_OTHER_EXPOSURE]


def test_a_dark_alone_is_enough(pavement, events):
    np.testing.assert_allclose(in_units_of_the_first_file(pavement.flight, dark=400), 1, 0.01)
    assert not events


@pytest.mark.parametrize(
    ("extra", "dtype", "scaled", "warned"),
    [
        ("", "u2", True, True),
        (f"reflectance scale factor = {SENSOR.full}", "u2", True, True),
        ("reflectance scale factor = 10000", "u2", False, False),
        ("", "f4", False, True),
    ],
)
def test_with_no_references_only_counts_are_scaled(tmp_path, events, extra, dtype, scaled, warned):
    levels = in_units_of_the_first_file(record(tmp_path, extra=extra, dtype=dtype))
    assert (levels[1] > 1) == scaled  # for the dark level is scaled too
    assert [event.kind for event in events] == [AlarmKind.EXPOSURE_CHANGED] * warned


def test_a_changed_gain_is_named(tmp_path, events):
    in_units_of_the_first_file(record(tmp_path, (8, 8, 8, 8), gains=(0, 0, 6, 3)), dark=400)
    (event,) = events
    assert event.kind == AlarmKind.GAIN_CHANGED
    assert "from 0 to 6 at Pika_L_2" in event.long and "line 26" in event.long


def test_a_file_with_no_exposure_is_named(tmp_path, events):
    levels = in_units_of_the_first_file(record(tmp_path, (8, 4, None, 2)), dark=400)
    np.testing.assert_allclose(levels, 1, 0.01)
    (event,) = events
    assert event.kind == AlarmKind.EXPOSURE_UNRECORDED and "line 26" in event.long


def test_the_white_is_compared_with_the_first_exposure_that_is_known(tmp_path):
    flight, files = record(tmp_path, (None, 8, 4, 2)), SENSOR.references(tmp_path)
    files["white"].write_text(f"{files['white'].read_text()}shutter = 4")
    values = Scene(open_cube(flight), Correction(**files)).read()[0]
    np.testing.assert_allclose(values.mean(axis=1), GROUND.mean(axis=2) / 2, 0.03)


def test_a_reference_of_several_exposures_is_refused(pavement):
    with pytest.raises(InputError, match=r"Pika_L_1\S* has another exposure"):
        in_units_of_the_first_file(pavement.flight, white=pavement.flight)
