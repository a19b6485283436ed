"""Classifying a cube of any size with a run or a bundle, a strip at a time."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from edgehsi.evaluation.detectors import Strip, streamed_strips
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import InputSpec, Manifest
from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.stepper import scene_output

Outputs = tuple[np.ndarray, np.ndarray]  # logits and novelty

_STRIP_VALUES = 2**24  # read at once: 64 MiB as float32
_AFFORDABLE_MACS = 5e11  # above this, classifying the unlabelled pixels too takes minutes


@dataclass(frozen=True)
class Predictor:
    """One interface to a run or a bundle, through which evaluation classifies pixels.

    Attributes:
        infer: Maps (lines, bands, samples) values, their good pixels and the pixels wanted, to
            (lines, classes, samples) logits and (lines, samples) novelty, which is 0 for a model
            without it. It takes what it is given as a whole scene.
        stream: Gives every strip of a scene in place of `infer`, if `reach` is not enough context.
    """

    spec: InputSpec
    classes: tuple[ClassInfo, ...]
    reach: int
    macs_per_pixel: int
    infer: Callable[[np.ndarray, np.ndarray, np.ndarray], Outputs]
    stream: Callable[[Scene], Iterator[Strip]] | None = None


@dataclass(frozen=True)
class Prediction:
    """Class, confidence and novelty maps: (lines, samples), 0 at bad or skipped pixels.

    Attributes:
        whole: No pixel was skipped.
    """

    ids: np.ndarray
    confidence: np.ndarray
    novelty: np.ndarray
    whole: bool

    def accuracy(self, truth: np.ndarray) -> float:
        return float((self.ids == truth)[truth > 0].mean())


@contextmanager
def bundle_predictor(bundle: Bundle, choice: BackendChoice) -> Iterator[Predictor]:
    """Wrap a bundle for evaluation, which then takes the same steps as a stream."""
    manifest, backends = bundle.manifest, dict[int, Backend]()
    with ExitStack() as stack:

        def infer(values: np.ndarray, valid: np.ndarray, _: np.ndarray) -> Outputs:
            if (samples := values.shape[2]) not in backends:
                backend, _reason = open_backend(bundle, samples, choice, probabilities=True)
                backends[samples] = stack.enter_context(backend)
            output = scene_output(backends[samples], values, valid)
            novelty = output.novelty if manifest.novelty else np.zeros(valid.shape, np.float32)
            return logits_of(output, manifest), novelty

        reach, macs = manifest.lookahead_lines, manifest.macs_per_pixel
        stream = partial(streamed_strips, bundle, choice) if manifest.detector else None
        yield Predictor(manifest.input, manifest.classes, reach, macs, infer, stream)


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


def strip_outputs(predictor: Predictor, scene: Scene, where: np.ndarray) -> Iterator[Strip]:
    """For each strip with a wanted pixel: its rows, logits, novelty, and good wanted pixels."""
    if predictor.stream:
        for rows, logits, novelty, good in predictor.stream(scene):
            yield rows, logits, novelty, good & where[rows]
        return
    line_values = scene.cube.samples * scene.cube.bands
    for start, stop in scene.cube.strips(max(_STRIP_VALUES, 4 * predictor.reach * line_values)):
        if not where[start:stop].any():
            continue
        values, valid, inner = scene.read_around(start, stop, predictor.reach)
        wanted = np.zeros_like(valid)
        wanted[inner] = where[start:stop] & valid[inner]
        if wanted.any():
            logits, novelty = predictor.infer(values, valid, wanted)
            yield slice(start, stop), logits[inner], novelty[inner], wanted[inner]


def classify(
    predictor: Predictor, scene: Scene, needed: np.ndarray, whole: bool = True
) -> Prediction:
    """Classify the `needed` pixels; with `whole`, all the others too unless that takes minutes."""
    if whole and predictor.macs_per_pixel * needed.size <= _AFFORDABLE_MACS:
        needed = np.ones_like(needed)
    ids = class_ids(predictor.classes)
    confidence, novelty = np.zeros((2, *needed.shape), np.float32)
    prediction = Prediction(
        np.zeros(needed.shape, ids.dtype), confidence, novelty, bool(needed.all())
    )
    for rows, logits, novelty, done in strip_outputs(predictor, scene, needed):
        prediction.ids[rows] = ids[logits.argmax(axis=1)] * done
        prediction.confidence[rows] = softmax(logits).max(axis=1) * done
        prediction.novelty[rows] = novelty * done
    return prediction
