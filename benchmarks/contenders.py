"""The ways of classifying a flight that speed.py compares. Each gives its lines a second."""

import logging
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import spectral
import torch
from camera import BANDS, SAMPLES, Camera, cached
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits
from torch.nn import functional

from edgehsi import open_cube
from edgehsi.export.step import trace
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.kernel_weights import read_linenet_weights
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.models.dessa import Dessa
from edgehsi.models.ssfan import Ssfan
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.onnx_runtime import open_session
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.profile import FlightProfile
from edgehsi.training.run import open_run

_BARE_LINES = 1500  # timed for a graph or kernel alone: many steps, yet brief
_PATCH_BATCH = 64  # patches at a time, as is common in research code
_PATCH_SECONDS = 0.6  # a per-patch network is too slow to time over a whole flight
_SETTLE_SECONDS = 0.3  # for the threads of the last library to stop spinning


def _rate(lines: float, work: Callable[[], object]) -> float:
    time.sleep(_SETTLE_SECONDS)
    started = time.perf_counter()
    work()
    return lines / (time.perf_counter() - started)


def floor(flight: Path) -> float:
    """Only a cast to float32 and one 270 to 32 product, from memory, at its best settings."""
    counts = open_cube(flight).read(0, 1024).transpose(0, 2, 1)
    weights = np.random.default_rng(0).random((32, BANDS), np.float32)

    def run(block: int) -> None:
        values, out = (np.empty((block, n, SAMPLES), np.float32) for n in (BANDS, 32))
        for start in range(0, len(counts), block):
            np.copyto(values, counts[start : start + block])
            np.matmul(weights, values, out=out)

    rates = []
    for threads in (1, None):
        with threadpool_limits(threads):
            for block in (1, 4, 16):
                started = time.perf_counter()
                run(block)
                rates.append(len(counts) / (time.perf_counter() - started))
    return max(rates)


def _bare(flight: Path, block: int, step: Callable[[np.ndarray, np.ndarray], object]) -> float:
    values = open_cube(flight).read(0, block).transpose(0, 2, 1).astype(np.float32)
    valid = np.ones((block, SAMPLES), np.float32)
    steps = _BARE_LINES // block
    step(values, valid)
    return _rate(steps * block, lambda: [step(values, valid) for _ in range(steps)])


def bare_kernel(bundle: Path, flight: Path, precision: Precision = "fp32") -> float:
    """Both halves of the native kernel, on one core, on uint16 lines in memory."""
    choice = BackendChoice("native", precision, threads=1)
    with open_backend(open_bundle(bundle), SAMPLES, choice)[0] as kernel:
        counts = open_cube(flight).read(0, kernel.block).transpose(0, 2, 1)
        return _bare(flight, kernel.block, lambda _, v: kernel.step(kernel.prepare(counts), v))


def kernel_products(bundle: Path) -> int:
    """The multiply-adds of the kernel's three products, for one line. Its filters are extra."""
    weights = read_linenet_weights(open_bundle(bundle))
    dense = sum(matrix[1:].size for matrix in (weights.projection, *weights.layers))
    return SAMPLES * (dense + int(np.count_nonzero(weights.whitening[..., 1:])))


def peak(camera: Camera) -> Callable[[], float]:
    """A function that measures the multiply-adds a second that one core can do."""
    source = Path(__file__).with_name("peak.c")
    program = camera.scratch.absolute() / "peak"
    flags = ("-O3", "-march=native", "-ffp-contract=fast", f"-I{library.FOLDER}")
    subprocess.run(["cc", *flags, source, "-o", program], check=True)
    return lambda: float(subprocess.run(program, capture_output=True, check=True).stdout)


def streamed(camera: Camera, bundle: Path, flight: Path, **settings: Any) -> float:
    """From the file to the written map, as `edgehsi stream` reports it."""
    profile = FlightProfile(bundle, str(cached(flight)), camera.scratch / "map.hdr", **settings)
    for old in camera.scratch.glob("map*"):
        old.unlink()
    time.sleep(_SETTLE_SECONDS)
    return Flight(config=profile).run().totals.lines_per_second


def _file_to_map(camera: Camera, flight: Path, classify: Callable[[np.ndarray], Any]) -> float:
    cube = open_cube(cached(flight))
    return _rate(cube.lines, lambda: np.save(camera.scratch / "map.npy", classify(cube.read())))


def _tensors(counts: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    values = torch.from_numpy(counts.transpose(0, 2, 1).astype(np.float32))
    return values, torch.ones(counts.shape[:2])


def whole_cube(camera: Camera, flight: Path) -> float:
    """linenet in torch, on the whole cube at once."""
    model = open_run(camera.run("linenet")).load_model()
    return _file_to_map(camera, flight, lambda counts: model.logits(*_tensors(counts)).argmax(1))


def per_patch(camera: Camera, recipe: str, engine: str) -> Callable[[], float]:
    """As research code runs: cut each pixel's patch, and give the plain network 64 at a time.

    It is timed briefly, and is spared the reading, the PCA and the writing.
    """
    model = open_run(camera.run(recipe)).load_model()
    network = model.network
    side = 2 * model.network.reach + 1
    features = functional.pad(model.projection(*_tensors(camera.scene))[0], [side // 2] * 4)
    windows = features.unfold(1, side, 1).unfold(2, side, 1)
    forward: Callable[[torch.Tensor], object] = torch.no_grad()(network)

    def batch(line: int) -> torch.Tensor:
        return windows[:, line % len(camera.scene), :_PATCH_BATCH].transpose(0, 1).contiguous()

    if engine != "torch":
        if isinstance(network, Ssfan) and network.ssrb:  # ONNX has no running product
            network.ssrb.frozen_transfer = network.ssrb.transfer().detach()
        if isinstance(network, Dessa):  # its 3-D convolutions export only as banded 2-D ones
            network.freeze()
        shapes = {"x": batch(0).shape}, {"y": network(batch(0)).shape}
        graph = trace(network, (batch(0),), *shapes)  # type: ignore[arg-type]
        session = open_session(graph.SerializeToString(), torch.get_num_threads())
        forward = lambda patches: session.run(None, {"x": patches.numpy()})  # noqa: E731

    def run() -> float:
        time.sleep(_SETTLE_SECONDS)
        forward(batch(0))
        started = time.perf_counter()
        batches = 0
        while (seconds := time.perf_counter() - started) < _PATCH_SECONDS:
            forward(batch(batches))
            batches += 1
        return batches * _PATCH_BATCH / SAMPLES / seconds

    return run


def gaussian(camera: Camera) -> Callable[[], float]:
    """Spectral Python's Gaussian classifier, for the classes with more pixels than bands."""
    spectral.settings.show_progress = False
    logging.getLogger("spectral").setLevel("ERROR")
    classes = spectral.create_training_classes(camera.scene.astype(float), camera.truth)
    classifier = spectral.GaussianClassifier(classes, min_samples=BANDS + 1)
    return lambda: _file_to_map(camera, camera.flight(20), classifier.classify_image)


def svm(camera: Camera) -> Callable[[], float]:
    """scikit-learn's SVM, trained on a tenth of the labelled pixels."""
    spectra = camera.scene[camera.truth > 0][::10]
    truth = camera.truth[camera.truth > 0][::10]
    classifier = make_pipeline(StandardScaler(), SVC(C=100)).fit(spectra, truth)
    return lambda: _file_to_map(
        camera, camera.flight(6), lambda counts: classifier.predict(counts.reshape(-1, BANDS))
    )
