"""`eval`: scoring a model on a labelled cube. A bundle is scored without torch."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from edgehsi.errors import listing
from edgehsi.evaluation.metrics import Scores, Tally, score
from edgehsi.evaluation.overview import survey
from edgehsi.evaluation.predict import Predictor, bundle_predictor, classify
from edgehsi.evaluation.refusal import CubeRefusal, NoveltyCounts, NoveltyThreshold
from edgehsi.evaluation.robustness import robustness
from edgehsi.evaluation.streaming import MapRows
from edgehsi.extras import require
from edgehsi.files.records import to_json
from edgehsi.files.safe_writing import staged_folder
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.classes import ClassInfo, class_indices
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.naming import LabelMap
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.scene import Scene, warn_of_a_pedestal
from edgehsi.results import MERGED, OMITTED_IF_NONE, as_json
from edgehsi.runtime.profile import FlightProfile

log = logging.getLogger(__name__)

REPORT = "evaluation.json"
_MUCH_REFUSED = 0.1  # ordinary new ground stays under it

Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class EvaluationData:
    """The cube and labels that a model is scored on, with the options of `eval`.

    Attributes:
        profile: The cube is read and corrected as a flight with this profile would be.
        out: A folder for the pictures, the per-class table and the figures.
    """

    cube: Path
    labels: Path
    profile: FlightProfile = field(default_factory=FlightProfile)
    robust: bool = False
    out: Path | None = None
    force: bool = False

    @cached_property
    def opened_cube(self) -> Cube:
        return open_raster(self.cube, self.profile.reading)


@dataclass(frozen=True)
class Evaluation:
    """What `eval` reports.

    Attributes:
        novelty_thresholds: Empty for a model that gives no novelty.
        held_out_oa: On a run's own test pixels, if it knows the cube.
        refusal: Of the whole cube, which is classified only for the pictures.
        robustness_pixels: How many labelled pixels `robustness` rests on, if it took a sample.
    """

    scores: Scores = field(metadata=MERGED)
    novelty_thresholds: tuple[NoveltyThreshold, ...]
    refusal: CubeRefusal | None = field(default=None, metadata=MERGED)
    training_pixels: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    held_out_oa: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    protocol: str = "all the labels given"
    robustness: dict[str, dict[str, float]] | None = field(default=None, metadata=OMITTED_IF_NONE)
    robustness_pixels: int | None = field(default=None, metadata=OMITTED_IF_NONE)


def evaluate_bundle(path: Path, data: EvaluationData) -> Evaluation:
    """Score a bundle, through the same steps as a stream."""
    bundle = open_bundle(path)
    if data.robust:
        bundle.refuse_detector("--robustness")
    with bundle_predictor(bundle, data.profile.choice()) as predictor:
        return evaluate(predictor, data)


def evaluate(
    predictor: Predictor,
    data: EvaluationData,
    split_of: Callable[[Scene], Split | None] = lambda _: None,
) -> Evaluation:
    """Score every labelled pixel.

    Args:
        split_of: Gives the training side's and the test labels of a cube that was trained on.
    """
    out = data.out
    reading = data.profile.reading
    scene = Scene(data.opened_cube, data.profile.correction, predictor.spec)
    labels = read_labels(data.labels, scene.cube, reading, predictor.classes)
    classes = _all_classes(data.labels, labels, predictor)
    max_novelty = data.profile.max_novelty
    counts = _Counts(labels.ids, classes, predictor, split_of(scene), max_novelty)
    overview = None
    if out:
        overview = survey(predictor, scene, labels.ids, counts.add, max_novelty)
    else:
        for found in classify(predictor, scene, labels.ids):
            counts.add(found)
    result = counts.evaluation()
    if data.robust:
        result = _with_robustness(result, predictor, scene, labels.ids, data.profile)
    if out and overview:
        reports = require("edgehsi.evaluation.reports")
        result = replace(result, refusal=overview.shares)
        with staged_folder(out, REPORT, data.force) as folder:
            reports.write_report(
                folder, scene, labels.ids, overview, classes, result.scores, result.protocol
            )
            (folder / REPORT).write_text(to_json(as_json(result)))
    return result


def _all_classes(path: Path, labels: LabelMap, predictor: Predictor) -> list[ClassInfo]:
    """The model's classes and the labels' others, in order of id."""
    known = {c.id for c in predictor.classes}
    if untrained := [c for c in labels.classes if c.id not in known]:
        names = ", ".join(c.name for c in untrained)
        log.warning("the model was not trained on %s, so those pixels count as wrong.", names)
    elif len(labels.classes) == 1:
        _warn_of_one_class(path, labels.classes[0].id, predictor)
    return sorted([*predictor.classes, *untrained], key=lambda c: c.id)


def _warn_of_one_class(labels: Path, class_id: int, predictor: Predictor) -> None:
    """A mask of 0 and 1 is read as the first class, whatever its maker meant."""
    names = {c.id: c.name for c in predictor.classes}
    log.warning(
        f"{labels}: every labelled pixel is taken to be {names[class_id]}. If that is not so, "
        f"give them the model's id: {listing([f'{n} is {name}' for n, name in names.items()])}."
    )


class _Counts:
    """All that `eval` keeps of a map, whose rows come a few at a time."""

    def __init__(
        self,
        truth: np.ndarray,
        classes: list[ClassInfo],
        predictor: Predictor,
        split: Split | None,
        max_novelty: float,
    ) -> None:
        self._truth = truth
        self._trained = predictor.classes
        self._has_untrained = len(classes) > len(predictor.classes)
        self._split = split
        self._tally = Tally(truth, classes, max_novelty=max_novelty)
        self._novelty = NoveltyCounts()
        self._training_pixels = self._test_pixels = self._right_test_pixels = 0

    def add(self, found: MapRows) -> None:
        self._tally.add(found)
        truth = self._truth[found.rows]
        sound = (truth > 0) & (found.ids > 0)  # a bad pixel has no novelty
        novelty = found.novelty[sound]
        if self._has_untrained:
            known = class_indices(self._trained, truth[sound]) >= 0
            self._novelty.add(novelty[known], novelty[~known])
        else:
            self._novelty.add(novelty, novelty[:0])
        if self._split:
            training, test = ((side[found.rows] > 0) & (truth > 0) for side in self._split)
            self._training_pixels += int(training.sum())
            self._test_pixels += int(test.sum())
            self._right_test_pixels += int((found.ids == truth)[test].sum())

    def evaluation(self) -> Evaluation:
        scores = score([self._tally])
        result = Evaluation(scores, self._thresholds(scores))
        if scores.unknown_share > _MUCH_REFUSED:
            log.warning(
                f"a flight would leave {scores.unknown_share:.0%} of these pixels unclassified, as "
                "unknown ground. The accuracy counts their likeliest classes, so its map would be "
                "worse. Check the references, or choose another --max-novelty."
            )
        if not self._training_pixels:
            return result
        log.warning(
            "%d of these %d pixels were trained on, so the overall figures flatter the model, "
            "and the values for --max-novelty are too low for new ground.",
            self._training_pixels,
            scores.pixels,
        )
        return replace(
            result,
            training_pixels=self._training_pixels,
            held_out_oa=self._right_test_pixels / self._test_pixels if self._test_pixels else None,
            protocol="labels that include training pixels",
        )

    def _thresholds(self, scores: Scores) -> tuple[NoveltyThreshold, ...]:
        if self._novelty.all_zero:
            return ()
        thresholds = self._novelty.thresholds()
        rows = zip(scores.per_class, scores.confusion, strict=True)
        with_sound_pixels = {c.id for c, row in rows if any(row[:-1])}
        absent = [c.name for c in self._trained if c.id not in with_sound_pixels]
        if absent and any(t.max_novelty for t in thresholds):
            log.warning(
                f"the labels have no {listing(absent)}, so the values for --max-novelty may refuse "
                "far more of those. Label some of every class that the flight has."
            )
        return thresholds


def _with_robustness(
    result: Evaluation,
    predictor: Predictor,
    scene: Scene,
    truth: np.ndarray,
    profile: FlightProfile,
) -> Evaluation:
    if profile.correction.dark is None:
        warn_of_a_pedestal(scene)
    if predictor.spec.wavelengths_nm is None:
        log.warning("the model has no wavelengths, so the changes of light are only a guess.")
    found = robustness(predictor, scene, truth)
    sampled = found.pixels if found.pixels < result.scores.pixels else None
    return replace(result, robustness=found.accuracies, robustness_pixels=sampled)
