"""The tables in docs/accuracy.md: linenet on new ground, in new light, and with other sensors."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import anomalies
import numpy as np
import sensors
import torch
from baselines import best_baseline
from sklearn.metrics import roc_auc_score
from study import Fold, Study, arguments, on_every_core, percent, print_table

from edgehsi import open_cube
from edgehsi.evaluation.predict import Predictor
from edgehsi.evaluation.refusal import NoveltyCounts
from edgehsi.evaluation.robustness import STRENGTHS, disturbed
from edgehsi.formats.classes import class_ids
from edgehsi.training.recipe import FlightFiles
from edgehsi.training.run import open_run

LEFT_OUT = (5, 6, 8, 13, 14, 15, 16)
CHANGES = (
    "brightness",
    "colour",
    "cloud",
    "skylight",
    "haze",
    "shift_nm",
    "band_gain",
    "cell_gain",
)

# By table, and then by row.
Figures = dict[tuple[str, str], list[float]]


def load_predictor(path: Path) -> Predictor:
    return open_run(path).predictor(torch.device("cpu"))


def predict(predictor: Predictor, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The class ids and the novelty of a (lines, samples, bands) scene."""
    every = np.ones(cube.shape[:2], bool)
    logits, novelty = predictor.infer(cube.transpose(0, 2, 1).astype(np.float32), every, every)
    return class_ids(predictor.classes)[logits.argmax(axis=1)], novelty


def protocol(study: Study, title: str, seed: int, fold: Fold | None, split: str) -> Figures:
    path, scores = study.run("linenet", seed, fold, split=split)
    figures = {("oa", title): [scores["oa"]], ("ece", title): [scores["ece"]]}
    figures |= {("refused", title): [scores["unknown_share"]], ("time", ""): [scores["seconds"]]}
    if not fold or not seed:  # a fold is the same for every seed
        cube = open_cube(study.cube).read()
        with np.load(path / "split.npz") as ids:
            figures["baseline", title] = [
                best_baseline([(cube, ids["train_0"])], [(cube, ids["test_0"])])[0]
            ]
    return figures | (trials(study, load_predictor(path), np.load(fold[1]), seed) if fold else {})


def trials(study: Study, predictor: Predictor, test: np.ndarray, seed: int) -> Figures:
    cube = open_cube(study.cube)
    figures = defaultdict(list)
    array = cube.read()
    rng = np.random.default_rng([seed, int(test.sum())])
    clean = (predict(predictor, array)[0] == test)[test > 0].mean()
    for name in CHANGES:
        for strength in STRENGTHS[name]:
            ids, novelty = predict(
                disturbed(predictor, name, strength, int(rng.integers(2**31))), array
            )
            figures["lost", f"`{name}` {strength:g}"].append(clean - (ids == test)[test > 0].mean())
            figures["unknown", f"`{name}` {strength:g}"].append((novelty > 1)[test > 0].mean())
    assert cube.wavelengths_nm
    for name, scene in anomalies.unknown_scenes(array, cube.wavelengths_nm, rng):
        figures["other", f"{name}: refused"].append((predict(predictor, scene)[1] > 1).mean())
    for side in (1, 2, 3):
        scene, objects = anomalies.with_objects(array, study.ids(), test, side, rng)
        ids, novelty = predict(predictor, scene)
        kept = ((ids == objects) & (novelty <= 1))[objects > 0]
        figures["other", f"Objects of {side}×{side}: pixels kept, and not refused"].append(
            kept.mean()
        )
    return figures


def left_out(study: Study, class_id: int, seed: int, fold: Fold) -> Figures:
    """The pixels of a class that was not trained on, against the other test pixels."""
    train, test = (ids * (ids != class_id) for ids in map(np.load, fold))
    path = study.run("linenet", seed, study.fold(f"{fold[0].stem}-{class_id}", train, test))[0]
    novelty = predict(load_predictor(path), open_cube(study.cube).read())[1]
    scored = (unknown := study.ids() == class_id) | (test > 0)
    counts = NoveltyCounts()
    counts.add(novelty[test > 0], novelty[unknown])
    thresholds = counts.thresholds()
    return {
        ("other", "A class left out: AUROC"): [
            float(roc_auc_score(unknown[scored], novelty[scored]))
        ],
        ("other", "A class left out: refused"): [(novelty[unknown] > 1).mean()],
    } | {
        ("other", f"The same, at `eval`'s threshold for {t.known_refused:.0%}"): [
            t.untrained_refused
        ]
        for t in thresholds
        if t.untrained_refused is not None
    }


