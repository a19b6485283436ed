"""`build --report`, and how `auto` chooses by what it measured."""

import dataclasses
import shutil
import sys

import numpy as np
import pytest

from edgehsi import EdgeHSIError
from edgehsi.bench import proof
from edgehsi.bench.camera import camera_like
from edgehsi.formats.artefacts import speeds
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.speeds import Speed
from edgehsi.runtime import machine
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend
from edgehsi.runtime.profile import read_profile
from edgehsi.runtime.sources.kinds import open_source
from tests.support import scenes

SAMPLES = 56
PERSONAL = ("jane-doe", "smith farm", "127.0.0.1", "Maize")


@pytest.fixture
def folder(calibrated, tmp_path):
    """A bundle, and a flight whose camera has twice the model's bands and a dark reference."""
    folder = tmp_path / "jane-doe" / "smith farm"
    shutil.copytree(calibrated("linenet").bundle, folder / "bundle")
    centres = np.linspace(410, 890, 2 * scenes.BANDS)
    dark = np.random.default_rng(0).integers(90, 110, (1, SAMPLES, len(centres)), np.uint16)
    for name in ("camera", "dark"):
        scenes.write_envi(folder / f"{name}.hdr", dark, wavelengths=centres)
    (folder / "flight.yaml").write_text(
        "bundle: bundle\nsource: tcp://127.0.0.1:1\nheader: camera.hdr\nrate: 100\n"
        "correction: {dark: dark.hdr}\n"
    )
    return folder


@pytest.fixture
def prove(folder, cli):
    """Gives the stages' results, the JSON and the report, which must not be personal."""

    def run(*flags, status):
        files = folder / "bundle", "--flight", folder / "flight.yaml", "--report", folder / "r.md"
        found = cli.json("build", *files, "--seconds", 0.02, *flags, status=status)
        report = (folder / "r.md").read_text()
        assert not [word for word in PERSONAL if word in report]
        return {stage["name"]: stage["status"] for stage in found["stages"]}, found, report

    return run


