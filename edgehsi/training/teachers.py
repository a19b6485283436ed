"""The two kinds of teacher that `distill` takes: a run, in torch, and a bundle, in ONNX Runtime."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch

from edgehsi.evaluation.lines import spread_lines, stream_lines
from edgehsi.evaluation.predict import Predictor, bundle_predictor, logits_of, strip_outputs
from edgehsi.evaluation.timing import quickest_seconds
from edgehsi.formats.artefacts.bundle import MANIFEST, Bundle, open_bundle
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.training.run import Run, open_run

_CHOICE = BackendChoice("onnxruntime")  # so that a student does not depend on which engines exist
_TEACHING_SECONDS = 300  # of one flight, for a bundle; a slower one teaches from fewer lines
_TIMED_MACS = 2e10  # bounds the time spent on timing a slow model
_TIMED_LINES = 64  # bounds the memory of timing a fast one


class Teacher(ABC):
    """A model whose map a student learns."""

    def __init__(self, name: str, predictor: Predictor) -> None:
        self.name = name
        self.predictor = predictor

    def split_of(self, scene: Scene) -> tuple[np.ndarray, np.ndarray] | None:
        """Its own training and test labels, if it is known to have been trained on that cube."""
        return None

    def affordable_lines(self, scene: Scene) -> np.ndarray:
        """(lines,) bool: those among which the pixels to teach are drawn."""
        return np.ones(scene.cube.lines, bool)

    @abstractmethod
    def logits(self, scene: Scene, where: np.ndarray) -> Iterator[np.ndarray]:
        """(pixels, classes) at the good pixels that are marked, in order and in parts."""


class _RunTeacher(Teacher):
    def __init__(self, run: Run, predictor: Predictor) -> None:
        super().__init__(run.record.model, predictor)
        self._run = run

    def split_of(self, scene: Scene) -> tuple[np.ndarray, np.ndarray] | None:
        return self._run.split_of(scene)

    def logits(self, scene: Scene, where: np.ndarray) -> Iterator[np.ndarray]:
        for _, logits, _, done in strip_outputs(self.predictor, scene, where):
            yield logits.transpose(0, 2, 1)[done]


class _BundleTeacher(Teacher):
    """A step graph classifies whole lines, so it is asked for as few of them as will do."""

    def __init__(self, bundle: Bundle, predictor: Predictor) -> None:
        super().__init__(bundle.manifest.model, predictor)
        self._bundle = bundle

    def affordable_lines(self, scene: Scene) -> np.ndarray:
        lines = np.zeros(scene.cube.lines, bool)
        pixels = _TEACHING_SECONDS / seconds_a_pixel(self.predictor, scene)
        for rows in spread_lines(scene.cube, pixels):
            lines[rows] = True
        return lines

    def logits(self, scene: Scene, where: np.ndarray) -> Iterator[np.ndarray]:
        runs = []
        for start, stop in scene.cube.strips():
            ends = np.flatnonzero(np.diff(where[start:stop].any(axis=1), prepend=0, append=0))
            runs += [slice(first, last) for first, last in (start + ends).reshape(-1, 2).tolist()]
        with open_backend(self._bundle, scene.cube.samples, _CHOICE, True)[0] as backend:
            for rows, output, valid in stream_lines(backend, scene, runs):
                logits = logits_of(output, self._bundle.manifest)
                yield logits.transpose(0, 2, 1)[where[rows] & valid]


@contextmanager
def open_teacher(path: Path, device: torch.device, trusted: str | None) -> Iterator[Teacher]:
    """`trusted` names a run's own class again, if it has one."""
    if not (path / MANIFEST).is_file():
        run = open_run(path)
        yield _RunTeacher(run, run.predictor(device, trusted))
        return
    bundle = open_bundle(path)
    bundle.refuse_detector("distill")
    with bundle_predictor(bundle, _CHOICE) as predictor:
        yield _BundleTeacher(bundle, predictor)


def seconds_a_pixel(predictor: Predictor, scene: Scene) -> float:
    """With the trunk shared, on the first lines."""
    affordable = _TIMED_MACS / predictor.macs_per_pixel / scene.cube.samples
    values, valid = scene.read(0, int(np.clip(affordable, 1, _TIMED_LINES)))
    wanted = np.ones_like(valid)
    return quickest_seconds(lambda: predictor.infer(values, valid, wanted)) / valid.size
