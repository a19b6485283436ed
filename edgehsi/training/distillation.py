"""`distill`: teaching a linenet to make a slow model's map."""

import dataclasses
import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError
from edgehsi.evaluation.predict import Predictor, classify, softmax, strip_outputs
from edgehsi.files.records import to_json, to_plain
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.run_record import RECORD
from edgehsi.formats.classes import class_indices
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.scene import Scene
from edgehsi.training import loop, preprocessing, splits
from edgehsi.training.assessment import score_and_draw
from edgehsi.training.flights import Flight, report_split
from edgehsi.training.linenet.training import train_linenet
from edgehsi.training.linenet.training_pixels import MOST_PIXELS, Lesson, thinned
from edgehsi.training.recipe import Recipe
from edgehsi.training.run import Run, as_subject, save_run

log = logging.getLogger(__name__)

_EPOCHS = 100
_FOLD_LINES = 16
_TIMED_MACS, _TIMED_LINES = 2e10, 64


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
) -> dict[str, Any]:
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
    recipe = dataclasses.replace(recipe, split="none", epochs=recipe.epochs or _EPOCHS, flights=())
    spec, classes = teacher_run.record.input, teacher_run.record.classes
    session = loop.Session(recipe.settings(), recipe.seed, loop.choose_device(recipe.device))
    teacher = as_subject(teacher_run.load_model(model), spec, classes, session.device)
    flights = [
        _open(
            teacher_run,
            cube,
            labels[n] if n < len(labels) else None,
            None if n else test_labels,
            recipe,
            hide_test,
        )
        for n, cube in enumerate(cubes)
    ]
    statistics = preprocessing.measure(flights)
    log.info("Asking the teacher, %s.", teacher_run.record.model)
    lessons = _lessons(teacher, flights, np.random.default_rng(recipe.seed))
    student, chosen = train_linenet(lessons, recipe.options(), statistics.varying, session)
    recipe = dataclasses.replace(recipe, network=to_plain(chosen.design))

    taught = as_subject(student, spec, classes, session.device)
    split = report_split(flights, recipe, classes, taught.reach)
    tested = [flight for flight in flights if flight.test.any()]
    right = [
        (classify(teacher, f.scene, f.test > 0, whole=False).ids == f.test)[f.test > 0]
        for f in tested
    ]
    with staged_folder(out, RECORD, force) as folder:
        save_run(folder, student, recipe, spec, classes, flights, split)
        scores = score_and_draw(folder, taught, flights, classes, split.title)
        result = (
            {
                "teacher": teacher_run.record.model,
                "agreement": chosen.accuracy,
                "teacher_oa": float(np.concatenate(right).mean()) if tested else None,
                "student_oa": scores["oa"],
                "student_saw_test_spectra": bool(tested) and not hide_test,
                "speed_ratio": _seconds_a_pixel(teacher, flights[0].scene)
                / _seconds_a_pixel(taught, flights[0].scene),
                "macs_ratio": teacher.macs_per_pixel / taught.macs_per_pixel,
            }
            | chosen.summary()
            | scores
        )
        (folder / "metrics.json").write_text(to_json(result))
    return {"run": str(out)} | result


def _open(
    teacher: Run,
    cube: Path,
    labels: Path | None,
    test_labels: Path | None,
    recipe: Recipe,
    hide_test: bool,
) -> Flight:
    classes = teacher.record.classes
    scene = Scene(open_raster(cube, recipe.reading), recipe.correction, teacher.record.input)
    none = np.zeros(scene.cube.shape[:2], np.uint16)
    train, test = teacher.split_of(scene) or (none, none)

    def read(path: Path) -> np.ndarray:
        found = read_labels(path, scene.cube, recipe.reading, classes)
        if strangers := {c.id for c in found.classes} - {c.id for c in classes}:
            raise InputError(
                f"{path}: the teacher does not know the classes {sorted(strangers)}. Remove them."
            )
        return found.ids

    train = read(labels) if labels else train
    test = read(test_labels) if test_labels else test * (class_indices(classes, test) >= 0)
    test = test * (train == 0)
    return Flight(scene, train, none, test, (test > 0) & hide_test)


def _folds(where: np.ndarray) -> np.ndarray:
    """Bands of lines take turns to be where a trial student is compared with the teacher."""
    height = int(np.clip(len(where) // splits.FOLDS, 1, _FOLD_LINES))
    return np.argwhere(where)[:, :1] // height % splits.FOLDS


def _lessons(
    teacher: Predictor, flights: Sequence[Flight], rng: np.random.Generator
) -> list[Lesson]:
    good = [
        np.concatenate([f.scene.read(*strip)[1] for strip in f.scene.cube.strips()]) & ~f.hidden
        for f in flights
    ]
    known = [mask & (flight.train > 0) for mask, flight in zip(good, flights, strict=True)]
    sampled = zip(
        *(thinned(masks, rng, MOST_PIXELS // 2) for masks in (good, known)),
        strict=True,
    )
    lessons = []
    for flight, (anywhere, labelled) in zip(flights, sampled, strict=True):
        where = anywhere | labelled
        strips = strip_outputs(teacher, flight.scene, where)
        parts = [logits.transpose(0, 2, 1)[done] for _, logits, _, done in strips]
        targets = softmax(np.concatenate([np.zeros((0, len(teacher.classes)), np.float32), *parts]))
        indices = class_indices(teacher.classes, flight.train[where])
        targets[indices >= 0] = np.eye(targets.shape[1])[indices[indices >= 0]]
        lessons.append(Lesson(flight.scene, where, np.ones_like(where), targets, _folds(where)))
    return lessons


def _seconds_a_pixel(subject: Predictor, scene: Scene) -> float:
    """In torch, with the trunk shared: the best of two passes over the first lines."""
    lines = int(np.clip(_TIMED_MACS / subject.macs_per_pixel / scene.cube.samples, 1, _TIMED_LINES))
    values, valid = scene.read(0, lines)
    times = []
    for _ in range(2):
        started = time.perf_counter()
        subject.infer(values, valid, np.ones_like(valid))
        times.append(time.perf_counter() - started)
    return min(times) / valid.size
