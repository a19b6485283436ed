"""What a flight would refuse as unknown ground, and how to choose `--max-novelty`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

REFUSED_PERCENTS = (1, 3, 5)  # of known pixels: the prices at which `eval` offers a threshold

_STEPS = 1000  # a threshold has three decimals, so that the one printed is the one measured
_MOST_NOVELTY = 100  # twice the most that a model gives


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


class NoveltyCounts:
    """How many pixels of known and of untrained classes lie in each step of a threshold."""

    def __init__(self) -> None:
        self._known = np.zeros(_MOST_NOVELTY * _STEPS + 1, np.int64)
        self._untrained = np.zeros_like(self._known)
        self.all_zero = True

    def add(self, known: np.ndarray, untrained: np.ndarray) -> None:
        """Count the (pixels,) novelty of both kinds."""
        for counts, novelty in ((self._known, known), (self._untrained, untrained)):
            steps = np.multiply(novelty.clip(0, _MOST_NOVELTY), _STEPS, dtype=float)
            found = np.bincount(steps.astype(np.intp))
            counts[: len(found)] += found
            self.all_zero = self.all_zero and not novelty.any()

    def thresholds(self) -> tuple[NoveltyThreshold, ...]:
        """One for each of `REFUSED_PERCENTS`.

        One more pixel from the same ground exceeds the kth highest of n with a chance of
        k / (n + 1). So 3% takes at least 33 pixels, and 1% takes 99.
        """
        at_or_above = self._known[::-1].cumsum()[::-1]
        untrained = self._untrained.sum()
        thresholds = []
        for percent in REFUSED_PERCENTS:
            limit = refused = None
            if rank := (at_or_above[0] + 1) * percent // 100:
                steps = int(np.count_nonzero(at_or_above >= rank))  # the first above the kth
                limit = steps / _STEPS
                refused = float(self._untrained[steps:].sum() / untrained) if untrained else None
            thresholds.append(NoveltyThreshold(percent / 100, limit, refused))
        return tuple(thresholds)
