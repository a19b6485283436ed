"""The kernel's 16-bit forms, held to its FP32 one, on ground and on what is nothing like it."""

import dataclasses
import shutil

import numpy as np
import pytest

from edgehsi import Correction, StreamClassifier
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle
from edgehsi.formats.artefacts.kernel_weights import DIRECTIONS
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.backends.native import (
    arithmetic,
    front_packing,
    library,
    linenet_front,
    packing,
)
from edgehsi.runtime.backends.stepper import scene_output
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Refusal, joined
from tests.runtime.backends import test_fused_correction as cameras
from tests.support.kernel_replay import sixteen_bit_builds
from tests.support.scenes import read_map, write_envi
from tests.support.sensor import Sensor

BUILDS = sixteen_bit_builds()
NATIVE = next((each for each in ("int16", "fp16") if library.builds(each)), None)

pytestmark = pytest.mark.skipif(not NATIVE, reason="there was no compiler")


@pytest.fixture
def gated(calibrated):
    return calibrated("linenet").bundle


def both(bundle, counts, build, precision):
    """FP32's output and the build's, for (lines, samples, bands) counts."""
    for how in ({}, {"build": build, "precision": precision}):
        with open_kernel(open_bundle(bundle), counts.shape[1], **how) as kernel:
            yield scene_output(kernel, counts.transpose(0, 2, 1), np.ones(counts.shape[:2]))


@pytest.mark.parametrize(("build", "precision"), BUILDS)
@pytest.mark.parametrize("brightest", [3e-3, 255, 4095, 65_535, 1e9])
def test_it_is_as_exact_in_any_light(bundle, scene, build, precision, brightest):
    exact, found = both(bundle, scene.array * (brightest / scene.array.max()), build, precision)
    assert (found.labels == exact.labels).mean() >= 0.999
    assert np.percentile(np.abs(found.novelty / exact.novelty - 1), 99) < 0.02


@pytest.mark.parametrize("pedestal", [0, 50_000])
def test_a_pedestal_costs_no_precision(gated, scene, tmp_path, cli, pedestal):
    counts = (scene.array / scene.array.max() * 3000).astype(np.uint16) + np.uint16(pedestal)
    flight, novelty = (write_envi(tmp_path / "raw.hdr", counts), "--dark", pedestal), []
    for name in ("fp32", NATIVE):
        cli("stream", gated, *flight, "--precision", name, "--out", tmp_path / f"{name}.hdr")
        novelty.append(read_map(tmp_path / f"{name}_novelty.hdr").astype(float))
    assert np.percentile(np.abs(novelty[1] / novelty[0] - 1), 99) < 0.02


def flown(bundle, raw, correction, **how):
    """The rows of a flight, and the precision that it ended in."""
    with open_kernel(open_bundle(bundle), raw.shape[1], len(raw), **how) as kernel:
        corrector = cameras.corrector_for(kernel, raw, Metadata(), correction)
        core = Core(corrector, kernel, Refusal())
        parts = [*core.step(core.prepare(raw, np.zeros(len(raw)), None)), core.finish()]
        return joined([make_rows() for make_rows in parts]), kernel.precision


@pytest.mark.parametrize(("build", "precision"), BUILDS)
@pytest.mark.parametrize("with_white", [False, True])
@pytest.mark.parametrize(("level", "deviation"), [(400, 90), (12_000, 2000), (50_000, 3000)])
def test_nor_does_a_patterned_dark(
    bundle, scene, tmp_path, build, precision, with_white, level, deviation
):
    """The ground is about 90 counts over it."""
    pattern = {
        "dark": level,
        "dark_deviation": deviation,
        "full": 65_535,
        "dead": 0.01 * with_white,
    }
    sensor = Sensor(
        40, 24, white=90 / 2500, read_noise=0.5, electrons=500, weak=0, hot=0, **pattern
    )
    files = {"dark": sensor.references(tmp_path)["dark"]}
    if with_white:  # for a reflectance of 1 to be one count of training
        white = sensor.expose(np.zeros((32, 1, 1)), name="dark").mean(axis=0) + sensor.response
        files["white"] = write_envi(tmp_path / "white.hdr", white[None])
    flight = bundle, sensor.expose(scene.array), Correction(**files)
    exact = flown(*flight)[0]
    found, ended_in = flown(*flight, build=build, precision=precision)
    assert ended_in == precision and (exact.labels > 0).mean() > 0.9
    assert (found.labels == exact.labels).mean() >= 0.999
    assert np.percentile(np.abs(found.novelty / exact.novelty - 1), 99) < 0.02


