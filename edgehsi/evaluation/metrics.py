"""Accuracy, and whether confidence can be believed. Shares are from 0 to 1."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.evaluation.fields import Fields, FieldTally, accuracy_interval
from edgehsi.evaluation.streaming import MapRows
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


class Tally:
    """The counts that `Scores` are made from, for one map whose rows come a few at a time.

    Args:
        truth: (lines, samples) class ids. `classes` has every id in it, and in the map.
        undivided: The labels that `truth` was split from, so that a field that the split cut into
            pieces still counts once.
    """

    def __init__(
        self,
        truth: np.ndarray,
        classes: Sequence[ClassInfo],
        undivided: np.ndarray | None = None,
        max_novelty: float = 1.0,
    ) -> None:
        self._truth = truth
        self._max_novelty = max_novelty
        self.classes = classes
        self.fields = FieldTally(truth if undivided is None else undivided)
        self.confusion = np.zeros((len(classes), len(classes) + 1), np.int64)
        self.overconfidence = np.zeros(_BINS)  # summed over the pixels of each bin
        self.kept = np.zeros((len(THRESHOLDS), 2), np.int64)  # all pixels, and the right ones
        self.unknown = 0

    def add(self, found: MapRows) -> None:
        """Rows come in order, and each that holds a label must come."""
        truth = self._truth[found.rows]
        labelled = truth > 0
        right = (found.ids == truth) & labelled
        self.fields.add(found.rows, right, labelled)
        self.unknown += int(np.count_nonzero((found.novelty > self._max_novelty) & labelled))
        self._count_confusion(truth[labelled], found.ids[labelled])
        self._count_confidence(found.confidence[labelled], right[labelled])

    def _count_confusion(self, truth: np.ndarray, predicted: np.ndarray) -> None:
        rows, columns = self.confusion.shape
        position = class_indices(self.classes, np.arange(max(c.id for c in self.classes) + 1))
        position = position.astype(np.intp) % columns  # which puts unclassified last
        cells = (position * columns).take(truth) + position.take(predicted)
        self.confusion += np.bincount(cells, minlength=rows * columns).reshape(rows, columns)

    def _count_confidence(self, confidence: np.ndarray, right: np.ndarray) -> None:
        bins = np.minimum(confidence * _BINS, _BINS - 1).astype(np.intp)
        self.overconfidence += np.bincount(bins, confidence - right, _BINS)
        for counts, threshold in zip(self.kept, THRESHOLDS, strict=True):
            kept = confidence >= threshold
            counts += np.count_nonzero(kept), np.count_nonzero(kept & right)


def score_maps(
    truths: Sequence[np.ndarray], maps: Sequence[Iterable[MapRows]], classes: Sequence[ClassInfo]
) -> Scores:
    """Score the labelled pixels of some maps together."""
    tallies = [Tally(truth, classes) for truth in truths]
    for tally, parts in zip(tallies, maps, strict=True):
        for found in parts:
            tally.add(found)
    return score(tallies)


def score(tallies: Sequence[Tally]) -> Scores:
    """Finish the tallies of some maps that have the same classes, and score them together."""
    classes = tallies[0].classes
    confusion = np.sum([tally.confusion for tally in tallies], axis=0)
    overconfidence = np.sum([tally.overconfidence for tally in tallies], axis=0)
    kept = np.sum([tally.kept for tally in tallies], axis=0)
    fields = Fields(*np.hstack([tally.fields.finish() for tally in tallies]))
    right = confusion.diagonal()
    true = confusion.sum(axis=1)
    claimed = confusion.sum(axis=0)[:-1]
    pixels = int(true.sum())
    oa = float(right.sum() / pixels)
    chance = float((true / pixels) @ (claimed / pixels))
    tested_classes = int(np.count_nonzero(true))
    return Scores(
        oa=oa,
        aa=float((right[true > 0] / true[true > 0]).mean()),
        kappa=(oa - chance) / (1 - chance) if tested_classes > 1 else None,
        pixels=pixels,
        tested_classes=tested_classes,
        fields=len(fields.ids),
        oa_interval=accuracy_interval(fields.right, fields.sizes),
        unclassified=int(confusion[:, -1].sum()),
        ece=float(np.abs(overconfidence).sum() / pixels),
        per_class=tuple(
            ClassScore(
                c.id,
                c.name,
                int((fields.ids == c.id).sum()),
                int(n),
                _share(hits, n),
                _share(hits, claims),
            )
            for c, hits, n, claims in zip(classes, right, true, claimed, strict=True)
        ),
        coverage=tuple(
            Coverage(threshold, float(n / pixels), _share(hits, n))
            for threshold, (n, hits) in zip(THRESHOLDS, kept, strict=True)
        ),
        confusion=tuple(map(tuple, confusion.tolist())),
        unknown_share=sum(tally.unknown for tally in tallies) / pixels,
    )


def _share(part: int, whole: int) -> float | None:
    return float(part / whole) if whole else None
