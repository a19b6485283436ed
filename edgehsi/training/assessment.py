"""Scoring a run: on its own test pixels when it is made, and on any cube later."""

from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.evaluation import reports
from edgehsi.evaluation.metrics import score_maps
from edgehsi.evaluation.predict import Predictor, classify
from edgehsi.evaluation.scoring import EvaluationData, evaluate
from edgehsi.formats.classes import ClassInfo
from edgehsi.training.flights import Flight
from edgehsi.training.loop import choose_device
from edgehsi.training.run import as_subject, open_run


def score_and_draw(
    folder: Path,
    subject: Predictor,
    flights: list[Flight],
    classes: tuple[ClassInfo, ...],
    title: str,
) -> dict[str, Any]:
    """Score the test pixels, and draw the first flight that has any."""
    shown = [flight for flight in flights if flight.test.any()] or flights[:1]
    tested = shown[0].test.any()
    truths = [flight.test if tested else flight.training_side for flight in shown]
    maps = [classify(subject, f.scene, t > 0) for f, t in zip(shown, truths, strict=True)]
    scores = score_maps(truths, maps, classes) if tested else None
    truth_title = "Test labels" if tested else "Training labels"
    reports.write_report(
        folder, shown[0].scene, truths[0], maps[0], classes, scores, title, truth_title
    )
    return scores.summary() if scores else {"oa": None, "aa": None, "kappa": None}


def score_run(
    path: Path, evaluation_data: EvaluationData, model: str | None = None
) -> dict[str, Any]:
    """Score a stored run. `model` names the user's own class again, if it has one."""
    run, precision = open_run(path), evaluation_data.profile.precision
    if precision not in (None, "fp32"):
        raise InputError(f"{path}: is a run, which has no {precision} graph. Export it.")
    trained, record = run.load_model(model), run.record
    subject = as_subject(trained, record.input, record.classes, choose_device("auto"))
    return evaluate(subject, evaluation_data, run.split_of)
