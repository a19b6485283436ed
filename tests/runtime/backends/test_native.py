"""The native kernel, held to the step graph."""

import dataclasses
import json
import os
import runpy
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import edgehsi
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle, store
from edgehsi.formats.artefacts.kernel_weights import read_linenet_weights
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.stepper import scene_output
from tests.conftest import ROOT, folder_named_by
from tests.support import kernel_replay
from tests.support.scenes import read_map, write_envi
from tests.support.shaken_weights import shake

# Bands, classes, and the network's options.
DESIGNS = [
    (24, 4, "dilations: [1, 2, 4], vote_radius: 3, hidden: [64, 32]"),
    (7, 2, "dilations: [], vote_radius: 0, hidden: []"),
    (61, 19, "dilations: [1], vote_radius: 2, hidden: [5], brightness: true"),
    (33, 3, "dilations: [17, 2], vote_radius: 5, hidden: [17, 40, 9]"),
    (12, 9, "patch: 7"),
    (9, 3, "patch: 5, width: 2"),
    (8, 4, "patch: 15, width: 21"),
    (26, 3, "patch: 3, dsa: true"),
]
TYPES = ("u2", "i2", "u1", "f4", ">u2", "f8")
WIDTHS = (1, 3, 15, 16, 17, 40, 131, 200)

pytestmark = pytest.mark.skipif(
    not (library.builds() or os.environ.get("EDGEHSI_AARCH64")), reason="there was no compiler"
)


