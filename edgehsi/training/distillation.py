"""`distill`: training a linenet (the student) to reproduce a slower model's map."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, require_that
from edgehsi.evaluation.metrics import NoScores, Scores, score_maps
from edgehsi.evaluation.predict import classify, softmax
from edgehsi.evaluation.refusal import CubeRefusal
from edgehsi.files.records import Paths, path_list, read_settings, to_json, to_plain, with_keys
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
from edgehsi.training.run import as_predictor, save_run
from edgehsi.training.teachers import Teacher, open_teacher, seconds_a_pixel
from edgehsi.training.trainer import score_and_draw

log = logging.getLogger(__name__)

_EPOCHS = 100  # soft targets over a whole scene take longer to fit than labels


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
    teacher: Path | str,
    cubes: Paths,
    *,
    out: Path | str,
    labels: Paths = (),
    test_labels: Path | str | None = None,
    hide_test: bool = False,
    model: str | None = None,
    config: Path | str | Recipe | None = None,
    force: bool = False,
    **keys: Any,
) -> DistillationResult:
    """Train a linenet on the teacher's probabilities, and on true labels where there are any.

    Args:
        teacher: A run or a bundle.
        labels: For the first so many cubes. On a cube that the teacher was trained on, the default
            is the teacher's own training labels, and its test labels for scoring.
        test_labels: For the first cube.
        hide_test: Keep even the spectra of the test pixels from the student.
        model: The teacher's `package.module:Class` again, if it is the user's own.
        config: The student's recipe, as a file.
        keys: Any keys of that file, which override it: `epochs`, `seed`, `correction` and so on.

    Returns:
        The `run`, its `agreement` with the teacher, `teacher_oa`, `student_oa` and `speed_ratio`.
    """
    recipe = config if isinstance(config, Recipe) else read_settings(Recipe, config)
    recipe = with_keys(recipe, keys, "distill")
    teacher = Path(teacher)
    out = Path(out)
    cube_paths = path_list(cubes)
    label_paths = path_list(labels)
    require_that(bool(cube_paths), "distill: give at least one cube.")
    check_folder(out, RECORD, force)
    if out.resolve() == teacher.resolve():
        raise InputError(f"{out}: is the teacher, and is never replaced. Choose another --out.")
    if len(label_paths) > len(cube_paths) or recipe.model != "linenet":
        raise InputError("the student is a linenet, and takes at most one --labels for each cube.")
    recipe = replace(recipe, split="none", epochs=recipe.epochs or _EPOCHS, flights=())
    with open_teacher(teacher, loop.choose_device(recipe.device), model) as opened:
        files = zip_longest(cube_paths, label_paths, [Path(test_labels) if test_labels else None])
        flights = [_open(opened, cube, ids, test, recipe, hide_test) for cube, ids, test in files]
        return _teach(opened, flights, recipe, out, hide_test, force)


def _teach(
    teacher: Teacher,
    flights: list[SplitFlight],
    recipe: Recipe,
    out: Path,
    hide_test: bool,
    force: bool,
) -> DistillationResult:
    spec = teacher.predictor.spec
    classes = teacher.predictor.classes
    device = loop.choose_device(recipe.device)
    context = loop.TrainingContext(recipe.settings(), recipe.seed, device)
    statistics = preprocessing.measure(flights)
    log.info("Running the teacher, %s.", teacher.name)
    sources = _teacher_targets(teacher, flights, np.random.default_rng(recipe.seed))
    trained, choice = train_linenet(sources, recipe.options(), statistics.varying, context)
    recipe = replace(recipe, network=to_plain(choice.chosen))

    student = as_predictor(trained, spec, classes, device)
    split = report_split(flights, recipe, classes, student.reach)
    tested = [flight for flight in flights if flight.test.any()]
    maps = [classify(teacher.predictor, f.scene, f.test) for f in tested]
    with staged_folder(out, RECORD, force) as folder:
        save_run(folder, trained, recipe, spec, classes, flights, split)
        scores, refusal = score_and_draw(folder, student, flights, classes, split.title)
        seconds = [seconds_a_pixel(each, flights[0].scene) for each in (teacher.predictor, student)]
        result = DistillationResult(
            teacher=teacher.name,
            agreement=choice.cross_validation_oa,
            teacher_oa=score_maps([f.test for f in tested], maps, classes).oa if tested else None,
            student_oa=scores.oa,
            student_saw_test_spectra=bool(tested) and not hide_test,
            speed_ratio=seconds[0] / seconds[1],
            macs_ratio=teacher.predictor.macs_per_pixel / student.macs_per_pixel,
            choice=choice,
            scores=scores,
            refusal=refusal,
        )
        (folder / "metrics.json").write_text(to_json(as_json(result)))
    return replace(result, run=out)


def _open(
    teacher: Teacher,
    cube: Path,
    labels: Path | None,
    test_labels: Path | None,
    recipe: Recipe,
    hide_test: bool,
) -> SplitFlight:
    classes = teacher.predictor.classes
    scene = Scene(open_raster(cube, recipe.reading), recipe.correction, teacher.predictor.spec)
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


def _teacher_targets(
    teacher: Teacher, flights: Sequence[SplitFlight], rng: np.random.Generator
) -> list[TrainingPixels]:
    good = [
        np.concatenate([f.scene.read(*strip)[1] for strip in f.scene.cube.strips()]) & ~f.hidden
        for f in flights
    ]
    known = [mask & (flight.train > 0) for mask, flight in zip(good, flights, strict=True)]
    drawn = [
        mask & teacher.affordable_lines(flight.scene)[:, None]
        for mask, flight in zip(good, flights, strict=True)
    ]
    sampled = zip(*(thinned(masks, rng, MOST_PIXELS // 2) for masks in (drawn, known)), strict=True)
    classes = teacher.predictor.classes
    sources = []
    for flight, (anywhere, labelled) in zip(flights, sampled, strict=True):
        where = anywhere | labelled
        targets = np.zeros((np.count_nonzero(where), len(classes)), np.float32)
        indices = class_indices(classes, flight.train[where])
        if parts := list(teacher.logits(flight.scene, where & (flight.train == 0))):
            targets[indices < 0] = softmax(np.concatenate(parts))
        targets[indices >= 0] = np.eye(targets.shape[1])[indices[indices >= 0]]
        everywhere = np.ones_like(where)
        sources.append(
            TrainingPixels(flight.scene, where, everywhere, targets, splits.strip_folds(where))
        )
    return sources
