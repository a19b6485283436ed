"""`distill`: training a linenet (the student) to reproduce a slower model's map."""

import logging
import timeit
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.evaluation.metrics import NoScores, Scores, score_maps
from edgehsi.evaluation.predict import Predictor, classify, softmax, strip_outputs
from edgehsi.evaluation.refusal import CubeRefusal
from edgehsi.files.records import to_json, to_plain
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.run_record import RECORD
from edgehsi.formats.classes import class_indices
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.scene import Scene
from edgehsi.results import MERGED, OMITTED_IF_NONE, as_json
from edgehsi.training import loop, preprocessing, splits
from edgehsi.training.flights import SplitFlight, report_split
from edgehsi.training.linenet.training import DesignChoice, train_linenet
from edgehsi.training.linenet.training_pixels import MOST_PIXELS, TrainingPixels, thinned
from edgehsi.training.recipe import Recipe
from edgehsi.training.run import Run, as_predictor, save_run
from edgehsi.training.trainer import score_and_draw

log = logging.getLogger(__name__)

_EPOCHS = 100  # soft targets over a whole scene take longer to fit than labels
_FOLD_LINES = 16  # in one strip of a fold: thin, so that each fold covers all the scene
_TIMED_MACS = 2e10  # bounds the time spent on timing a slow teacher
_TIMED_LINES = 64  # bounds the memory of timing a fast model


@dataclass(frozen=True, kw_only=True)
class DistillationResult:
    """What `distill` reports: how the student compares with its teacher."""

    run: Path | None = field(default=None, metadata=OMITTED_IF_NONE)  # not in metrics.json
    teacher: str
    agreement: float
    teacher_oa: float | None
    student_oa: float | None
    student_saw_test_spectra: bool
    speed_ratio: float
    macs_ratio: float
    choice: DesignChoice = field(metadata=MERGED)
    scores: Scores | NoScores = field(metadata=MERGED)
    refusal: CubeRefusal = field(metadata=MERGED)


def distill(
    teacher_run: Run,
    cubes: Sequence[Path],
    labels: Sequence[Path],
    recipe: Recipe,
    out: Path,
    *,
    test_labels: Path | None = None,
    hide_test: bool = False,
    model: str | None = None,
    force: bool = False,
) -> DistillationResult:
    """Train a linenet on the teacher's probabilities, and on true labels where there are any.

    Args:
        labels: For the first so many cubes. On a cube that the teacher was trained on, the default
            is the teacher's own training labels, and its test labels for scoring.
        test_labels: For the first cube.
        hide_test: Keep even the spectra of the test pixels from the student.
        model: The teacher's `package.module:Class` again, if it is the user's own.
    """
    check_folder(out, RECORD, force)
    if out.resolve() == teacher_run.path.resolve():
        raise InputError(f"{out}: is the teacher, and is never replaced. Choose another --out.")
    if len(labels) > len(cubes) or recipe.model != "linenet":
        raise InputError("the student is a linenet, and takes at most one --labels for each cube.")
    recipe = replace(recipe, split="none", epochs=recipe.epochs or _EPOCHS, flights=())
    spec, classes = teacher_run.record.input, teacher_run.record.classes
    device = loop.choose_device(recipe.device)
    context = loop.TrainingContext(recipe.settings(), recipe.seed, device)
    teacher = teacher_run.predictor(device, model)
    files = zip_longest(cubes, labels, [test_labels])
    flights = [_open(teacher_run, cube, ids, test, recipe, hide_test) for cube, ids, test in files]
    statistics = preprocessing.measure(flights)
    log.info("Running the teacher, %s.", teacher_run.record.model)
    sources = _teacher_targets(teacher, flights, np.random.default_rng(recipe.seed))
    trained, choice = train_linenet(sources, recipe.options(), statistics.varying, context)
    recipe = replace(recipe, network=to_plain(choice.chosen))

    student = as_predictor(trained, spec, classes, device)
    split = report_split(flights, recipe, classes, student.reach)
    tested = [flight for flight in flights if flight.test.any()]
    maps = [classify(teacher, f.scene, f.test > 0, whole=False) for f in tested]
    with staged_folder(out, RECORD, force) as folder:
        save_run(folder, trained, recipe, spec, classes, flights, split)
        scores, refusal = score_and_draw(folder, student, flights, classes, split.title)
        seconds = [_seconds_a_pixel(each, flights[0].scene) for each in (teacher, student)]
        result = DistillationResult(
            teacher=teacher_run.record.model,
            agreement=choice.cross_validation_oa,
            teacher_oa=score_maps([f.test for f in tested], maps, classes).oa if tested else None,
            student_oa=scores.oa,
            student_saw_test_spectra=bool(tested) and not hide_test,
            speed_ratio=seconds[0] / seconds[1],
            macs_ratio=teacher.macs_per_pixel / student.macs_per_pixel,
            choice=choice,
            scores=scores,
            refusal=refusal,
        )
        (folder / "metrics.json").write_text(to_json(as_json(result)))
    return replace(result, run=out)


