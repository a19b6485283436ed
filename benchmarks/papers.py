"""The table in docs/models.md: each published network beside its paper, and on unseen ground."""

import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from study import Study, arguments, on_every_core, percent, print_table

from edgehsi.evaluation.scoring import EvaluationData
from edgehsi.export.run_scoring import score_run
from edgehsi.results import as_json


@dataclass(frozen=True)
class Paper:
    """A paper's result on Indian Pines, and how it is repeated here.

    Attributes:
        fold_epochs: A fold has several times the pixels, so fewer epochs are as many steps.
            None keeps the recipe's.
        validation_fraction: As in the paper, where it differs from the recipe.
    """

    protocol: str
    figures: str
    fold_epochs: int | None
    validation_fraction: float | None = None
    scored_on_all: bool = False


PAPERS = {
    "ssarin-compact": Paper(
        "10%, scored on all", "98.59 / 98.02 / 98.39", 4, validation_fraction=0, scored_on_all=True
    ),
    "ssarin-line": Paper(
        "10%, scored on all",
        "98.59 / 98.02 / 98.39",
        None,
        validation_fraction=0,
        scored_on_all=True,
    ),
    "ssfan": Paper("10%", "98.68 / 98.45 / 98.47", 20, validation_fraction=0),
    "dessa": Paper("5%", "97.66 / 97.17 / 97.33", 40, validation_fraction=0),
    "acas2f2n": Paper("3% + 3%", "96.02 / 92.28 / 95.46", 12),
}


def paper_run(study: Study, name: str, seed: int) -> tuple[Path, dict[str, Any]]:
    """A run under its paper's protocol, and its scores as that paper counts them."""
    paper = PAPERS[name]
    path, scores = study.run(name, seed, validation_fraction=paper.validation_fraction)
    if paper.scored_on_all:
        if not (kept := path / "on_all.json").exists():
            kept.write_text(
                json.dumps(as_json(score_run(path, EvaluationData(study.cube, study.labels))))
            )
        scores = json.loads(kept.read_text())
    return path, scores


def main() -> None:
    parser = arguments(__doc__, seeds=3)
    parser.add_argument("--models", nargs="+", choices=PAPERS, default=list(PAPERS))
    given = parser.parse_args()
    study = Study(given.out)
    fold = study.unseen_ends()[0]
    rows = []
    for name in given.models:
        paper = PAPERS[name]
        jobs = [partial(paper_run, study, name, seed) for seed in range(given.seeds)]
        jobs.append(partial(study.run, name, 0, fold, epochs=paper.fold_epochs))
        *seeds, unseen = (scores for _, scores in on_every_core(jobs))
        ours = (percent(s[key] for s in seeds) for key in ("oa", "aa", "kappa"))
        row = [percent([unseen["oa"]]), paper.protocol, " / ".join(ours), paper.figures]
        rows.append([f"`{name}`", *row])
    header = [
        "Recipe",
        "Unseen ends, OA",
        "Paper's protocol",
        "OA / AA / kappa here",
        "In the paper",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
