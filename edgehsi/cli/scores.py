"""How `train` and `eval` print an accuracy, and what a flight would refuse."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.table import Table

from edgehsi.cli.output import percent, table

if TYPE_CHECKING:
    from edgehsi.evaluation.metrics import NoScores, Scores
    from edgehsi.evaluation.refusal import CubeRefusal, NoveltyThreshold


def scores_text(scores: "Scores | NoScores", protocol: str) -> list[str | Table]:
    """The per-class table, the headline of a score, and what it rests on."""
    if scores.oa is None:
        return ["No pixels were held out, so there is no accuracy to report."]
    rows = (
        (c.id, c.name, c.fields, c.pixels, percent(c.accuracy), percent(c.precision))
        for c in scores.per_class
    )
    figures = f"OA {percent(scores.oa)}, AA {percent(scores.aa)}"
    if scores.kappa is not None:
        figures += f", kappa {scores.kappa:.3f}"
    return [
        table(("Id", "Class", "Fields", "Pixels", "Accuracy", "Precision"), rows, 2),
        f"\n{figures} on {protocol}.",
        scores.basis(),
        f"A flight would refuse {percent(scores.unknown_share)} of these pixels as unknown.",
    ]


def refusal_text(refusal: "CubeRefusal") -> str:
    text = (
        f"Of all of {refusal.cube.name}, labelled or not, a flight would refuse "
        f"{percent(refusal.cube_unknown_share)} as unknown"
    )
    if refusal.cube_bad_share:
        text += f", and {percent(refusal.cube_bad_share)} as saturated or without data"
    if refusal.cube_checked_share < 1:
        text += f", going by {percent(refusal.cube_checked_share)} of its lines"
    return f"{text}."


def thresholds_table(thresholds: Sequence["NoveltyThreshold"]) -> Table:
    columns = ["Known pixels refused", "--max-novelty"]
    if any(t.untrained_refused is not None for t in thresholds):
        columns.append("Untrained classes refused")
    rows = (
        (f"{t.known_refused:.0%}", t.max_novelty or "too few labels", percent(t.untrained_refused))
        for t in thresholds
    )
    return table(columns, (row[: len(columns)] for row in rows))
