"""Comparing a stream with the user's own model on real pixels."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError
from edgehsi.evaluation.lines import StreamedLines, spread_lines, stream_lines
from edgehsi.export.bundling import TOLERANCE
from edgehsi.importing.outputs import Answer, OutputReading
from edgehsi.importing.reference import PatchReference
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import Backend

LEAST_AGREEMENT = 0.999  # of the labels
TIES = (
    "Where they differ, the model's probabilities tie, and its own code decides by scores that "
    "its graph lacks. Export it with those scores as its output."
)

# A model that computes in float64, or jumps as a tree does, cannot always be matched so closely.
_LOOSEST_MEAN_ERROR = 1e-3
_LEAST_AGREEMENT_WITH_TIES = 0.99
_SECONDS = 5  # that the user's model may take
_FEWEST_PIXELS = 64
_MOST_PIXELS = 25_000


@dataclass(frozen=True)
class Agreement:
    """How many pixels were compared, and how many have another label.

    Attributes:
        ties: Those of them where the two classes are as likely, so that rounding may decide.
    """

    pixels: int
    different: int
    ties: int

    @property
    def share(self) -> float:
        return 1 - self.different / self.pixels

    @property
    def is_mostly_ties(self) -> bool:
        return self.ties > self.different / 2

    @property
    def is_exact(self) -> bool:
        return self.share >= LEAST_AGREEMENT

    @property
    def is_close(self) -> bool:
        but_for_ties = self.share + self.ties / self.pixels
        return but_for_ties >= LEAST_AGREEMENT and self.share >= _LEAST_AGREEMENT_WITH_TIES


def agreement_of(answer: Answer, labels: np.ndarray) -> Agreement:
    """Compare an answer's labels with others, in which -1 is no class."""
    own, other = (
        np.take_along_axis(answer.probabilities, each[:, None], axis=1)[:, 0]
        for each in (answer.labels, labels)
    )
    differs = labels != answer.labels
    is_tied = (abs(own - other) <= TOLERANCE) & (labels >= 0) & (answer.labels >= 0)
    return Agreement(len(labels), int(differs.sum()), int((differs & is_tied).sum()))


@dataclass(frozen=True)
class Comparison:
    """How a stream's labels and probabilities differ from the model's own."""

    labels: Agreement
    max_error: float
    mean_error: float

    @property
    def is_exact(self) -> bool:
        return self.labels.is_exact and self.max_error <= TOLERANCE

    @property
    def is_close(self) -> bool:
        return self.labels.is_close and self.mean_error <= _LOOSEST_MEAN_ERROR


def places_of(marked: np.ndarray, rows: slice) -> np.ndarray:
    """(pixels, 2): the line and sample of each marked pixel of some lines."""
    return np.argwhere(marked) + np.array([rows.start, 0])


def good_places(scene: Scene, runs: Iterable[slice]) -> np.ndarray:
    """The places of the good pixels in some runs of lines."""
    found = [places_of(scene.read(rows.start, rows.stop)[1], rows) for rows in runs]
    if not sum(map(len, found)):
        raise InputError(
            f"{scene.cube.path}: the lines sampled have no good pixel. Check 'saturation' and "
            "'no_data', or give another flight."
        )
    return np.concatenate(found)


def evenly(places: np.ndarray, most: int) -> np.ndarray:
    """At most so many of them, the first and the last among them."""
    return places[np.unique(np.linspace(0, len(places) - 1, min(most, len(places))).astype(int))]


def answers_at(streamed: Iterable[StreamedLines], places: np.ndarray) -> Answer:
    """A stream's answer at (pixels, 2) places, which are in the order of its lines."""
    labels = []
    probabilities = []
    for rows, output, _ in streamed:
        lines, samples = places[(rows.start <= places[:, 0]) & (places[:, 0] < rows.stop)].T
        labels.append(output.labels[lines - rows.start, samples])
        probabilities.append(output.probabilities[lines - rows.start, :, samples])
    return Answer(np.concatenate(labels), np.concatenate(probabilities))


class Proof:
    """The model's own answers on as many pixels as it can give in a few seconds.

    They lie on lines from the scene's first to its last, so every border is among them.
    """

    def __init__(self, reference: PatchReference, reading: OutputReading, scene: Scene) -> None:
        self._scene = scene
        trial = evenly(good_places(scene, spread_lines(scene.cube, 0)), _FEWEST_PIXELS)
        started = time.perf_counter()
        reference.outputs(scene, trial)
        pixels_per_second = len(trial) / (time.perf_counter() - started)
        pixels = int(np.clip(pixels_per_second * _SECONDS, _FEWEST_PIXELS, _MOST_PIXELS))
        self._runs: Sequence[slice] = spread_lines(scene.cube, pixels)
        self._places = evenly(good_places(scene, self._runs), pixels)
        self._answer = reading.answer(reference.outputs(scene, self._places))
        if not np.isfinite(self._answer.probabilities).all():
            raise InputError(
                f"{reference.model.onnx.source}: gives values that are not finite for pixels of "
                f"{scene.cube.path}. Check the cube's units, and the model's weights."
            )

    def compare(self, backend: Backend) -> Comparison:
        found = answers_at(stream_lines(backend, self._scene, self._runs), self._places)
        errors = np.abs(found.probabilities - self._answer.probabilities).max(axis=1)
        errors = np.nan_to_num(errors, nan=1)
        labels = agreement_of(self._answer, found.labels)
        return Comparison(labels, float(errors.max()), float(errors.mean()))
