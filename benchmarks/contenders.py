"""The ways of classifying a flight that speed.py compares. Each gives its lines a second."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import spectral
import torch
from camera import BANDS, SAMPLES, Camera
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits
from torch.nn import functional

from edgehsi import open_cube
from edgehsi.export.graph import trace
from edgehsi.formats.bundle import open_bundle
from edgehsi.models.ssfan import Ssfan
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend, open_session
from edgehsi.runtime.backends.openers import BackendChoice, open_backend
from edgehsi.runtime.flight import fly
from edgehsi.runtime.profile import FlightProfile
from edgehsi.training.run import open_run

_PATCH_BATCH = 64
_PATCH_SECONDS = 0.6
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


def bare_graph(bundle: Path, flight: Path) -> float:
    """The whole step graph alone, at the stream's block size, on float32 lines in memory."""
    opened = open_bundle(bundle)
    block = open_backend(opened, SAMPLES, BackendChoice())[0].block
    graph = opened.read(opened.manifest.graphs[0].file)
    with OnnxRuntimeBackend(opened.manifest, graph, SAMPLES, block) as backend:
        values, valid = backend.input_buffers(backend.block)
        values[:], valid[:] = open_cube(flight).read(0, backend.block).transpose(0, 2, 1), 1
        steps = 3000 // backend.block
        return _rate(
            steps * backend.block, lambda: [backend.step(values, valid) for _ in range(steps)]
        )


def streamed(camera: Camera, bundle: Path, flight: Path, **settings: Any) -> float:
    """From the file to the written map, as `edgehsi stream` reports it."""
    time.sleep(_SETTLE_SECONDS)
    profile = FlightProfile(bundle, str(flight), camera.scratch / "map.hdr", **settings)
    return fly(profile, force=True)["lines_per_second"]


def _file_to_map(camera: Camera, flight: Path, classify: Callable[[np.ndarray], Any]) -> float:
    cube = open_cube(flight)
    return _rate(cube.lines, lambda: np.save(camera.scratch / "map.npy", classify(cube.read())))


def _tensors(counts: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    return torch.from_numpy(counts.transpose(0, 2, 1).astype(np.float32)), torch.ones(
        counts.shape[:2]
    )


def whole_cube(camera: Camera, flight: Path) -> float:
    model = open_run(camera.run("linenet")).load_model()
    return _file_to_map(camera, flight, lambda counts: model.logits(*_tensors(counts)).argmax(1))


def per_patch(camera: Camera, recipe: str, engine: str) -> Callable[[], float]:
    """As research code runs: cut each pixel's patch, and give the plain network 64 at a time.

    It is timed briefly, and is spared the reading, the PCA and the writing.
    """
    model = open_run(camera.run(recipe)).load_model()
    network, side = model.network, 2 * model.network.reach + 1
    features = functional.pad(model.projection(*_tensors(camera.scene))[0], [side // 2] * 4)
    windows = features.unfold(1, side, 1).unfold(2, side, 1)
    forward: Callable[[torch.Tensor], object] = torch.no_grad()(network)

    def batch(line: int) -> torch.Tensor:
        return windows[:, line % len(camera.scene), :_PATCH_BATCH].transpose(0, 1).contiguous()

    if engine != "torch":
        if isinstance(network, Ssfan) and network.ssrb:  # ONNX has no running product
            network.ssrb.frozen_transfer = network.ssrb.transfer().detach()
        shapes = {"x": batch(0).shape}, {"y": network(batch(0)).shape}
        graph = trace(network, (batch(0),), *shapes)  # type: ignore[arg-type]
        session = open_session(graph.SerializeToString(), torch.get_num_threads())
        forward = lambda patches: session.run(None, {"x": patches.numpy()})  # noqa: E731

    def run() -> float:
        time.sleep(_SETTLE_SECONDS)
        forward(batch(0))
        started, batches = time.perf_counter(), 0
        while (seconds := time.perf_counter() - started) < _PATCH_SECONDS:
            forward(batch(batches))
            batches += 1
        return batches * _PATCH_BATCH / SAMPLES / seconds

    return run


def gaussian(camera: Camera) -> Callable[[], float]:
    """On all bands, so only with the classes that have more pixels than that."""
    spectral.settings.show_progress = False
    logging.getLogger("spectral").setLevel("ERROR")
    classes = spectral.create_training_classes(camera.scene.astype(float), camera.truth)
    classifier = spectral.GaussianClassifier(classes, min_samples=BANDS + 1)
    return lambda: _file_to_map(camera, camera.flight(20), classifier.classify_image)


def svm(camera: Camera) -> Callable[[], float]:
    """Trained on a tenth of the labelled pixels."""
    spectra, truth = camera.scene[camera.truth > 0][::10], camera.truth[camera.truth > 0][::10]
    classifier = make_pipeline(StandardScaler(), SVC(C=100)).fit(spectra, truth)
    return lambda: _file_to_map(
        camera, camera.flight(6), lambda counts: classifier.predict(counts.reshape(-1, BANDS))
    )
