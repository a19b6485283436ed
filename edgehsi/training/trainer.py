"""`train`: from labelled flights to a run."""

import dataclasses
import logging
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from edgehsi.errors import InputError
from edgehsi.evaluation.reports import write_labels_picture
from edgehsi.files.records import override, read_settings, to_json, to_plain
from edgehsi.files.safe_writing import check_folder, checksum, staged_folder
from edgehsi.formats.artefacts.run_record import RECORD
from edgehsi.models.custom import Custom
from edgehsi.models.linenet import LineNet
from edgehsi.models.registry import build_model
from edgehsi.radiometry.correction import Correction
from edgehsi.training import loop, preprocessing
from edgehsi.training.assessment import score_and_draw
from edgehsi.training.flights import Flight, divide, open_flights, report_split
from edgehsi.training.linenet import training_pixels
from edgehsi.training.linenet.training import train_linenet, train_lookout
from edgehsi.training.patches import train_on_patches
from edgehsi.training.recipe import FlightFiles, Recipe, Split
from edgehsi.training.run import as_subject, save_run

log = logging.getLogger(__name__)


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
    return train_recipe(recipe, Path(out), resume, force)


def with_flight(
    recipe: Recipe, cube: Path | str | None, labels: Path | str | None, test: Path | str | None
) -> Recipe:
    """The recipe with the flight that the command line names, in place of any that it lists."""
    if not (cube or labels or test):
        return recipe
    if not (cube and labels):
        raise InputError("give both CUBE and LABELS, or neither and list 'flights' in --config.")
    files = FlightFiles(Path(cube), Path(labels), test_labels=Path(test) if test else None)
    return dataclasses.replace(recipe, flights=(files,), split="none" if test else recipe.split)


def train_recipe(recipe: Recipe, out: Path, resume: bool, force: bool) -> dict[str, Any]:
    """Train as a complete recipe says."""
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
    spec, settings = labelled[0].scene.spec, recipe.settings()
    features = min(settings.components or spec.bands, spec.bands)
    torch.manual_seed(recipe.seed)
    model = build_model(recipe.model, recipe.options(), spec.bands, features, len(classes))
    if isinstance(model.network, Custom) and (problem := model.network.export_problem(features)):
        log.warning("%s will not export, and can only be a teacher. In %s", recipe.model, problem)
    flights = divide(labelled, recipe, model.network.reach)
    split = report_split(flights, recipe, classes, model.network.reach)
    statistics = preprocessing.measure(flights)
    spec = statistics.described(spec)
    device = loop.choose_device(recipe.device)
    pixels = split.train_pixels + split.validation_pixels
    log.info("Training %s with %d labelled pixels, on the %s.", recipe.model, pixels, device.type)

    with _workspace(out, _identity(recipe, flights), resume, force) as (checkpoint, scratch):
        session, choices = loop.Session(settings, recipe.seed, device, checkpoint), {}
        taught = training_pixels.from_labels(flights, classes, split.kind != "random", recipe.seed)
        if isinstance(model.network, LineNet):  # it takes seconds, so there is nothing to resume
            model, chosen = train_linenet(taught, recipe.options(), statistics.varying, session)
            recipe = dataclasses.replace(recipe, network=to_plain(chosen.design))
            choices = chosen.summary()
        else:
            train_on_patches(model, flights, classes, statistics, session, scratch)
            model.lookout = train_lookout(taught, model.network.reach, statistics.varying, session)
        with staged_folder(out, RECORD, force) as folder:
            save_run(folder, model, recipe, spec, classes, flights, split)
            drawn = [
                (f.scene, f.ids if f.held_out is None else np.maximum(f.ids, f.held_out))
                for f in labelled
            ]
            write_labels_picture(folder / "labels.png", drawn, every_class)
            subject = as_subject(model, spec, classes, device)
            result = {"model": recipe.model, "split": split.kind, "protocol": split.title}
            result |= {key: value for key, value in to_plain(split).items() if key != "kind"}
            result |= choices | score_and_draw(folder, subject, flights, every_class, split.title)
            (folder / "metrics.json").write_text(to_json(result))
    return {"run": str(out), "seconds": round(time.monotonic() - started, 1)} | result


def _identity(recipe: Recipe, flights: list[Flight]) -> str:
    data = [(f.scene.fingerprint(), checksum(f.train.tobytes())) for f in flights]
    return checksum(to_json([dataclasses.replace(recipe.resolved(), flights=()), data]).encode())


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
    scratch = Path(tempfile.mkdtemp(prefix=f".{out.name}.", dir=out.parent))
    try:
        yield checkpoint, scratch
        checkpoint.path.unlink(missing_ok=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
