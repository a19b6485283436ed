"""The table in docs/models.md: each published network beside its paper, and on unseen ground."""

import statistics
from dataclasses import dataclass

from study import Fold, Study, arguments, percent, print_table

from edgehsi.evaluation.scoring import Exam
from edgehsi.training.assessment import score_run


@dataclass(frozen=True)
class Paper:
    """A paper's result on Indian Pines, and how it is repeated here.

    Attributes:
        fold_epochs: A fold has several times the pixels, so fewer epochs are as many steps.
        validation_fraction: As in the paper, where it differs from the recipe.
    """

    protocol: str
    figures: str
    fold_epochs: int
    validation_fraction: float | None = None
    scored_on_all: bool = False


PAPERS = {
    "ssarin-compact": Paper("10%, scored on all", "98.59 / 98.02 / 98.39", 4, scored_on_all=True),
    "ssfan": Paper("10%", "98.68 / 98.45 / 98.47", 20, validation_fraction=0),
    "dessa": Paper("5%", "97.66 / 97.17 / 97.33", 7, validation_fraction=0),
    "dessa-tuned": Paper("5%", "97.66 / 97.17 / 97.33", 5, validation_fraction=0),
    "acas2f2n": Paper("3% + 3%", "96.02 / 92.28 / 95.46", 12),
}


def row(study: Study, name: str, seeds: int, folds: list[Fold]) -> list[object]:
    paper = PAPERS[name]
    runs = [study.run(name, s, validation_fraction=paper.validation_fraction) for s in range(seeds)]
    scores = [
        score_run(path, Exam(study.cube, study.labels)) if paper.scored_on_all else s
        for path, s in runs
    ]
    means = (100 * statistics.mean(s[key] for s in scores) for key in ("oa", "aa", "kappa"))
    unseen = [study.run(name, 0, fold, epochs=paper.fold_epochs)[1]["oa"] for fold in folds]
    ours = " / ".join(f"{mean:.2f}" for mean in means)
    return [
        f"`{name}`",
        *(percent([oa]) for oa in unseen),
        paper.protocol,
        seeds,
        ours,
        paper.figures,
    ]


def main() -> None:
    parser = arguments(__doc__, seeds=1)
    parser.add_argument("--models", nargs="+", choices=PAPERS, default=list(PAPERS))
    given = parser.parse_args()
    study = Study(given.out)
    header = ["Recipe", *(f"Unseen fold {n + 1}, OA" for n in range(len(given.fold)))]
    header += ["Paper's protocol", "Seeds", "OA / AA / kappa here", "In the paper"]
    print_table(header, (row(study, name, given.seeds, given.fold) for name in given.models))


if __name__ == "__main__":
    main()
