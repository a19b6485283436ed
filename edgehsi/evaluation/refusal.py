"""What a flight would refuse as unknown ground, and how to choose `--max-novelty`."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.evaluation.predict import Prediction, Predictor
from edgehsi.radiometry.scene import Scene

REFUSED_PERCENTS = (1, 3, 5)  # of known pixels: the prices at which `eval` offers a threshold

_SAMPLED_STRIPS = 32  # of a cube that is too slow to classify whole; bounds the time
_STRIP_VALUES = 2**22  # thin, so that the strips lie in many places
_DECIMALS = 3  # of a threshold, so that the one printed is the one measured


@dataclass(frozen=True)
class CubeRefusal:
    """The shares of all a cube's pixels, labelled or not, that a flight would leave unclassified.

    Attributes:
        cube_bad_share: Pixels that are saturated or hold no data.
        cube_checked_share: Of the lines. Under 1, the other shares are estimates from those lines.
    """

    cube: Path
    cube_unknown_share: float
    cube_bad_share: float
    cube_checked_share: float


@dataclass(frozen=True)
class RefusalMap:
    """Where a cube is refused: (lines, samples) bool `unknown`, in the (lines,) bool `checked`."""

    unknown: np.ndarray
    checked: np.ndarray
    shares: CubeRefusal


def map_refusal(
    predictor: Predictor, scene: Scene, prediction: Prediction, max_novelty: float = 1.0
) -> RefusalMap:
    """From the prediction if that is of the whole cube, and else from strips spread over it."""
    unknown, bad = prediction.novelty > max_novelty, prediction.ids == 0
    checked = np.full(scene.cube.lines, prediction.whole)
    if not prediction.whole:
        strips = list(scene.cube.strips(_STRIP_VALUES))
        for start, stop in strips[:: math.ceil(len(strips) / _SAMPLED_STRIPS)]:
            values, valid, inner = scene.read_around(start, stop, predictor.reach)
            wanted = np.zeros_like(valid)
            wanted[0, 0] = True  # novelty comes for every pixel, without the slow classifier
            novelty = predictor.infer(values, valid, wanted)[1]
            unknown[start:stop] = ((novelty > max_novelty) & valid)[inner]
            bad[start:stop], checked[start:stop] = ~valid[inner], True
    shares = (float(marked.mean()) for marked in (unknown[checked], bad[checked], checked))
    return RefusalMap(unknown, checked, CubeRefusal(scene.cube.path, *shares))


@dataclass(frozen=True)
class NoveltyThreshold:
    """The `--max-novelty` that refuses a share of the pixels of known classes.

    Attributes:
        max_novelty: None if there are too few known pixels to place it.
        untrained_refused: The share that it refuses of the labelled pixels of classes that the
            model was not trained on, if there are any.
    """

    known_refused: float
    max_novelty: float | None
    untrained_refused: float | None


def novelty_thresholds(known: np.ndarray, untrained: np.ndarray) -> tuple[NoveltyThreshold, ...]:
    """A threshold for each of `REFUSED_PERCENTS`, from the (pixels,) novelty of both kinds.

    One more pixel from the same ground exceeds the kth highest of n with a chance of k / (n + 1).
    So 3% takes at least 33 pixels, and 1% takes 99.
    """
    falling, thresholds = np.sort(known)[::-1], []
    for percent in REFUSED_PERCENTS:
        limit = refused = None
        if rank := (len(known) + 1) * percent // 100:
            steps = math.floor(float(falling[rank - 1]) * 10**_DECIMALS) + 1
            limit = steps / 10**_DECIMALS
            refused = float((untrained > limit).mean()) if len(untrained) else None
        thresholds.append(NoveltyThreshold(percent / 100, limit, refused))
    return tuple(thresholds)