def ground(rng, spectra, lines, samples):
    kind = rng.integers(len(spectra), size=(lines // 4 + 1, samples // 5 + 1))
    kind = np.kron(kind, np.ones((4, 5), int))[:lines, :samples]
    return spectra[kind] + rng.normal(0, 6, (lines, samples, spectra.shape[1])), kind + 1


def spoil(rng, raw):
    """Every kind of bad pixel and faulty band, each on a line of its own."""
    lines, bands, samples = raw.shape
    faults = [(..., 0), (rng.integers(1, bands), 250), (rng.integers(1, bands), 77)]
    faults += [(2, np.nan), (3, np.inf), (4, -1e20)] * (raw.dtype.kind == "f")
    for band, value in faults:
        raw[rng.integers(lines), band, rng.integers(samples)] = value
    raw[rng.integers(lines), :, : samples // 3] = 9
    raw[rng.integers(lines), 3], raw[rng.integers(lines), 5] = 100, 250


def made_case(rng, folder, bundle, spectra, n):
    samples, dtype, correction = WIDTHS[n % len(WIDTHS)], TYPES[n % len(TYPES)], {"saturation": 250}
    counts = ground(rng, spectra, 30, samples)[0]
    if n % 3:
        correction["dark"] = 12.0
        counts += 12
    if n % 3 == 2:
        white = 12 + rng.uniform(0.95, 1.05, (1, samples, spectra.shape[1])).astype("f4")
        white[:, rng.random(white.shape[1:]) < 0.03 * (n % 2)] = 0  # dead cells
        correction["white"] = str(write_envi(folder / f"white{n}.hdr", white))
    if n % 5 == 0:
        correction["no_data"] = 77
    if n % 7 == 3:
        correction["bad_bands"] = [2]
    if n % 4 == 1:
        counts[5:, :, 4] = 120  # a stuck band
    raw = np.ascontiguousarray(counts.clip(1, 240).transpose(0, 2, 1), dtype)
    spoil(rng, raw)
    np.save(folder / f"raw{n}.npy", raw)
    case = {"bundle": str(bundle), "raw": str(folder / f"raw{n}.npy"), "correction": correction}
    case |= {"samples": samples, "block": int(rng.choice([1, 2, 7, 64])), "threads": 1 + n % 3}
    case["bip"] = n % 5 < 2
    choice = BackendChoice("onnxruntime")
    with open_backend(open_bundle(bundle), samples, choice, probabilities=True)[0] as graph:
        with mock.patch.object(library, "FOLDER", folder):  # so that NumPy does the correction
            expected = kernel_replay.rows_of(graph, case)
        np.savez(folder / f"expected{n}.npz", **vars(expected))
    return case | {"expected": str(folder / f"expected{n}.npz")}


@pytest.fixture(scope="module")
def cases(made_once):
    """A file of cases, with what ONNX Runtime makes of each."""
    return made_once("kernel-cases", make_cases)[0] / "cases.json"


def make_cases(root):
    rng, made = np.random.default_rng(0), []
    for bands, classes, options in DESIGNS:
        folder = root / f"bands{bands}"
        folder.mkdir()
        spectra = rng.uniform(90, 130, (classes, bands))
        cube, ids = ground(rng, spectra, 48, 60)
        np.save(folder / "cube.npy", cube), np.save(folder / "ids.npy", ids)
        model = "dessa" if "dsa" in options else "ssfan" if "patch" in options else "linenet"
        options += ", shrinkage: 1, noise_weight: 3" * (model == "linenet")
        (folder / "r.yaml").write_text(
            f"epochs: 1\nsplit: none\ncorrection: {{bad_bands: {[0] * (classes % 2)}}}\n"
            f"network: {{{options}}}\nmodel: {model}"
        )
        run, bundle = folder / "run", folder / "bundle"
        edgehsi.train(folder / "cube.npy", folder / "ids.npy", out=run, config=folder / "r.yaml")
        if model != "linenet":
            shake(run, rng)
        edgehsi.export(run, bundle)
        count = {"linenet": 13, "ssfan": 5, "dessa": 2}[model]
        made += [made_case(rng, folder, bundle, spectra, len(made) + n) for n in range(count)]
    (root / "cases.json").write_text(json.dumps(made))


@pytest.mark.parametrize(("build", "precision"), kernel_replay.every_build())
def test_every_build_equals_the_graph(cases, build, precision):
    for case in json.loads(cases.read_text()):
        kernel_replay.check(case, build, precision)


def compiled(folder, compiler, machine, *flags):
    """The builds that setup.py would make on that machine, with more flags."""
    with mock.patch("setuptools.setup") as setup, mock.patch("platform.machine", lambda: machine):
        runpy.run_path(ROOT / "setup.py")
    for each in setup.call_args.kwargs["ext_modules"]:
        out = folder / f"{each.name.rpartition('.')[2]}.so"
        command = [compiler, "-shared", "-fPIC", "-Wall", "-Werror", *each.extra_compile_args]
        subprocess.run([*command, *flags, *each.sources, "-o", out], check=True)
    return folder


def replayed(python, builds, cases, **environment):
    command = [python, "-m", kernel_replay.__name__, builds, cases]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout.split()


@pytest.mark.emulated
def test_under_the_sanitisers(cases, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    flags = ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover")
    builds = compiled(tmp_path, "gcc", os.uname().machine, *flags)
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    options = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    expected = [build for build, _ in kernel_replay.every_build()]
    assert replayed(sys.executable, builds, cases, **options) == expected


@pytest.mark.emulated
def test_neon_on_an_emulated_board(cases, tmp_path, monkeypatch):
    board = folder_named_by("EDGEHSI_AARCH64")
    monkeypatch.chdir(ROOT)
    builds = compiled(tmp_path, board / "cc", "aarch64")
    assert replayed(board / "jetpack6" / "python", builds, cases) == ["baseline", "fp16_neon"]


def test_auto_takes_it_and_it_makes_the_same_map(bundle, scene, tmp_path, cli):
    for name, flags in (("native", ()), ("onnxruntime", ("--backend", "onnxruntime"))):
        out = ("--out", tmp_path / f"{name}.hdr")
        assert cli.json("stream", bundle, scene.cube, *out, *flags)["backend"] == name
    np.testing.assert_array_equal(*(read_map(tmp_path / f"{n}.hdr") for n in ("native", name)))


def test_without_it_onnx_runtime_flies_and_doctor_says_so(bundle, scene, tmp_path, cli):
    with mock.patch.object(library, "FOLDER", tmp_path):
        flight = ("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr", "--force")
        assert cli.json(*flight)["backend"] == "onnxruntime"
        assert "C compiler" in cli.refuses(*flight, "--backend", "native", status=1)
        checks = {check["name"]: check for check in cli.json("doctor", bundle)["checks"]}
    assert checks["native kernel"]["status"] == "warning"


@pytest.mark.parametrize(("samples", "threads"), [(801, 1), (2600, 1), (2600, 3)])
def test_a_wide_swath_has_no_seams_between_its_strips(bundle, scene, samples, threads):
    values = scene.array[:24, np.arange(samples) % 40].transpose(0, 2, 1)
    found = []
    for name in ("native", "onnxruntime"):
        choice = BackendChoice(name, threads=threads)
        with open_backend(open_bundle(bundle), samples, choice, probabilities=True)[0] as backend:
            found.append(scene_output(backend, values, np.ones((24, samples))).probabilities)
    np.testing.assert_allclose(*found, atol=1e-3)


def test_an_older_processor_is_given_only_what_it_can_run():
    with mock.patch.object(library.load("baseline"), "processor_features", lambda: 0):
        assert library.builds() == ["baseline"]
        assert set(library.builds("int16")) <= {"int16_baseline"} and not library.builds("fp16")


def with_weights(path, **changes):
    bundle = open_bundle(path)
    weights = read_linenet_weights(bundle)
    changed = {name: change(getattr(weights, name)) for name, change in changes.items()}
    file = store(path, "kernel.npz", dataclasses.replace(weights, **changed).to_bytes())
    Bundle(path, dataclasses.replace(bundle.manifest, kernel=file)).save_manifest()
    return path


def test_a_kernel_that_misses_the_stored_lines_does_not_fly(own_bundle, scene, tmp_path, cli):
    with_weights(own_bundle, temperature=lambda t: 2 * t)
    summary = cli.json("stream", own_bundle, scene.cube, "--out", tmp_path / "map.hdr")
    assert summary["backend"] == "onnxruntime"
    assert "native kernel is out by" in cli.err
    assert not cli.json("doctor", own_bundle, status=1)["ok"]


@pytest.mark.parametrize("name", ["projection", "whitening", "layers", "dilations", "contrasts"])
def test_weights_of_the_wrong_size_are_refused(own_bundle, name):
    with pytest.raises(edgehsi.InputError, match=r"kernel\.npz: damaged"):
        edgehsi.StreamClassifier(with_weights(own_bundle, **{name: lambda x: x[1:]}), samples=40)


def test_the_c_refuses_buffers_that_are_too_small(bundle):
    with open_backend(open_bundle(bundle), 40, BackendChoice("native"))[0] as backend:
        values, valid = backend.input_buffers(backend.batch + 1)
        features = backend.prepare(values)
        for arguments in ((features, valid), (features[:4], valid[:3]), (valid[:4], valid[:4])):
            with pytest.raises(edgehsi.EdgeHSIError, match="sizes that do not fit"):
                backend.step(*arguments)


def test_other_models_are_refused_by_name(trained, scene, tmp_path, cli):
    flight = ("stream", trained("acas2f2n").bundle, scene.cube, "--out", tmp_path / "map.hdr")
    assert "has no native kernel" in cli.refuses(*flight, "--backend", "native")
