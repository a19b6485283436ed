"""Labelled flights, opened and divided into training, validation and test pixels."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.artefacts.run_record import SplitReport
from edgehsi.formats.classes import ClassInfo
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene, warn_of_a_pedestal
from edgehsi.training import splits
from edgehsi.training.recipe import FlightFiles, Recipe

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SplitFlight:
    """A scene with its training, validation and test labels: (lines, samples) ids, or 0.

    Attributes:
        hidden: True where even the unlabelled spectrum must stay out of training.
        undivided: All the labels, with those that the split left out.
    """

    scene: Scene
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    hidden: np.ndarray
    undivided: np.ndarray

    @property
    def training_side(self) -> np.ndarray:
        return self.train + self.validation


@dataclass(frozen=True)
class LabelledScene:
    """A scene with its labels, before any split. `held_out` are the user's test labels."""

    scene: Scene
    ids: np.ndarray
    held_out: np.ndarray | None

    def all_ids(self) -> np.ndarray:
        return self.ids if self.held_out is None else np.maximum(self.ids, self.held_out)


def open_flights(recipe: Recipe) -> tuple[list[LabelledScene], tuple[ClassInfo, ...]]:
    """Open a recipe's flights, all in the bands of the first that is trained on."""
    if not any(files.role == "train" for files in recipe.flights):
        raise InputError(
            "nothing to train on. Give CUBE and LABELS, or list 'flights' in --config."
        )
    known: dict[int, ClassInfo] = {}
    flights: list[LabelledScene] = []
    for files in sorted(recipe.flights, key=lambda files: files.role == "test"):
        flights.append(_open(files, recipe, flights[0].scene.spec if flights else None, known))
    classes = (
        dataclasses.replace(known[i], name=recipe.class_names.get(i, known[i].name))
        for i in sorted(known)
    )
    return flights, tuple(classes)


def _open(
    files: FlightFiles, recipe: Recipe, spec: InputSpec | None, known: dict[int, ClassInfo]
) -> LabelledScene:
    cube = open_raster(files.cube, recipe.reading)
    maps = []
    for path in filter(None, (files.labels, files.test_labels)):
        labels = read_labels(path, cube, recipe.reading, list(known.values()))
        maps.append(labels.ids)
        for found in labels.classes:
            if found.id not in known or known[found.id].name == f"Class {found.id}":
                known[found.id] = dataclasses.replace(
                    known.get(found.id, found), name=found.name, label_name=found.name
                )
    correction = files.correction or recipe.correction
    if spec is None:
        bad_bands = (*correction.bad_bands, *_empty_bands(cube, correction))
        correction = dataclasses.replace(correction, bad_bands=bad_bands)
    scene = Scene(cube, correction, spec)
    if spec is None and scene.spec.wavelengths_nm is None:
        log.warning(
            "%s: has no wavelengths, so training must guess how light changes its bands and "
            "cannot simulate shade, and the model cannot check or resample a camera's. Give them "
            "with --wavelengths FILE.",
            cube.path,
        )
    if correction.dark is None:
        warn_of_a_pedestal(scene)
    if files.role == "test":
        return LabelledScene(scene, np.zeros_like(maps[0]), maps[0])
    held_out = None
    if files.test_labels:
        held_out = maps[1] * (maps[0] == 0)
        if shared := np.count_nonzero(maps[1]) - np.count_nonzero(held_out):
            message = "%s: %d of its pixels are also training pixels, and are not scored."
            log.warning(message, files.test_labels, shared)
    return LabelledScene(scene, without_bad_pixels(scene, maps[0]), held_out)


