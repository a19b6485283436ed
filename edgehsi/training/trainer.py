"""`train`: from labelled flights to a run."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from edgehsi.errors import InputError
from edgehsi.evaluation import reports
from edgehsi.evaluation.metrics import NoScores, Scores, Tally, score
from edgehsi.evaluation.overview import survey
from edgehsi.evaluation.predict import Predictor, classify
from edgehsi.evaluation.refusal import CubeRefusal
from edgehsi.files.records import override, read_settings, to_json, to_plain
from edgehsi.files.safe_writing import check_folder, checksum, staged_folder
from edgehsi.formats.artefacts.run_record import RECORD
from edgehsi.formats.classes import ClassInfo
from edgehsi.models.custom import CustomNetwork
from edgehsi.models.linenet import LineNet
from edgehsi.models.registry import build_model
from edgehsi.radiometry.correction import Correction
from edgehsi.results import MERGED, OMITTED_IF_NONE, as_json
from edgehsi.training import loop, preprocessing
from edgehsi.training.flights import SplitFlight, divide, open_flights, report_split
from edgehsi.training.linenet import training_pixels
from edgehsi.training.linenet.training import DesignChoice, train_linenet, train_novelty_model
from edgehsi.training.patches import train_on_patches
from edgehsi.training.recipe import FlightFiles, Recipe, Split
from edgehsi.training.run import as_predictor, save_run
from edgehsi.training.threads import one_thread

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TrainingResult:
    """What `train` reports. The run's metrics.json holds it too, without `run` and `seconds`."""

    run: Path | None = field(default=None, metadata=OMITTED_IF_NONE)
    seconds: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    model: str
    split: str
    protocol: str
    train_pixels: int
    validation_pixels: int
    test_pixels: int
    window_overlap: float
    untested_classes: tuple[int, ...]
    choice: DesignChoice | None = field(metadata=MERGED)
    scores: Scores | NoScores = field(metadata=MERGED)
    refusal: CubeRefusal = field(metadata=MERGED)


def train(
    cube: Path | str | None = None,
    labels: Path | str | None = None,
    *,
    out: Path | str,
    model: str | None = None,
    split: Split | None = None,
    train_fraction: float | None = None,
    test_labels: Path | str | None = None,
    label_field: str | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    correction: Correction | None = None,
    config: Path | str | None = None,
    resume: bool = False,
    force: bool = False,
) -> dict[str, Any]:
    """Train a model and write the run to `out`. The arguments are those of `edgehsi train`.

    Returns:
        What the command prints with `--json`.
    """
    recipe = override(
        with_flight(read_settings(Recipe, config), cube, labels, test_labels),
        model=model,
        split=split,
        train_fraction=train_fraction,
        epochs=epochs,
        seed=seed,
        correction=correction,
    )
    recipe = override(recipe, reading=override(recipe.reading, label_field=label_field))
    recipe.options(config)
    return as_json(train_recipe(recipe, Path(out), resume, force))


def with_flight(
    recipe: Recipe, cube: Path | str | None, labels: Path | str | None, test: Path | str | None
) -> Recipe:
    """The recipe with the flight that the command line names, in place of any that it lists."""
    if not (cube or labels or test):
        return recipe
    if not (cube and labels):
        raise InputError("give both CUBE and LABELS, or neither and list 'flights' in --config.")
    files = FlightFiles(Path(cube), Path(labels), test_labels=Path(test) if test else None)
    return replace(recipe, flights=(files,), split="none" if test else recipe.split)


def train_recipe(recipe: Recipe, out: Path, resume: bool, force: bool) -> TrainingResult:
    """Train as a complete recipe says."""
    with one_thread() if recipe.model == "linenet" else nullcontext():
        return _train(recipe, out, resume, force)


