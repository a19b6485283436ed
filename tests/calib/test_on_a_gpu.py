"""Real pycuda, at a camera's line width: `make gpu` on stand-ins, or `pytest -m gpu` on a GPU."""

import ctypes
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import edgehsi
from tests.conftest import MODELS
from tests.support import scenes

pytestmark = pytest.mark.gpu

SAMPLES = 640


@pytest.fixture(scope="module")
def wide():
    return scenes.fields(24, SAMPLES)[0]


@pytest.fixture
def built(own_bundle, cli):
    cli("build", own_bundle, "--samples", SAMPLES)
    return own_bundle


@pytest.fixture
def driver():
    """Gives one of the stand-in driver's integers, by name."""
    library = ctypes.CDLL("libcuda.so.1")
    if not hasattr(library, "stand_in_error"):
        pytest.skip("it needs the stand-in driver")
    return lambda name: ctypes.c_int.in_dll(library, f"stand_in_{name}")


def test_the_proof_of_a_board(calibrated, tmp_path, cli):
    bundle = shutil.copytree(calibrated("linenet").bundle, tmp_path / "bundle")
    flags = "--precision", "all", "--rate", 50, "--seconds", 0.1, "--report", tmp_path / "r.md"
    trials = cli.json("build", bundle, "--samples", SAMPLES, *flags)["trials"]
    agreement = {t["precision"]: t["agreement"] for t in trials if t["backend"] == "tensorrt"}
    assert agreement["fp32"] > 0.999 and min(agreement["fp16"], agreement["int8"]) > 0.97
    assert cli.json("doctor", bundle)["ok"]


@pytest.mark.parametrize("name", MODELS)
def test_an_engine_makes_the_cpus_map(trained, wide, tmp_path, cli, name):
    bundle, maps = shutil.copytree(trained(name).bundle, tmp_path / "bundle"), []
    cube = scenes.write_envi(tmp_path / "wide.hdr", wide[:10], wavelengths=scenes.WAVELENGTHS)
    cli("build", bundle, "--samples", SAMPLES, "--block", 7)
    for backend in ("tensorrt", "onnxruntime"):
        out = tmp_path / f"{backend}.hdr"
        cli("stream", bundle, cube, "--out", out, "--backend", backend, "--block", 7)
        maps.append(scenes.read_map(out))
    assert np.equal(*maps).mean() > 0.999


def test_three_threads_share_one_context_and_leave_nothing(driver, built, wide, classify):
    held = driver("blocks").value
    with ThreadPoolExecutor(1) as opener, ThreadPoolExecutor(1) as closer:
        options = {"samples": SAMPLES, "backend": "tensorrt"}
        classifier = opener.submit(edgehsi.StreamClassifier, built, **options).result()
        labels = np.concatenate([classifier.push(wide).labels, classifier.flush().labels])
        closer.submit(classifier.close).result()
    assert (labels == classify(wide)).mean() > 0.999
    assert [driver(name).value for name in ("retained", "blocks", "spinning_waits")] == [1, held, 0]


def test_a_fault_of_the_gpu_is_explained(driver, built, wide):
    classifier = edgehsi.StreamClassifier(built, samples=SAMPLES, backend="tensorrt")
    classifier.push(wide)
    driver("error").value = 700  # an illegal address
    try:
        with pytest.raises(edgehsi.EdgeHSIError, match="CUDA failed"), classifier:
            classifier.push(wide)
    finally:
        driver("error").value = 0


def test_a_program_that_never_closes_its_classifier_ends_cleanly(built):
    program = (
        "import sys, numpy, edgehsi\n"
        "classifier = edgehsi.StreamClassifier(sys.argv[1], backend='tensorrt')\n"
        f"classifier.push(numpy.random.default_rng(0).normal(2400, 150, (3, {SAMPLES}, 24)))\n"
    )
    done = subprocess.run([sys.executable, "-c", program, built], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
