"""`eval`: scoring a model on a labelled cube. A bundle is scored without torch."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.evaluation.metrics import score_maps
from edgehsi.evaluation.predict import Prediction, Predictor, bundle_subject, classify
from edgehsi.evaluation.robustness import robustness
from edgehsi.extras import require
from edgehsi.files.records import to_json
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.scene import Scene, warn_of_a_pedestal
from edgehsi.runtime.profile import FlightProfile

log = logging.getLogger(__name__)

REPORT = "evaluation.json"


Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class EvaluationData:
    """What a model is scored on.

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


def score_bundle(path: Path, evaluation_data: EvaluationData) -> dict[str, Any]:
    """Score a bundle, through the same steps as a stream."""
    choice = evaluation_data.profile.choice()
    if choice.backend == "auto":  # a score should not depend on which engines are built
        choice = replace(choice, backend="onnxruntime")
    with bundle_subject(open_bundle(path), choice) as subject:
        return evaluate(subject, evaluation_data)


def evaluate(
    subject: Predictor,
    evaluation_data: EvaluationData,
    split_of: Callable[[Scene], Split | None] = lambda _: None,
) -> dict[str, Any]:
    """Score every labelled pixel.

    Args:
        split_of: Gives the training side's and the test labels of a cube that was trained on.
    """
    out, reading = evaluation_data.out, evaluation_data.profile.reading
    if out:
        check_folder(out, REPORT, evaluation_data.force)
    scene = Scene(
        open_raster(evaluation_data.cube, reading), evaluation_data.profile.correction, subject.spec
    )
    labels, split = (
        read_labels(evaluation_data.labels, scene.cube, reading, subject.classes),
        split_of(scene),
    )
    known = {c.id for c in subject.classes}
    strangers = [c for c in labels.classes if c.id not in known]
    if strangers:
        names = ", ".join(c.name for c in strangers)
        log.warning("the model was not trained on %s, so those pixels count as wrong.", names)
    classes = sorted([*subject.classes, *strangers], key=lambda c: c.id)
    prediction = classify(subject, scene, labels.ids > 0, whole=out is not None)
    scores = score_maps([labels.ids], [prediction], classes)
    result, protocol = scores.summary(), "all the labels given"
    if split and (seen := np.count_nonzero(labels.ids[split[0] > 0])):
        log.warning(
            "%d of these %d pixels were trained on, so the overall figures flatter the model.",
            seen,
            scores.pixels,
        )
        protocol = "labels that include training pixels"
        result |= {"training_pixels": int(seen)} | _held_out(
            labels.ids * (split[1] > 0), prediction
        )
    result["protocol"] = protocol
    if evaluation_data.robust:
        if evaluation_data.profile.correction.dark is None:
            warn_of_a_pedestal(scene)
        result["robustness"] = robustness(subject, scene, labels.ids)
    if out:
        reports = require("edgehsi.evaluation.reports")
        with staged_folder(out, REPORT, evaluation_data.force) as folder:
            reports.write_report(folder, scene, labels.ids, prediction, classes, scores, protocol)
            (folder / REPORT).write_text(to_json(result))
    return result


def _held_out(truth: np.ndarray, prediction: Prediction) -> dict[str, float]:
    if not truth.any():
        return {}
    return {"held_out_oa": float((prediction.ids == truth)[truth > 0].mean())}