def _train(recipe: Recipe, out: Path, resume: bool, force: bool) -> TrainingResult:
    started = time.monotonic()
    check_folder(out, RECORD, force)
    labelled, every_class = open_flights(recipe)
    trained_ids = set().union(*(np.unique(flight.ids).tolist() for flight in labelled))
    classes = tuple(c for c in every_class if c.id in trained_ids)
    if len(classes) < 2:
        raise InputError(
            f"{recipe.flights[0].labels}: has one class, and a classifier needs two. "
            "Label the background as a class too; 0 means unlabelled."
        )
    spec = labelled[0].scene.spec
    settings = recipe.settings()
    features = min(settings.components or spec.bands, spec.bands)
    torch.manual_seed(recipe.seed)
    model = build_model(recipe.model, recipe.options(), spec.bands, features, len(classes))
    if isinstance(model.network, CustomNetwork) and (
        problem := model.network.export_problem(features)
    ):
        log.warning("%s will not export, and can only be a teacher. In %s", recipe.model, problem)
    reach = model.network.reach
    flights = divide(labelled, recipe, reach)
    split = report_split(flights, recipe, classes, reach)
    statistics = preprocessing.measure(flights)
    spec = statistics.described(spec)
    device = loop.choose_device(recipe.device)
    pixels = split.train_pixels + split.validation_pixels
    log.info("Training %s with %d labelled pixels, on the %s.", recipe.model, pixels, device.type)

    with _workspace(out, _identity(recipe, flights), resume, force) as (checkpoint, scratch):
        context = loop.TrainingContext(settings, recipe.seed, device, checkpoint)
        choice = None
        sources = training_pixels.from_labels(flights, classes, split.kind != "random", recipe.seed)
        if isinstance(model.network, LineNet):  # it takes seconds, so there is nothing to resume
            model, choice = train_linenet(sources, recipe.options(), statistics.varying, context)
            recipe = replace(recipe, network=to_plain(choice.chosen))
        else:
            model.add_novelty(train_novelty_model(sources, reach, statistics.varying, context))
            if not model.shares_projection:
                directions = preprocessing.directions_for(statistics, settings)
                statistics.load_into(model.projection, directions)
            train_on_patches(model, flights, classes, context, scratch)
        with staged_folder(out, RECORD, force) as folder:
            save_run(folder, model, recipe, spec, classes, flights, split)
            drawn = [(flight.scene, flight.all_ids()) for flight in labelled]
            reports.write_labels_picture(folder / "labels.png", drawn, every_class)
            predictor = as_predictor(model, spec, classes, device)
            scores, refusal = score_and_draw(folder, predictor, flights, every_class, split.title)
            about: dict[str, Any] = {**vars(split), "model": recipe.model, "protocol": split.title}
            result = TrainingResult(
                split=about.pop("kind"), **about, choice=choice, scores=scores, refusal=refusal
            )
            (folder / "metrics.json").write_text(to_json(as_json(result)))
    return replace(result, run=out, seconds=round(time.monotonic() - started, 1))


def score_and_draw(
    folder: Path,
    predictor: Predictor,
    flights: list[SplitFlight],
    classes: tuple[ClassInfo, ...],
    title: str,
) -> tuple[Scores | NoScores, CubeRefusal]:
    """Score the test pixels, and draw the first flight that has any, with what it refuses."""
    shown = [flight for flight in flights if flight.test.any()] or flights[:1]
    tested = shown[0].test.any()
    truths = [flight.test if tested else flight.training_side for flight in shown]
    tallies = [Tally(t, classes, f.undivided) for f, t in zip(shown, truths, strict=True)]
    overview = survey(predictor, shown[0].scene, truths[0], tallies[0].add)
    for flight, tally in zip(shown[1:], tallies[1:], strict=True):
        for found in classify(predictor, flight.scene, flight.test):
            tally.add(found)
    scores = score(tallies) if tested else None
    if scores and scores.tested_classes == 1:
        log.warning(
            "only one class has test pixels, so this accuracy says little. Label several fields "
            "of each class, far apart, or give --test-labels."
        )
    label = "Test labels" if tested else "Training labels"
    reports.write_report(folder, shown[0].scene, truths[0], overview, classes, scores, title, label)
    return scores or NoScores(), overview.shares


def _identity(recipe: Recipe, flights: list[SplitFlight]) -> str:
    data = [(f.scene.fingerprint(), checksum(f.train.tobytes())) for f in flights]
    return checksum(to_json([replace(recipe.resolved(), flights=()), data]).encode())


@contextmanager
def _workspace(
    out: Path, identity: str, resume: bool, force: bool
) -> Iterator[tuple[loop.Checkpoint, Path]]:
    """A checkpoint that outlives a failure, and a scratch folder that does not."""
    out = out.resolve()
    checkpoint = loop.Checkpoint(out.with_name(f"{out.name}.checkpoint"), identity)
    if checkpoint.path.exists() and not resume:
        if not force:
            raise InputError(
                f"{checkpoint.path}: holds unfinished training. Continue it with --resume, or "
                "start again with --force."
            )
        checkpoint.path.unlink()
    out.parent.mkdir(parents=True, exist_ok=True)
    # Beside the run, not in /tmp, which is often memory: the cache can be gigabytes.
    prefix = f".{out.name}."
    with TemporaryDirectory(prefix=prefix, dir=out.parent, ignore_cleanup_errors=True) as scratch:
        yield checkpoint, Path(scratch)
    checkpoint.path.unlink(missing_ok=True)