def test_a_flight_that_it_would_spoil_is_flown_in_fp32(
    gated, scene, classify, tmp_path, cli, events, monkeypatch
):
    """Here the fault is in folding a correction in, which the gate and the self-test never do."""

    def coarse_once_folded(weights, linear, samples, loaded, numbers):
        if linear.gain.shape[1] > 1 and numbers is not arithmetic.FP32:
            numbers = dataclasses.replace(numbers, most_weight=1 if numbers.is_integer else 1e-7)
        return front_packing.PackedFront(weights, linear, samples, loaded, numbers)

    monkeypatch.setattr(linenet_front, "PackedFront", coarse_once_folded)
    white = write_envi(tmp_path / "white.hdr", np.ones((1, 40, 24), "f4"))
    flight = (scene.cube, "--white", white, "--precision", NATIVE, "--out", tmp_path / "map.hdr")
    assert cli.json("stream", gated, *flight)["precision"] == "fp32"
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))
    with StreamClassifier(gated, correction=Correction(white=white), precision=NATIVE) as pushed:
        labels = joined([pushed.push(scene.array), pushed.flush()]).labels
    np.testing.assert_array_equal(labels, classify(scene.array))
    assert [event.kind for event in events].count(AlarmKind.PRECISION_FELL_BACK) == 2


def foreign(rng, ground):
    """Scenes that are nothing like the ground, by name."""
    shape, band = ground.shape, np.arange(ground.shape[2])
    yield "black", np.zeros(shape)
    yield "lens cap", rng.normal(100, 3, shape)
    yield "lens cap, less its dark", rng.normal(0, 3, shape)
    yield "noise", rng.integers(0, 65_536, shape)
    yield "extremes", rng.choice([0, 65_535], shape)
    yield "signed extremes", rng.choice([-32_768, 32_767], shape)
    yield "full", np.full(shape, 65_535)
    yield "negative", -1.0 * ground
    for n in band[::3]:
        yield f"only band {n}", np.broadcast_to(65_535.0 * (band == n), shape)
        yield f"a laser in band {n}", np.where(band == n, 1e12, ground)
        yield f"a glint in band {n}", np.where(band == n, 65_535, ground / 4)


@pytest.mark.parametrize(("build", "precision"), BUILDS)
def test_what_is_unknown_in_fp32_is_unknown(bundle, scene, build, precision):
    for name, counts in foreign(np.random.default_rng(0), scene.array[:6]):
        exact, found = both(bundle, counts, build, precision)
        assert (exact.novelty > 1).all() or name in ("lens cap", "full"), name  # a class is grey
        assert (found.novelty > 1)[exact.novelty > 1].all(), name
        assert np.isfinite(found.probabilities).all(), name
        if "laser" not in name:  # there FP16 runs out, and gives the pixel the most novelty
            np.testing.assert_allclose(found.novelty, exact.novelty, 0.1, err_msg=name)


@pytest.mark.parametrize(("build", "precision"), BUILDS)
def test_a_flawed_camera_gives_the_same_features(bundle, build, precision, tmp_path):
    for seed in range(12):
        camera = cameras.random_camera(np.random.default_rng([seed, len(build)]), tmp_path)
        raw, results = camera[0], []
        for block, how in (
            (1, {}),
            *((n, {"build": build, "precision": precision}) for n in (1, 7)),
        ):
            with open_kernel(open_bundle(bundle), raw.shape[1], **how) as kernel:
                corrector = cameras.corrector_for(kernel, *camera)
                results.append(cameras.fused(kernel, corrector, raw, block))
        (exact, good), (found, valid), in_blocks = results
        np.testing.assert_array_equal(valid, good)
        np.testing.assert_array_equal(found, in_blocks[0])
        # The features are in standard deviations within a class.
        assert np.percentile(np.abs(found - exact), 95) < 0.03, seed