def _open(
    teacher: Run,
    cube: Path,
    labels: Path | None,
    test_labels: Path | None,
    recipe: Recipe,
    hide_test: bool,
) -> SplitFlight:
    classes = teacher.record.classes
    scene = Scene(open_raster(cube, recipe.reading), recipe.correction, teacher.record.input)
    none = np.zeros(scene.cube.shape[:2], np.uint16)
    train, test = teacher.split_of(scene) or (none, none)

    def read(path: Path) -> np.ndarray:
        found = read_labels(path, scene.cube, recipe.reading, classes)
        if unknown := {c.id for c in found.classes} - {c.id for c in classes}:
            raise InputError(
                f"{path}: the teacher does not know the classes {sorted(unknown)}. Remove them."
            )
        return found.ids

    train = read(labels) if labels else train
    test = read(test_labels) if test_labels else test * (class_indices(classes, test) >= 0)
    test = test * (train == 0)
    return SplitFlight(scene, train, none, test, (test > 0) & hide_test, train + test)


def _folds(where: np.ndarray) -> np.ndarray:
    """The fold of each pixel: strips of lines are held out in turn, to measure agreement."""
    height = int(np.clip(len(where) // splits.FOLDS, 1, _FOLD_LINES))
    return np.argwhere(where)[:, :1] // height % splits.FOLDS


def _teacher_targets(
    teacher: Predictor, flights: Sequence[SplitFlight], rng: np.random.Generator
) -> list[TrainingPixels]:
    good = [
        np.concatenate([f.scene.read(*strip)[1] for strip in f.scene.cube.strips()]) & ~f.hidden
        for f in flights
    ]
    known = [mask & (flight.train > 0) for mask, flight in zip(good, flights, strict=True)]
    sampled = zip(*(thinned(masks, rng, MOST_PIXELS // 2) for masks in (good, known)), strict=True)
    sources = []
    for flight, (anywhere, labelled) in zip(flights, sampled, strict=True):
        where = anywhere | labelled
        strips = strip_outputs(teacher, flight.scene, where)
        parts = [logits.transpose(0, 2, 1)[done] for _, logits, _, done in strips]
        targets = softmax(np.concatenate([np.zeros((0, len(teacher.classes)), np.float32), *parts]))
        indices = class_indices(teacher.classes, flight.train[where])
        targets[indices >= 0] = np.eye(targets.shape[1])[indices[indices >= 0]]
        everywhere = np.ones_like(where)
        sources.append(TrainingPixels(flight.scene, where, everywhere, targets, _folds(where)))
    return sources


def _seconds_a_pixel(predictor: Predictor, scene: Scene) -> float:
    """In torch, with the trunk shared: the best of two passes over the first lines."""
    affordable = _TIMED_MACS / predictor.macs_per_pixel / scene.cube.samples
    lines = int(np.clip(affordable, 1, _TIMED_LINES))
    values, valid = scene.read(0, lines)
    wanted = np.ones_like(valid)
    times = timeit.repeat(lambda: predictor.infer(values, valid, wanted), repeat=2, number=1)
    return min(times) / valid.size
