"""`eval`: scoring a model on a labelled cube. A bundle is scored without torch."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import listing
from edgehsi.evaluation.metrics import Scores, score_maps
from edgehsi.evaluation.predict import Prediction, Predictor, bundle_predictor, classify
from edgehsi.evaluation.refusal import (
    CubeRefusal,
    NoveltyThreshold,
    map_refusal,
    novelty_thresholds,
)
from edgehsi.evaluation.robustness import robustness
from edgehsi.extras import require
from edgehsi.files.records import to_json
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.classes import class_indices
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.scene import Scene, warn_of_a_pedestal
from edgehsi.results import MERGED, OMITTED_IF_NONE, as_json
from edgehsi.runtime.profile import FlightProfile

log = logging.getLogger(__name__)

REPORT = "evaluation.json"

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


@dataclass(frozen=True)
class Evaluation:
    """What `eval` reports.

    Attributes:
        novelty_thresholds: Empty for a model that gives no novelty.
        held_out_oa: On a run's own test pixels, if it knows the cube.
        refusal: Of the whole cube, which is classified only for the pictures.
    """

    scores: Scores = field(metadata=MERGED)
    novelty_thresholds: tuple[NoveltyThreshold, ...]
    refusal: CubeRefusal | None = field(default=None, metadata=MERGED)
    training_pixels: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    held_out_oa: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    protocol: str = "all the labels given"
    robustness: dict[str, dict[str, float]] | None = field(default=None, metadata=OMITTED_IF_NONE)


def evaluate_bundle(path: Path, data: EvaluationData) -> Evaluation:
    """Score a bundle, through the same steps as a stream."""
    bundle, choice = open_bundle(path), data.profile.choice()
    if data.robust:
        bundle.refuse_detector("--robustness")
    # A score should not depend on which engines are built.
    if choice.backend == "auto" and not bundle.manifest.detector:
        choice = replace(choice, backend="onnxruntime")
    with bundle_predictor(bundle, choice) as predictor:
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
    out, reading = data.out, data.profile.reading
    if out:
        check_folder(out, REPORT, data.force)
    scene = Scene(open_raster(data.cube, reading), data.profile.correction, predictor.spec)
    labels = read_labels(data.labels, scene.cube, reading, predictor.classes)
    known = {c.id for c in predictor.classes}
    untrained = [c for c in labels.classes if c.id not in known]
    if untrained:
        names = ", ".join(c.name for c in untrained)
        log.warning("the model was not trained on %s, so those pixels count as wrong.", names)
    if len(present := np.unique(labels.ids[labels.ids > 0])) == 1 and present[0] in known:
        _warn_of_one_class(data.labels, int(present[0]), predictor)
    classes = sorted([*predictor.classes, *untrained], key=lambda c: c.id)
    prediction = classify(predictor, scene, labels.ids > 0, whole=out is not None)
    max_novelty = data.profile.max_novelty
    scores = score_maps([labels.ids], [prediction], classes, max_novelty=max_novelty)
    result = Evaluation(scores, _thresholds(predictor, prediction, labels.ids))
    split = split_of(scene)
    if split and (seen := np.count_nonzero(labels.ids[split[0] > 0])):
        message = (
            "%d of these %d pixels were trained on, so the overall figures flatter the model, "
            "and the values for --max-novelty are too low for new ground."
        )
        log.warning(message, seen, scores.pixels)
        test = labels.ids * (split[1] > 0)
        held_out_oa = prediction.accuracy(test) if test.any() else None
        result = replace(
            result,
            training_pixels=int(seen),
            held_out_oa=held_out_oa,
            protocol="labels that include training pixels",
        )
    if data.robust:
        if data.profile.correction.dark is None:
            warn_of_a_pedestal(scene)
        if predictor.spec.wavelengths_nm is None:
            log.warning("the model has no wavelengths, so the changes of light are only a guess.")
        result = replace(result, robustness=robustness(predictor, scene, labels.ids))
    if out:
        reports = require("edgehsi.evaluation.reports")
        refused = map_refusal(predictor, scene, prediction, max_novelty)
        result = replace(result, refusal=refused.shares)
        with staged_folder(out, REPORT, data.force) as folder:
            title = result.protocol
            reports.write_report(
                folder, scene, labels.ids, prediction, refused, classes, scores, title
            )
            (folder / REPORT).write_text(to_json(as_json(result)))
    return result


def _warn_of_one_class(labels: Path, class_id: int, predictor: Predictor) -> None:
    """A mask of 0 and 1 is read as the first class, whatever its maker meant."""
    names = {c.id: c.name for c in predictor.classes}
    log.warning(
        f"{labels}: every labelled pixel is taken to be {names[class_id]}. If that is not so, "
        f"give them the model's id: {listing([f'{n} is {name}' for n, name in names.items()])}."
    )


def _thresholds(
    predictor: Predictor, prediction: Prediction, truth: np.ndarray
) -> tuple[NoveltyThreshold, ...]:
    scored = (truth > 0) & (prediction.ids > 0)  # a bad pixel has no novelty
    novelty = prediction.novelty[scored]
    known = class_indices(predictor.classes, truth[scored]) >= 0
    if not novelty.any():
        return ()
    thresholds = novelty_thresholds(novelty[known], novelty[~known])
    labelled = set(np.unique(truth[scored]).tolist())
    absent = [c.name for c in predictor.classes if c.id not in labelled]
    if absent and any(t.max_novelty for t in thresholds):
        log.warning(
            f"the labels have no {listing(absent)}, so the values for --max-novelty may refuse "
            "far more of those. Label some of every class that the flight has."
        )
    return thresholds