def _empty_bands(cube: Cube, correction: Correction) -> list[int]:
    """Bands that are missing in most pixels. Kept, they would make all those pixels bad."""
    lines = cube.sampled_lines()
    spectra = np.concatenate([cube.read(line, line + 1)[0] for line in lines])
    missing = ~np.isfinite(spectra)
    if no_data := cube.metadata.no_data if correction.no_data is None else correction.no_data:
        missing |= spectra == no_data
    if cube.dtype.kind in "iu":
        missing |= spectra == np.iinfo(cube.dtype).max
    missing = missing[~missing.all(axis=1)]
    empty = np.flatnonzero(2 * missing.sum(axis=0) > len(missing)).tolist()
    if empty:
        log.warning("%s: leaving out bands %s, which mostly hold no data.", cube.path, empty)
    return empty


def without_bad_pixels(scene: Scene, ids: np.ndarray) -> np.ndarray:
    """The labels, less those on pixels that the correction rejects."""
    kept = ids.copy()
    for start, stop in scene.cube.strips():
        if ids[start:stop].any():
            kept[start:stop] *= scene.read(start, stop)[1]
    if not kept.any():
        raise InputError(
            f"{scene.cube.path}: every labelled pixel is saturated or has no data. "
            "Check 'saturation', 'no_data' and 'bad_bands'."
        )
    if lost := np.count_nonzero(ids) - np.count_nonzero(kept):
        log.warning("%s: leaving out %d labelled pixels that are bad.", scene.cube.path, lost)
    return kept


def divide(flights: Sequence[LabelledScene], recipe: Recipe, reach: int) -> list[SplitFlight]:
    """Split each flight as the recipe says."""
    settings = recipe.settings()
    kind = recipe.split_kind()
    rng = np.random.default_rng(recipe.seed)
    divided = []
    for flight in flights:
        ids = flight.ids
        test = flight.held_out
        hidden = np.ones(ids.shape, bool)
        if test is not None:
            hidden = (test > 0) | (not ids.any())
        elif kind == "blocks":
            train, tested = splits.block_split(ids, settings.train_fraction, reach, rng)
            if not tested.any():
                log.warning(
                    "%s: no labelled pixel lies over %d pixels from the training blocks, so all "
                    "are trained on and none is scored. Use --test-labels or --split random.",
                    flight.scene.cube.path,
                    reach,
                )
                train = ids > 0
            test = ids * tested
            ids = ids * train
            hidden = tested
        else:  # as in the papers, preprocessing is fitted on the whole scene
            train = ids > 0
            if kind == "random":
                fewest = settings.fewest_of_a_class
                train = splits.random_share(ids, settings.train_fraction, rng, fewest)
            test = ids * ~train
            ids = ids * train
            hidden = ~hidden
        aside = splits.validation_share(ids, settings.validation_fraction, kind != "random", rng)
        sides = ids * ~aside, ids * aside, test
        divided.append(SplitFlight(flight.scene, *sides, hidden, flight.all_ids()))
    return divided


def report_split(
    flights: Sequence[SplitFlight], recipe: Recipe, classes: Sequence[ClassInfo], reach: int
) -> SplitReport:
    """Count the split, and warn of what a reader of its accuracy must know."""
    train, validation, test = (
        sum(np.count_nonzero(getattr(flight, part)) for flight in flights)
        for part in ("train", "validation", "test")
    )
    touching = sum(
        np.count_nonzero(f.test[splits.near(f.training_side > 0, reach)]) for f in flights
    )
    tested = set().union(*(np.unique(flight.test).tolist() for flight in flights))
    untested = [c for c in classes if c.id not in tested]
    kind: str = recipe.split_kind()
    if kind == "none" or not test:
        kind = "held_out" if test else "none"
    overlap = float(touching / max(test, 1))
    if kind == "random":
        log.warning(
            "random split: %.1f%% of test pixels have a training pixel in their window, so this "
            "accuracy will not hold on new ground. --split blocks measures that.",
            100 * overlap,
        )
    if test and untested:
        log.warning("trained on but with no test pixels: %s.", ", ".join(c.name for c in untested))
    untested_ids = tuple(c.id for c in untested)
    return SplitReport(kind, int(train), int(validation), int(test), overlap, untested_ids)
