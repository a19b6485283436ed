"""Classifying a cube of any size with a run or a bundle, a strip at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from edgehsi.evaluation.streaming import MapRows, streamed_rows
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import InputSpec, Manifest
from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.choice import BackendChoice, open_backend, open_on_cpu
from edgehsi.runtime.backends.stepper import scene_output

Outputs = tuple[np.ndarray, np.ndarray]  # logits and novelty
# A strip's rows, its logits, its novelty, and its good pixels.
Strip = tuple[slice, np.ndarray, np.ndarray, np.ndarray]

_STRIP_VALUES = 2**24  # read at once: 64 MiB as float32


@dataclass(frozen=True)
class Predictor:
    """One interface to a run or a bundle, through which evaluation classifies pixels.

    Attributes:
        infer: Maps (lines, bands, samples) values, their good pixels and the pixels wanted, to
            (lines, classes, samples) logits and (lines, samples) novelty, which is 0 for a model
            without it. It takes what it is given as a whole scene.
        stream: A bundle's: gives a flight's rows for at least the lines marked in (lines,) bool.
    """

    spec: InputSpec
    classes: tuple[ClassInfo, ...]
    reach: int
    macs_per_pixel: int
    infer: Callable[[np.ndarray, np.ndarray, np.ndarray], Outputs]
    stream: Callable[[Scene, np.ndarray], Iterator[MapRows]] | None = None


@contextmanager
def bundle_predictor(bundle: Bundle, choice: BackendChoice) -> Iterator[Predictor]:
    """Wrap a bundle for evaluation, which then takes the same steps as a stream."""
    manifest = bundle.manifest
    reach = manifest.lookahead_lines
    with ExitStack() as stack:

        @cache
        def backend(samples: int, probabilities: bool) -> Backend:
            return stack.enter_context(_open(bundle, samples, choice, probabilities))

        def infer(values: np.ndarray, valid: np.ndarray, _: np.ndarray) -> Outputs:
            output = scene_output(backend(values.shape[2], True), values, valid)
            novelty = output.novelty if manifest.novelty else np.zeros(valid.shape, np.float32)
            return logits_of(output, manifest), novelty

        def stream(scene: Scene, lines: np.ndarray) -> Iterator[MapRows]:
            if manifest.detector:  # it learns its background from every line
                lines = np.ones_like(lines)
            runs = _runs_of(lines, reach)
            return streamed_rows(backend(scene.cube.samples, False), scene, runs)

        macs = manifest.macs_per_pixel
        yield Predictor(manifest.input, manifest.classes, reach, macs, infer, stream)


def _open(bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool) -> Backend:
    """`auto` keeps to the CPU, since a score should not depend on which engines are built."""
    if choice.backend == "auto" and not bundle.manifest.detector:
        if choice.precision in (None, "fp32"):
            return open_on_cpu(bundle, samples, choice, probabilities)
        choice = replace(choice, backend="onnxruntime")
    return open_backend(bundle, samples, choice, probabilities)[0]


def logits_of(output: StepOutput, manifest: Manifest) -> np.ndarray:
    """(lines, classes, samples), highest for each pixel's label, even an unlikely one."""
    logits = np.log(output.probabilities + 1e-30)
    if manifest.own_labels:
        just_above = logits.max(axis=1, keepdims=True) + np.float32(1e-5)
        np.put_along_axis(logits, output.labels[:, None], just_above, axis=1)
    return logits


def softmax(logits: np.ndarray) -> np.ndarray:
    """Probabilities along axis 1."""
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _runs_of(lines: np.ndarray, reach: int) -> list[slice]:
    """The runs of marked lines. Two are joined if the lines between are all read as context."""
    marked = np.flatnonzero(lines)
    runs = np.split(marked, np.flatnonzero(np.diff(marked) > 2 * reach + 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def strip_height(predictor: Predictor, scene: Scene) -> int:
    """How many lines `infer` is given at a time, besides their context."""
    return max(1, _STRIP_VALUES // (scene.cube.samples * scene.cube.bands), 4 * predictor.reach)


def strip_outputs(predictor: Predictor, scene: Scene, where: np.ndarray) -> Iterator[Strip]:
    """For each strip with a wanted pixel: its rows, logits, novelty, and good wanted pixels.

    Args:
        where: (lines, samples), and not 0 at a wanted pixel.
    """
    height = strip_height(predictor, scene)
    for run in _runs_of(where.max(axis=1), predictor.reach):
        for start in range(run.start, run.stop, height):
            rows = slice(start, min(start + height, run.stop))
            values, valid, inner = scene.read_around(rows.start, rows.stop, predictor.reach)
            wanted = np.zeros_like(valid)
            wanted[inner] = (where[rows] > 0) & valid[inner]
            if wanted.any():
                logits, novelty = predictor.infer(values, valid, wanted)
            else:
                logits = np.zeros((len(valid), len(predictor.classes), valid.shape[1]), np.float32)
                novelty = logits[:, 0]
            yield rows, logits[inner], novelty[inner], wanted[inner]


def classify(predictor: Predictor, scene: Scene, truth: np.ndarray | None) -> Iterator[MapRows]:
    """The rows that hold a label, in order, or with None every row. Unlabelled pixels may be 0."""
    where = np.broadcast_to(True, scene.cube.shape[:2]) if truth is None else truth
    if predictor.stream:
        yield from predictor.stream(scene, where.max(axis=1) > 0)
        return
    ids = class_ids(predictor.classes)
    for rows, logits, novelty, done in strip_outputs(predictor, scene, where):
        found = ids[logits.argmax(axis=1)], softmax(logits).max(axis=1), novelty
        yield MapRows(rows, *(each * done for each in found))
