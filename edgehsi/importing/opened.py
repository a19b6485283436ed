"""Working out what a user's model is, from the model itself and from real pixels."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, require_that
from edgehsi.evaluation.lines import spread_lines
from edgehsi.formats.artefacts.manifest import InputSpec, Pad
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.importing.bands import CubeBands
from edgehsi.importing.brought import BroughtModel, bring, split_pipeline
from edgehsi.importing.classes import Classes, classes_of, read_classes
from edgehsi.importing.classifier import as_classifier
from edgehsi.importing.layouts import MAX_PATCH, AxisOrder, LayoutSearch
from edgehsi.importing.onnx_model import DeclaredShape
from edgehsi.importing.outputs import OutputReader, OutputReading
from edgehsi.importing.projection import Preprocessing, from_transformers, read_projection
from edgehsi.importing.proof import evenly, good_places
from edgehsi.importing.reference import PatchReference
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene
from edgehsi.sharing.features import AffineMap, Bands, Features
from edgehsi.sharing.forms import Classifier

log = logging.getLogger(__name__)

_PROBE_PIXELS = 128  # from which the outputs are told apart
_REPEATABLE = 1e-2  # in probability; far more than another batch's rounding


@dataclass(frozen=True)
class ImportOptions:
    """The flags of `import`, which `import_model` explains."""

    classes: Path | None = None
    pad: Pad | None = None
    expect: Path | None = None
    patch: int | None = None
    layout: AxisOrder | None = None
    output: str | None = None
    correction: Correction = field(default_factory=Correction)
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        is_in_range = self.patch is None or 0 < self.patch <= MAX_PATCH
        require_that(is_in_range, f"'patch' must be from 1 to {MAX_PATCH}.")


@dataclass(frozen=True)
class OpenedModel:
    """A model and a cube, in the terms of the compiler and of the proof."""

    scene: Scene
    spec: InputSpec
    classes: Classes
    reference: PatchReference
    reading: OutputReading
    features: Features
    classifier: Classifier


def open_model(model: Any, projection: Any, cube: Cube, options: ImportOptions) -> OpenedModel:
    listed = read_classes(options.classes) if options.classes else ()
    if projection is None:
        preprocessing, model = split_pipeline(model)
    else:
        preprocessing = _read_preprocessing(projection)
    cube_bands = CubeBands(cube, options.correction)
    brought = _bring(model, preprocessing, cube_bands, options)
    if preprocessing:
        bands = cube_bands.by_count[preprocessing.weight.shape[1]]
        weighted = tuple(np.compress(preprocessing.weight.any(axis=0), bands).tolist())
    else:
        bands = weighted = cube_bands.by_count[brought.layout.features]
    scene, spec = cube_bands.scene(weighted)
    features = _features(preprocessing, bands, spec, brought.layout.patch, options.pad)
    transform = preprocessing.transform if preprocessing else np.asarray
    reference = PatchReference(brought, bands, transform, features.pad, features.bad_pixel)

    reader = OutputReader(brought.onnx, options.output, tuple(c.id for c in listed))
    places = evenly(good_places(scene, spread_lines(cube, 0)), _PROBE_PIXELS)
    if not options.pad and _needs_another_pad(reference, scene, places):
        features = replace(features, pad="reflect")
        reference = replace(reference, pad="reflect")
    reading = reader.read(reference.outputs(scene, places))
    examples = reference.patches(scene, evenly(places, 4)[[len(places[:4]) // 2, 0]])
    _check_repeatable(reference, reading, examples)
    classes = classes_of(brought.onnx.source, reading, listed, options.classes)
    classifier = as_classifier(brought, reading, examples.astype(np.float32))
    return OpenedModel(scene, spec, classes, reference, reading, features, classifier)


def _read_preprocessing(projection: Any) -> Preprocessing:
    if isinstance(projection, str | PathLike):
        return read_projection(Path(projection))
    return from_transformers(projection if isinstance(projection, list | tuple) else [projection])


def _bring(
    model: Any, preprocessing: Preprocessing | None, bands: CubeBands, options: ImportOptions
) -> BroughtModel:
    if preprocessing:
        bands.check(preprocessing)
        counts = [len(preprocessing.weight)]
        remedy = f"{preprocessing.source} gives that many: check that it is this model's."
    else:
        counts = list(bands.by_count)
        remedy = (
            "If it was trained on principal components, give them as --projection. If bands were "
            "left out, give those as --bad-bands."
        )

    def search(source: object, declared: DeclaredShape | None) -> LayoutSearch:
        return LayoutSearch(source, declared, counts, remedy, options.patch, options.layout)

    return bring(model, search)


def _features(
    preprocessing: Preprocessing | None,
    bands: Sequence[int],
    spec: InputSpec,
    patch: int,
    pad: Pad | None,
) -> Features:
    typical = np.array(spec.typical, np.float32).astype(float)
    if not preprocessing:
        # To a model that does its own preprocessing, zeros are unlike any ground, and would sway
        # the pixels around a bad one.
        bad_pixel = typical[list(bands)]
        return Features(spec.bands, Bands(tuple(bands)), patch, pad or "constant", bad_pixel)
    weight = np.zeros((len(preprocessing.weight), spec.bands))
    bias = preprocessing.bias
    weight[:, list(bands)] = preprocessing.weight
    source: AffineMap | Bands = AffineMap(weight, bias + weight @ typical, typical)
    if np.count_nonzero(weight, axis=1).max() == 1:  # a scaler, which needs no matrix product
        source = Bands(tuple(abs(weight).argmax(axis=1).tolist()), (weight.sum(axis=1), bias))
    return Features(spec.bands, source, patch, pad or "constant")


def _needs_another_pad(reference: PatchReference, scene: Scene, places: np.ndarray) -> bool:
    """Whether zeros beyond the border break the model, as they do one that normalises spectra."""

    def is_finite(pad: Pad) -> bool:
        outputs = replace(reference, pad=pad).outputs(scene, places[:1]).values()
        return all(np.isfinite(each).all() for each in outputs if each.dtype.kind == "f")

    if is_finite("constant") or not is_finite("reflect"):
        return False
    log.warning(
        "%s: gives NaN for a patch that is padded with zeros, so the border is mirrored instead, "
        "as with --pad reflect.",
        reference.model.onnx.source,
    )
    return True


def _check_repeatable(reference: PatchReference, reading: OutputReading, two: np.ndarray) -> None:
    """A patch's answer must not depend on chance, or on the patches beside it in its batch."""
    alone, together = (
        reading.answer(reference.run(patches)).probabilities[0]
        for patches in (two[:1], two[: reference.model.batch or 2])
    )
    if np.abs(alone - together).max() > _REPEATABLE:
        raise InputError(
            f"{reference.model.onnx.source}: its answer for a patch changes from one batch to "
            "another, as with dropout or batch norm in training mode, or attention across the "
            "batch. Export it after model.eval(), with each patch treated alone."
        )