def without_wavelengths(study: Study, seed: int, fold: Fold) -> Figures:
    """Trained on the bare array, and tested in light that acts on the true wavelengths."""
    cube = open_cube(study.cube)
    test = np.load(fold[1])
    flights = (FlightFiles(study.bare_cube(), fold[0], test_labels=fold[1]),)
    name = f"bare-{fold[0].stem}"
    path, scores = study.run("linenet", seed, name=name, flights=flights, split="none")
    predictor = load_predictor(path)
    predictor = replace(predictor, spec=replace(predictor.spec, wavelengths_nm=cube.wavelengths_nm))
    figures: Figures = {}
    for change in ("cloud", "shade"):
        (strength,) = STRENGTHS[change]
        ids, novelty = predict(disturbed(predictor, change, strength), cube.read())
        row = f"`{change}` {strength:g}, trained with no wavelengths"
        figures["lost", row] = [scores["oa"] - (ids == test)[test > 0].mean()]
        figures["unknown", row] = [(novelty > 1)[test > 0].mean()]
    return figures


def eraser(study: Study, folder: Path, seed: int) -> Figures:
    predictor = load_predictor(study.folder / f"linenet-Powders-{seed}")
    novelty = predict(predictor, open_cube(folder / "powders_2.npz").read())[1]
    refused = novelty[np.load(study.folder / "powders_2-test.npy")] > 1
    return {("other", "The powders' eraser: refused"): [refused.mean()]}


def gathered(parts: Iterable[Figures]) -> Figures:
    every: Figures = defaultdict(list)
    for key, values in (item for part in parts for item in part.items()):
        every[key] += values
    return every


def main() -> None:
    parser = arguments(__doc__, seeds=3)
    parser.add_argument("--scenes", type=Path, help="the folder of the other sensors' scenes")
    given = parser.parse_args()
    study = Study(given.out)
    seeds = range(given.seeds)
    folds = study.unseen_ends()
    protocols: list[tuple[str, Fold | None, str]]
    protocols = [("Unseen ends of fields, four folds", fold, "none") for fold in folds]
    protocols += [("Unseen blocks, the default split", None, "blocks")]
    protocols += [("Random 10%, the papers' protocol", None, "random")]
    jobs = [
        partial(protocol, study, t, s, fold, split) for t, fold, split in protocols for s in seeds
    ]
    jobs += [partial(without_wavelengths, study, 0, fold) for fold in folds]
    jobs += [partial(left_out, study, c, 0, folds[n % len(folds)]) for n, c in enumerate(LEFT_OUT)]
    parts = on_every_core(jobs)
    if given.scenes:
        print_table(sensors.HEADER, sensors.rows(study, given.scenes, seeds))
        parts += [eraser(study, given.scenes, seed) for seed in seeds]
    figures = gathered(parts)

    def table(header: tuple[str, ...], *columns: str) -> None:
        names = [name for kind, name in figures if kind == columns[0]]
        means = ([percent([float(np.mean(figures[c, name]))]) for c in columns] for name in names)
        ranges = (
            " to ".join(percent([f(figures[columns[0], n])]) for f in (min, max)) for n in names
        )
        rows = zip(names, means, ranges, strict=True)
        print()
        print_table(header, ([name, first, span, *rest] for name, (first, *rest), span in rows))

    header = ("Protocol", "OA", "Range", "Best baseline", "Calibration error", "Refused as unknown")
    table(header, "oa", "baseline", "ece", "refused")
    table(("Change", "Points lost", "Range", "Refused as unknown"), "lost", "unknown")
    table(("Measure", "Mean", "Range"), "other")
    print(f"\nThe longest training on Indian Pines took {max(figures['time', '']):.0f} s.")


if __name__ == "__main__":
    main()