def test_it_builds_checks_and_times_everything(gpu, folder, prove, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    stages, found, report = prove("--precision", "all", status=0)
    assert {build._shapes["lines"][1][2] for build in gpu.world.builds} == {SAMPLES}
    trials = {(trial["backend"], trial["precision"]): trial for trial in found["trials"]}
    for precision in ("fp32", "fp16", "int8"):
        assert stages[f"build {precision}"] == "ok" and ("onnxruntime", precision) in trials
        assert trials["tensorrt", precision]["timed"]["live"]["rate"] == 100
    assert trials["tensorrt", "fp32"]["agreement"] == 1
    assert "PASSED" in report and "[INFO] a builder" in report and "in video" in report
    assert (
        "as measured on this board"
        in open_backend(open_bundle(folder / "bundle"), SAMPLES, BackendChoice())[1]
    )
    again = "build", folder / "bundle", "--report", folder / "r.md"
    assert "already exists" in cli.refuses(*again)


def test_the_stand_in_camera_is_corrected_into_the_stored_lines(folder):
    bundle, flight = open_bundle(folder / "bundle"), read_profile(folder / "flight.yaml")
    camera = camera_like(open_source(flight.source, flight), flight.correction, bundle)
    values, valid = np.empty((2, scenes.BANDS, SAMPLES), np.float32), np.empty((2, SAMPLES))
    camera.corrector.apply(camera.lines(2), values, valid)
    stored = bundle.stored_lines().values[:2]
    assert camera.raw.shape[1:] == (SAMPLES, 2 * scenes.BANDS) and valid.all()
    assert np.abs(values[..., : stored.shape[2]] - stored).mean() < 0.02 * stored.mean()


def test_with_no_gpu_it_measures_the_cpu_and_fails(folder, prove, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    stages, found, report = prove("--precision", "all", status=1)
    assert [name for name, status in stages.items() if status != "ok"] == ["GPU"]
    assert found["trials"] and "| onnxruntime fp32 | " in report.partition("## Speed")[2]
    assert "tensorrt is not installed" in report and not (folder / "bundle/speeds").exists()


@pytest.mark.parametrize(
    ("missing", "stage", "timed"),
    [
        ("bundle/manifest.json", "bundle", False),
        ("flight.yaml", "flight profile", False),
        ("camera.hdr", "flight profile", False),
        ("dark.img", "correction", True),
    ],
)
def test_bad_input_still_gives_a_report(gpu, folder, prove, missing, stage, timed):
    (folder / missing).unlink()
    _, found, report = prove(status=2)
    assert f"FAILED: {stage}." in report and bool(found["trials"]) == timed


def test_a_correction_in_other_units_than_the_models_fails(gpu, folder, prove):
    profile = folder / "flight.yaml"
    profile.write_text(profile.read_text().replace("dark.hdr", "dark.hdr, saturation: 1023"))
    assert "FAILED: correction." in prove(status=2)[2]


def test_references_unlike_trainings_are_named(gpu, folder, prove):
    bundle = open_bundle(folder / "bundle")
    spec = dataclasses.replace(bundle.manifest.input, dark_subtracted=True)
    manifest = dataclasses.replace(
        bundle.manifest, input=spec, graphs=bundle.manifest.graphs[:1], reduced_kernels=()
    )
    dataclasses.replace(bundle, manifest=manifest).save_manifest()
    profile = folder / "flight.yaml"
    profile.write_text(profile.read_text().replace("correction: {dark: dark.hdr}", ""))
    assert "Warning: tcp://ADDRESS: expect wrong classes" in prove(status=0)[2]


def test_an_engine_that_moves_novelty_gets_a_warning(gpu, prove, monkeypatch):
    step = TensorRtBackend.step

    def less_novel_in_flight(backend, values, valid):
        output = step(backend, values, valid)
        output.novelty[:] *= 1 if backend.wants_probabilities else 0.7
        return output

    monkeypatch.setattr(TensorRtBackend, "step", less_novel_in_flight)
    report = prove(status=0)[2]
    assert "Warning: tensorrt fp16 moves novelty by 30%" in report and "fp32 moves" not in report


def test_a_kernel_that_does_not_load_leaves_the_others_measured(gpu, prove, monkeypatch):
    def stale(*_):
        raise EdgeHSIError("the native kernel was built from other sources.")

    monkeypatch.setattr(library, "builds", stale)
    _, found, report = prove(status=0)
    assert {trial["backend"] for trial in found["trials"]} == {"onnxruntime", "tensorrt"}
    assert "Warning: leaving out the native kernel" in report


def test_an_engine_with_another_map_is_never_chosen(gpu, folder, prove, monkeypatch):
    """It passes its self-test, which asks for probabilities, and goes wrong only in a flight."""
    step = TensorRtBackend.step

    def wrong_in_flight(backend, values, valid):
        output = step(backend, values, valid)
        output.labels[:] *= backend.wants_probabilities
        return output

    monkeypatch.setattr(TensorRtBackend, "step", wrong_in_flight)
    stages, _, report = prove(status=1)
    assert (stages["build fp16"], stages["tensorrt fp16"]) == ("ok", "failed")
    assert "Do not fly" in report and "a flight takes tensorrt" not in report


def test_a_crash_leaves_a_report_that_names_its_stage(gpu, folder, cli, monkeypatch):
    def crash(*_):
        raise SystemExit(134)

    monkeypatch.setattr(proof, "build", crash)
    cli("build", folder / "bundle", "--report", folder / "r.md", status=134)
    assert "crashed, in the stage 'build fp16'" in (folder / "r.md").read_text()


def test_a_rate_that_nothing_reaches_fails(gpu, prove):
    assert "does not keep up with 1e+08" in prove("--rate", 1e8, status=1)[2]


def test_without_a_report_it_only_builds(gpu, folder, cli):
    build = "build", folder / "bundle", "--flight", folder / "flight.yaml"
    built = cli.json(*build, "--precision", "all")["engines"]
    assert [(each["precision"], each["samples"]) for each in built] == [
        (precision, SAMPLES) for precision in ("fp32", "fp16", "int8")
    ]
    assert "Leave out --samples" in cli.refuses(*build, "--samples", 640)
    assert "need --report" in cli.refuses(*build, "--rate", 100)
    assert "Markdown" in cli.refuses(*build, "--report", folder / "flight.yaml", "--force")


MEASURED = (
    Speed("onnxruntime", "int8", 5000, 0.01),
    Speed("onnxruntime", "fp32", 400, 0.2),
    Speed("tensorrt", "fp16", 2000, 0.3),
)


@pytest.fixture
def chosen(gpu, folder, cli):
    """Gives what `auto` takes, on a board where the speeds are `MEASURED`."""
    cli("build", folder / "bundle", "--samples", 40)
    bundle = open_bundle(folder / "bundle")
    speeds.save_speeds(bundle, speeds.SpeedRecord(1, machine.board(), 40, 100, MEASURED))

    def run(**choice):
        backend, why = open_backend(open_bundle(bundle.path), 40, BackendChoice(**choice))
        backend.close()
        return backend.name, backend.precision, "as measured" in why

    return run


def test_auto_takes_the_least_cpu_that_keeps_up_and_never_a_reduced_cpu(chosen):
    assert chosen() == ("onnxruntime", "fp32", True)
    assert chosen(rate=350) == chosen(rate=4000) == ("tensorrt", "fp16", True)
    assert chosen(precision="int8") == ("onnxruntime", "int8", True)


def test_auto_warns_and_takes_the_next_if_the_best_fails(gpu, chosen, events):
    gpu.cuda.device_name = "Thor"
    assert chosen(rate=350) == ("onnxruntime", "fp32", True)
    assert [event.kind.name for event in events] == ["BEST_UNUSABLE"]


@pytest.mark.parametrize("change", ["power mode", "engine", "calibration", "damage"])
def test_speeds_that_may_be_stale_are_not_used(chosen, folder, cli, monkeypatch, change):
    bundle = open_bundle(folder / "bundle")
    if change == "power mode":
        monkeypatch.setattr(machine, "power_mode", lambda: "7W")
    elif change == "engine":
        cli("build", bundle.path, "--samples", 40, "--precision", "int8")
    elif change == "calibration":
        graphs = tuple(graph for graph in bundle.manifest.graphs if graph.precision != "int8")
        manifest = dataclasses.replace(bundle.manifest, graphs=graphs)
        dataclasses.replace(bundle, manifest=manifest).save_manifest()
    else:
        next(bundle.path.glob("speeds/*.json")).write_text("{")
    assert chosen() == ("tensorrt", "fp16", False)
