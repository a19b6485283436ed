"""Accuracy, and whether confidence can be believed. Shares are from 0 to 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.evaluation.fields import accuracy_interval, field_numbers
from edgehsi.evaluation.predict import Prediction
from edgehsi.formats.classes import ClassInfo, class_indices

THRESHOLDS = (0.0, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)  # candidates for --min-confidence
_BINS = 15  # the customary number for the expected calibration error


@dataclass(frozen=True)
class ClassScore:
    """One class's producer's accuracy (recall) and user's (precision); None if undefined."""

    id: int
    name: str
    fields: int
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
        kappa: None if only one class was tested, since it then says nothing of the map.
        fields: How many fields hold the pixels. A field is a connected patch of one class.
        oa_interval: The 95% interval of `oa` over fields; None if there is only one.
        ece: Expected calibration error: the mean gap between confidence and accuracy, in 15 bins.
        unknown_share: The share of the pixels that a flight would refuse as unknown ground. They
            are scored like any other.
        confusion: Counts by true class (rows) and predicted class; the last column is unclassified.
    """

    oa: float
    aa: float
    kappa: float | None
    pixels: int
    tested_classes: int
    fields: int
    oa_interval: tuple[float, float] | None
    unclassified: int
    ece: float
    per_class: tuple[ClassScore, ...]
    coverage: tuple[Coverage, ...]
    confusion: tuple[tuple[int, ...], ...]
    unknown_share: float = 0.0

    def basis(self) -> str:
        """What the accuracy rests on, as it should be said beside it."""
        return basis(self.tested_classes, len(self.per_class), self.fields, self.oa_interval)


def basis(tested: int, classes: int, fields: int, interval: Sequence[float] | None) -> str:
    """`Scores.basis`, from its figures alone."""
    rests = f"It rests on {tested} of {classes} classes"
    if interval is None:
        return f"{rests} in one field, which is too few for an interval."
    low, high = interval
    return (
        f"{rests} in {fields:,} fields. "
        f"The 95% interval of OA over fields is {low:.0%} to {high:.0%}."
    )


@dataclass(frozen=True)
class NoScores:
    """Stands in for `Scores` in a result when there were no test pixels."""

    oa: None = None
    aa: None = None
    kappa: None = None
    tested_classes: int = 0
    fields: int = 0
    oa_interval: None = None


def score_maps(
    truths: Sequence[np.ndarray],
    predictions: Sequence[Prediction],
    classes: Sequence[ClassInfo],
    *,
    undivided: Sequence[np.ndarray] | None = None,
    max_novelty: float = 1.0,
) -> Scores:
    """Score the labelled pixels of some maps together.

    Args:
        undivided: The labels that `truths` were split from, so that a field that the split cut
            into pieces still counts once.
    """
    columns, fields_before = [], 0
    for truth, found, ids in zip(truths, predictions, undivided or truths, strict=True):
        fields = field_numbers(ids) + fields_before
        fields_before = fields.max()
        maps = truth, found.ids, found.confidence, fields, found.novelty
        columns.append([each[truth > 0] for each in maps])
    truth, predicted, confidence, fields, novelty = map(np.concatenate, zip(*columns, strict=True))
    scores = score(truth, predicted, confidence, fields, classes)
    return replace(scores, unknown_share=float((novelty > max_novelty).mean()))


def score(
    truth: np.ndarray,
    predicted: np.ndarray,
    confidence: np.ndarray,
    fields: np.ndarray,
    classes: Sequence[ClassInfo],
) -> Scores:
    """Score (pixels,) class ids, given each pixel's field. `classes` has every id that occurs."""
    confusion = np.zeros((len(classes), len(classes) + 1), np.int64)
    np.add.at(confusion, (class_indices(classes, truth), class_indices(classes, predicted)), 1)
    right, true, claimed = confusion.diagonal(), confusion.sum(axis=1), confusion.sum(axis=0)[:-1]
    oa = float(right.sum() / len(truth))
    chance = float((true / len(truth)) @ (claimed / len(truth)))
    correct = truth == predicted
    bins = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
    tested_classes = int(np.count_nonzero(true))
    _, first, field = np.unique(fields, return_index=True, return_inverse=True)
    return Scores(
        oa=oa,
        aa=float((right[true > 0] / true[true > 0]).mean()),
        kappa=(oa - chance) / (1 - chance) if tested_classes > 1 else None,
        pixels=len(truth),
        tested_classes=tested_classes,
        fields=len(first),
        oa_interval=accuracy_interval(np.bincount(field, correct), np.bincount(field)),
        unclassified=int(confusion[:, -1].sum()),
        ece=float(np.abs(np.bincount(bins, confidence - correct)).sum() / len(truth)),
        per_class=tuple(
            ClassScore(
                c.id,
                c.name,
                int((truth[first] == c.id).sum()),
                int(n),
                _share(hits, n),
                _share(hits, claims),
            )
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