@pytest.mark.parametrize("widths", [(3,), (64, 32, 5), (300, 2, 40, 7)])
def test_no_features_can_overflow_the_integers(widths):
    """In exact integers, on the corners that push each first sum furthest."""
    rng, sizes = np.random.default_rng(0), (DIRECTIONS, *widths)
    layers = [rng.standard_cauchy((1 + a, b)) for a, b in zip(sizes, widths, strict=False)]
    units = rng.uniform(1e-6, 1e-3, DIRECTIONS)
    scaled = [
        np.rint(x).astype(np.int64)
        for x in packing.scaled_perceptron(layers, units, arithmetic.INT16)[0]
    ]
    corners = np.sign(np.vstack([layers[0][1:].T, rng.normal(size=(500, DIRECTIONS))]))
    values = (np.vstack([corners, -corners]) * 32_767).astype(np.int64)
    for layer in scaled:
        sums = layer[0] + values @ layer[1:]
        assert np.abs(sums).max() < 2**31 and np.abs(layer[1:]).max() < 2**15
        values = (sums >> 16).clip(0)


def test_it_flies_only_when_asked_for(gated, scene, tmp_path, cli):
    for name, flags in (("fp32", ()), (NATIVE, ("--precision", NATIVE))):
        flown = cli.json("stream", gated, scene.cube, "--out", tmp_path / f"{name}.hdr", *flags)
        assert (flown["backend"], flown["precision"]) == ("native", name)
    exact, found = (read_map(tmp_path / f"{name}.hdr") for name in ("fp32", NATIVE))
    assert (found == exact).mean() >= 0.999
    checks = {check["name"]: check["status"] for check in cli.json("doctor", gated)["checks"]}
    assert checks[f"self-test, native {NATIVE}"] == "ok"
    assert f"{NATIVE} for native" in cli("info", gated)
    measured = cli.json("bench", gated, "--samples", 40, "--block", 4, "--seconds", 0.01)["results"]
    assert ("native", NATIVE) in [(each["backend"], each["precision"]) for each in measured]


def test_it_does_not_fly_before_the_gate(bundle, scene, tmp_path, cli):
    flight = ("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr", "--precision", NATIVE)
    assert f"calibrate {bundle} CUBE --precision {NATIVE}" in cli.refuses(
        *flight, "--backend", "native"
    )


@pytest.mark.skipif(NATIVE != "int16", reason="for x86")
def test_a_wrong_choice_is_explained(gated, trained, scene, tmp_path, cli):
    flight = (scene.cube, "--out", tmp_path / "map.hdr", "--precision")
    assert "Choose int16" in cli.refuses("stream", gated, *flight, "fp16", "--backend", "native")
    assert cli.json("stream", gated, *flight, "fp16")["backend"] == "onnxruntime"
    for arguments in (
        ("stream", gated, *flight, "int16", "--backend", "onnxruntime", "--force"),
        ("stream", trained("ssfan").bundle, *flight, "int16", "--force"),
        ("calibrate", trained("ssfan").bundle, scene.cube, "--precision", "int16"),
        ("build", gated, "--precision", "int16"),
    ):
        assert "linenet's native kernel" in cli.refuses(*arguments)


def test_it_has_a_tolerance_of_its_own(gated, scene, tmp_path, cli):
    bundle = open_bundle(shutil.copytree(gated, tmp_path / "bundle"))
    kernels = bundle.manifest.reduced_kernels
    assert all(each.self_test_tolerance < 0.01 for each in kernels)
    strict = tuple(dataclasses.replace(each, self_test_tolerance=1e-12) for each in kernels)
    Bundle(
        bundle.path, dataclasses.replace(bundle.manifest, reduced_kernels=strict)
    ).save_manifest()
    flight = ("stream", bundle.path, scene.cube, "--out", tmp_path / "map.hdr")
    refusal = cli.refuses(*flight, "--precision", NATIVE, "--backend", "native", status=1)
    assert "native kernel is out by" in refusal
    assert not cli.json("doctor", bundle.path, status=1)["ok"]
    assert cli.json(*flight)["backend"] == "native"


@pytest.mark.skipif(NATIVE != "int16", reason="for x86")
def test_a_kernel_that_fails_the_gate_is_not_added(own_bundle, scene, cli, monkeypatch):
    coarse = dataclasses.replace(arithmetic.INT16, most_weight=4)
    monkeypatch.setitem(arithmetic.ARITHMETIC, "int16", coarse)
    arguments = ("calibrate", own_bundle, scene.cube, "--precision", "int16")
    assert "unchanged" in cli.refuses(*arguments, status=1)
    monkeypatch.undo()
    assert "int16 for native: added" in cli(*arguments)
    assert "already has an int16 kernel" in cli.refuses(*arguments)
    cli(*arguments, "--force")
    assert len(open_bundle(own_bundle).manifest.reduced_kernels) == 1
