"""`eval`: scoring a run or a bundle on a labelled cube."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.evaluation.metrics import score_maps
from edgehsi.evaluation.predict import Prediction, Subject, classify
from edgehsi.evaluation.robustness import robustness
from edgehsi.extras import require
from edgehsi.formats.atomic import staged_folder
from edgehsi.formats.labels import LabelMap
from edgehsi.formats.records import to_json
from edgehsi.runtime.scene import Scene

log = logging.getLogger(__name__)

REPORT = "evaluation.json"


def evaluate(
    subject: Subject,
    scene: Scene,
    labels: LabelMap,
    *,
    split: tuple[np.ndarray, np.ndarray] | None = None,
    robust: bool = False,
    out: Path | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Score every labelled pixel.

    Args:
        split: The training side's and the test labels, if the subject was trained on this cube.
        out: A folder for the pictures, the per-class table and the figures.
    """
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
    if robust:
        result["robustness"] = robustness(subject, scene, labels.ids)
    if out:
        reports = require("edgehsi.evaluation.reports")
        with staged_folder(out, REPORT, force) as folder:
            reports.write_report(folder, scene, labels.ids, prediction, classes, scores, protocol)
            (folder / REPORT).write_text(to_json(result))
    return result


def _held_out(truth: np.ndarray, prediction: Prediction) -> dict[str, float]:
    if not truth.any():
        return {}
    return {"held_out_oa": float((prediction.ids == truth)[truth > 0].mean())}
