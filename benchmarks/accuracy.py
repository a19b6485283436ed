"""The tables in docs/accuracy.md: linenet beside an SVM under each protocol, and distillation."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from study import Fold, Study, arguments, percent, print_table

import edgehsi
from edgehsi.evaluation.scoring import Exam
from edgehsi.training import splits
from edgehsi.training.assessment import score_run
from edgehsi.training.distillation import distill
from edgehsi.training.recipe import Recipe
from edgehsi.training.run import open_run

_FOLD_SHARE, _FOLD_GAP = 0.35, 7


def far_end_folds(study: Study, name: str, labels: Path) -> list[Fold]:
    """Train on the last 35% of each field, along each axis; test over 7 pixels from it."""
    ids, folds = edgehsi.open_cube(labels).read()[..., 0], []
    for axis in (0, 1):
        train = splits.field_starts(ids, _FOLD_SHARE, axis, reverse=True)
        fold = study.folder / f"{name}-{axis}-train.npy", study.folder / f"{name}-{axis}-test.npy"
        np.save(fold[0], ids * train)
        np.save(fold[1], ids * ~splits.near(train, _FOLD_GAP))
        folds.append(fold)
    return folds


def compare(study: Study, cube: Path, run: Path) -> dict[str, float]:
    """A run's scores, and an SVM's on the very same split."""
    with np.load(run / "split.npz") as split:
        train, test = split["train_0"] + split["validation_0"], split["test_0"]
    np.save(study.folder / "test.npy", test)
    found = score_run(run, Exam(cube, study.folder / "test.npy", robust=True))
    scores = {
        "oa": found["oa"],
        "light": min(found["robustness"]["brightness"].values()),
        "ece": found["ece"],
    }
    for name, side in (("svm", 1), ("smoothed", 5)):
        spectra = ndimage.uniform_filter(
            edgehsi.open_cube(cube).read().astype(float), (side, side, 1)
        )
        svm = make_pipeline(StandardScaler(), SVC(C=100)).fit(spectra[train > 0], train[train > 0])
        scores[name] = svm.score(spectra[test > 0], test[test > 0])
    return scores


def protocols(
    study: Study, seeds: range, folds: list[Fold], other: Fold | None
) -> Iterator[tuple[str, Path, list[Path]]]:
    """Each protocol's name, cube and runs."""

    def runs(some: list[Fold], cube: Path | None = None) -> list[Path]:
        return [study.run("linenet", seed, fold, cube)[0] for fold in some for seed in seeds]

    for n, fold in enumerate(folds, 1):
        yield f"Unseen ends of fields, fold {n}", study.cube, runs([fold])
    if folds:
        yield "**Unseen ends of fields, mean**", study.cube, runs(folds)
    yield (
        "The same from the other ends",
        study.cube,
        runs(far_end_folds(study, "pines", study.labels)),
    )
    if other:
        yield (
            f"The same on {other[0].stem}",
            other[0],
            runs(far_end_folds(study, "other", other[1]), other[0]),
        )
    yield (
        "Unseen blocks, the default split",
        study.cube,
        [study.run("linenet", s, split="blocks")[0] for s in seeds],
    )
    yield (
        "Random 10%, the papers' protocol",
        study.cube,
        [study.run("linenet", s)[0] for s in seeds],
    )


def students(study: Study, teachers: list[Path]) -> Iterator[list[str]]:
    for teacher in teachers:
        for hide in (False, True):
            out = study.folder / f"student-{teacher.name}{'-hidden' * hide}"
            if not out.exists():
                distill(open_run(teacher), [study.cube], [], Recipe(), out, hide_test=hide)
            found = json.loads((out / "metrics.json").read_text())
            shares = (percent([found[key]]) for key in ("teacher_oa", "student_oa", "agreement"))
            yield [
                f"`{found['teacher']}`",
                "no" if hide else "yes",
                *shares,
                f"{found['speed_ratio']:,.0f}×",
            ]


def main() -> None:
    parser = arguments(__doc__, seeds=3)
    parser.add_argument(
        "--other", nargs=2, type=Path, metavar=("CUBE", "LABELS"), help="another scene"
    )
    parser.add_argument("--teacher", type=Path, action="append", default=[], help="a run to distil")
    given = parser.parse_args()
    study, scores = Study(given.out), dict[Path, dict[str, float]]()

    def row(name: str, cube: Path, runs: list[Path]) -> list[str]:
        scores.update({run: compare(study, cube, run) for run in runs if run not in scores})
        keys = ("oa", "svm", "smoothed", "light", "ece")
        means = [percent([float(np.mean([scores[run][key] for run in runs]))]) for key in keys]
        return [
            name,
            *means,
            f"{percent([min(oa := [scores[r]['oa'] for r in runs])])} to {percent([max(oa)])}",
        ]

    header = (
        "Protocol",
        "`linenet`",
        "SVM",
        "SVM, 5×5 mean",
        "`linenet`, light ±20%",
        "Calibration error",
        "`linenet`'s range",
    )
    print_table(
        header,
        (row(*each) for each in protocols(study, range(given.seeds), given.fold, given.other)),
    )
    print()
    header = ("Teacher", "Saw test spectra", "Teacher's OA", "Student's OA", "Agreement", "Speed")  # type: ignore[assignment]
    print_table(header, students(study, given.teacher))


if __name__ == "__main__":
    main()
