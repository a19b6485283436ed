"""A whole cube at a glance: its map, thinned for a picture, and what a flight would refuse."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from edgehsi.evaluation.predict import Predictor, classify
from edgehsi.evaluation.refusal import CubeRefusal
from edgehsi.evaluation.streaming import MapRows
from edgehsi.radiometry.scene import Scene

_MOST_PIXELS_A_SIDE = 1200  # about what a figure can show
_AFFORDABLE_MACS = 5e11  # above this, classifying the unlabelled pixels too takes minutes
_SAMPLED_STRIPS = 32  # of a cube that is too slow to classify whole; bounds the time
_STRIP_VALUES = 2**22  # thin, so that the strips lie in many places


@dataclass(frozen=True)
class Overview:
    """Every `step`th line and sample of a map.

    Attributes:
        ids: 0 at bad pixels, and at unlabelled ones if the cube was too slow to classify whole.
        unknown: True where a flight would refuse the ground.
        checked: (lines,) bool: those in which that was looked for.
    """

    step: int
    ids: np.ndarray
    unknown: np.ndarray
    checked: np.ndarray
    shares: CubeRefusal


def survey(
    predictor: Predictor,
    scene: Scene,
    truth: np.ndarray,
    count: Callable[[MapRows], None],
    max_novelty: float = 1.0,
) -> Overview:
    """Classify the labelled pixels, and all the others too unless that takes minutes.

    Args:
        count: Is given the rows, in order, as they are made.
    """
    whole = predictor.macs_per_pixel * truth.size <= _AFFORDABLE_MACS or truth.min() > 0
    step = math.ceil(max(truth.shape) / _MOST_PIXELS_A_SIDE)
    ids = np.zeros(truth[::step, ::step].shape, np.uint16)
    refusals = _Refusals(scene, step, max_novelty)
    for found in classify(predictor, scene, None if whole else truth):
        count(found)
        _thin_into(ids, step, found.rows, found.ids)
        if whole:
            refusals.add(found.rows, found.novelty, found.ids > 0)
    if not whole:
        ids[truth[::step, ::step] == 0] = 0
        for strip in _sampled_novelty(predictor, scene):
            refusals.add(*strip)
    return Overview(step, ids, refusals.unknown, refusals.checked[::step], refusals.shares())


class _Refusals:
    """Counts the unknown and the bad pixels of some lines, and keeps a thinned map of the first."""

    def __init__(self, scene: Scene, step: int, max_novelty: float) -> None:
        self._cube = cube = scene.cube
        self._step = step
        self._max_novelty = max_novelty
        self._unknown_pixels = self._good_pixels = 0
        self.checked = np.zeros(cube.lines, bool)
        self.unknown = np.zeros([math.ceil(side / step) for side in cube.shape[:2]], bool)

    def add(self, rows: slice, novelty: np.ndarray, good: np.ndarray) -> None:
        unknown = (novelty > self._max_novelty) & good
        _thin_into(self.unknown, self._step, rows, unknown)
        self._unknown_pixels += int(np.count_nonzero(unknown))
        self._good_pixels += int(np.count_nonzero(good))
        self.checked[rows] = True

    def shares(self) -> CubeRefusal:
        pixels = int(self.checked.sum()) * self._cube.samples
        unknown = self._unknown_pixels / pixels
        bad = (pixels - self._good_pixels) / pixels
        return CubeRefusal(self._cube.path, unknown, bad, float(self.checked.mean()))


def _thin_into(picture: np.ndarray, step: int, rows: slice, values: np.ndarray) -> None:
    kept = values[-rows.start % step :: step, ::step]
    picture[math.ceil(rows.start / step) :][: len(kept)] = kept


def _sampled_novelty(
    predictor: Predictor, scene: Scene
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Of strips that are spread over the cube: their rows, novelty and good pixels."""
    strips = list(scene.cube.strips(_STRIP_VALUES))
    for start, stop in strips[:: math.ceil(len(strips) / _SAMPLED_STRIPS)]:
        values, valid, inner = scene.read_around(start, stop, predictor.reach)
        wanted = np.zeros_like(valid)
        wanted[0, 0] = True  # novelty comes for every pixel, without the slow classifier
        novelty = predictor.infer(values, valid, wanted)[1]
        yield slice(start, stop), novelty[inner], valid[inner]
