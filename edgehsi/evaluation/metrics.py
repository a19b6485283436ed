"""Accuracy, and whether confidence can be believed. Shares are from 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.evaluation.predict import Prediction
from edgehsi.formats.classes import ClassInfo, class_indices

THRESHOLDS = (0.0, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)  # candidates for --min-confidence
_BINS = 15  # the customary number for the expected calibration error


@dataclass(frozen=True)
class ClassScore:
    """One class's producer's accuracy (recall) and user's (precision); None if undefined."""

    id: int
    name: str
    pixels: int
    accuracy: float | None
    precision: float | None


@dataclass(frozen=True)
class Coverage:
    """The share of pixels at or above a confidence threshold, and the accuracy among them."""

    threshold: float
    coverage: float
    accuracy: float | None


@dataclass(frozen=True)
class Scores:
    """The accuracy figures of a map against its labels. Unclassified pixels count as wrong.

    Attributes:
        ece: Expected calibration error: the mean gap between confidence and accuracy, in 15 bins.
        unknown_share: The share of the pixels that a flight would refuse as unknown ground. They
            are scored like any other.
        confusion: Counts by true class (rows) and predicted class; the last column is unclassified.
    """

    oa: float
    aa: float
    kappa: float
    pixels: int
    unclassified: int
    ece: float
    per_class: tuple[ClassScore, ...]
    coverage: tuple[Coverage, ...]
    confusion: tuple[tuple[int, ...], ...]
    unknown_share: float = 0.0


@dataclass(frozen=True)
class NoScores:
    """Stands in for `Scores` in a result when there were no test pixels."""

    oa: None = None
    aa: None = None
    kappa: None = None


def score_maps(
    truths: Sequence[np.ndarray], predictions: Sequence[Prediction], classes: Sequence[ClassInfo]
) -> Scores:
    """Score the labelled pixels of some maps together."""
    pairs = list(zip(truths, predictions, strict=True))
    scores = score(
        np.concatenate([truth[truth > 0] for truth in truths]),
        np.concatenate([found.ids[truth > 0] for truth, found in pairs]),
        np.concatenate([found.confidence[truth > 0] for truth, found in pairs]),
        classes,
    )
    unknown = sum(np.count_nonzero(found.novelty[truth > 0] > 1) for truth, found in pairs)
    return replace(scores, unknown_share=float(unknown / scores.pixels))


def score(
    truth: np.ndarray, predicted: np.ndarray, confidence: np.ndarray, classes: Sequence[ClassInfo]
) -> Scores:
    """Score (pixels,) class ids. `classes` has every id that occurs in either."""
    confusion = np.zeros((len(classes), len(classes) + 1), np.int64)
    np.add.at(confusion, (class_indices(classes, truth), class_indices(classes, predicted)), 1)
    right, true, claimed = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)[:-1]
    oa = float(right.sum() / len(truth))
    chance = float((true / len(truth)) @ (claimed / len(truth)))
    correct = truth == predicted
    bins = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
    return Scores(
        oa=oa,
        aa=float((right[true > 0] / true[true > 0]).mean()),
        kappa=(oa - chance) / (1 - chance) if chance < 1 else 1.0,
        pixels=len(truth),
        unclassified=int(confusion[:, -1].sum()),
        ece=float(np.abs(np.bincount(bins, confidence - correct)).sum() / len(truth)),
        per_class=tuple(
            ClassScore(c.id, c.name, int(n), _share(hits, n), _share(hits, claims))
            for c, hits, n, claims in zip(classes, right, true, claimed, strict=True)
        ),
        coverage=tuple(
            Coverage(t, float(kept.mean()), _share(correct[kept].sum(), kept.sum()))
            for t in THRESHOLDS
            for kept in [confidence >= t]
        ),
        confusion=tuple(map(tuple, confusion.tolist())),
    )


def _share(part: int, whole: int) -> float | None:
    return float(part / whole) if whole else None
