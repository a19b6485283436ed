"""`import`: from a model that was trained elsewhere to a bundle that is proven against it."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.evaluation.lines import StreamedLines, spread_lines, stream_lines
from edgehsi.export.bundling import TOLERANCE, blank_manifest, store_graph
from edgehsi.export.compiled import Compiler, SharingResult, warn_if_too_slow, with_novelty
from edgehsi.export.rules import tensorrt_problems
from edgehsi.files.records import override
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.bundle import MANIFEST, Bundle, SelfTestLines, store
from edgehsi.formats.artefacts.manifest import Pad, Verification
from edgehsi.formats.classes import ClassInfo
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.importing.expectation import Expectation, ExpectedMap, read_expected
from edgehsi.importing.layouts import AxisOrder
from edgehsi.importing.opened import ImportOptions, OpenedModel, open_model
from edgehsi.importing.outputs import OutputKind
from edgehsi.importing.proof import TIES, Agreement, Comparison, Proof
from edgehsi.importing.unknown_ground import fit_novelty
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.stepper import scene_output
from edgehsi.sharing.forms import Form

log = logging.getLogger(__name__)

MODEL_NAME = "imported"  # in the manifest

_SURVEY_SECONDS = 30  # for which the cube is streamed, for `--expect` and for novelty
_MOST_SURVEY_PIXELS = 500_000
_STORED_SECONDS = 1  # that the bundle's self-test may take
_STORED_SIDES = (4, 32)  # the least and the most lines and samples that it stores
_ONE_CLASS_SHARE = 0.99  # a map that is so much one class comes of wrong preprocessing


@dataclass(frozen=True, kw_only=True)
class ImportResult:
    """What `import_model` gives, and `edgehsi import` prints with `--json`.

    Attributes:
        input_shape: Of one pixel's input to the model, with its axes in the order of `layout`.
        output: "logits", "probabilities", "shares" (scores made to sum to 1), or "labels" alone.
        agreement: The share of labels that equal the model's own, on `verification.pixels`.
        preprocessing_checked: The stream also agreed with the map given as `expect`.
        expected_pixels: How many pixels of that map were compared.
        tensorrt: Whether TensorRT will take the graph. If not, `verification` lists why.
    """

    bundle: Path
    model: str
    input_shape: tuple[int, ...]
    layout: AxisOrder
    pad: Pad
    output: OutputKind
    classes: tuple[ClassInfo, ...]
    parameters: int
    macs_per_pixel: int
    lookahead_lines: int
    sharing: SharingResult
    verification: Verification
    agreement: float
    preprocessing_checked: bool
    expected_pixels: int
    tensorrt: bool


def import_model(
    model: Any,
    cube: Path | str,
    *,
    out: Path | str,
    projection: Any = None,
    classes: Path | str | None = None,
    pad: Pad | None = None,
    expect: Path | str | None = None,
    patch: int | None = None,
    layout: AxisOrder | None = None,
    output: str | None = None,
    correction: Correction | None = None,
    force: bool = False,
) -> ImportResult:
    """Write a trained classifier of one pixel or one patch as a bundle, and prove it on a cube.

    Args:
        model: The path of an ONNX file, a torch module, or a fitted scikit-learn estimator or
            pipeline. A live model is not changed, and the bundle is checked against it.
        cube: Gives the bands, the units, and the ground that counts as known. It needs no labels.
        projection: The preprocessing, unless the model does its own: a fitted scikit-learn scaler,
            PCA or pipeline of them, or a list of those; or the path of an .npz file with `weight`
            (features, bands) and `bias`.
        classes: A CSV file of `id,name`, with a row for each output in order.
        pad: How your code pads a scene's border, as in `numpy.pad`. Default: "constant".
        expect: The map that your own code made of this cube. A mismatch raises `InputError`.
        patch: The patch's side, for a model that takes any.
        layout: The order of a patch's axes, where its shape does not show it.
        output: The name of the output with the classes' scores, among several.
    """
    options = override(
        ImportOptions(),
        classes=classes and Path(classes),
        pad=pad,
        expect=expect and Path(expect),
        patch=patch,
        layout=layout,
        output=output,
        correction=correction,
    )
    return write_imported(model, projection, Path(cube), Path(out), options, force)


def write_imported(
    model: Any, projection: Any, cube: Path, out: Path, options: ImportOptions, force: bool
) -> ImportResult:
    """`import_model`, with every flag of the command."""
    if cube.suffix.lower() == ".onnx":
        raise InputError(f"{cube}: is a model. Give the model first, and then the cube.")
    check_folder(out, MANIFEST, force, (model, projection, cube, options.classes, options.expect))
    opened = open_model(model, projection, open_raster(cube, options.reading), options)
    scene = opened.scene
    features = opened.features
    brought = opened.reference.model
    expected = None
    if options.expect:
        expected = read_expected(options.expect, scene.cube, options.reading, opened.classes)

    log.info("Compiling %s, and timing it.", brought.onnx.source)
    template = blank_manifest(MODEL_NAME, brought.onnx.parameters, opened.spec, opened.classes)
    middle = scene.cube.lines // 2
    compiler = Compiler(opened.classifier, features, template, scene.read(middle, middle + 2)[0])
    proof = Proof(opened.reference, opened.reading, scene)
    form = _proven_form(compiler, proof, opened)

    log.info("Classifying the cube, to learn what ground is known.")
    pixels_per_second = compiler.pixels_per_second(form)
    runs = spread_lines(scene.cube, min(_MOST_SURVEY_PIXELS, _SURVEY_SECONDS * pixels_per_second))
    with compiler.backend(form, scene.cube.samples) as backend:
        streamed = list(stream_lines(backend, scene, runs))
    agreement = _check_expectation(expected, streamed, opened)
    novelty = fit_novelty(streamed, scene, opened.spec, features.reach)
    form = with_novelty(form, novelty, features.reach)

    problems = tensorrt_problems(form.graph)
    with staged_folder(out, MANIFEST, force) as folder:
        lines = _self_test_lines(compiler, form, opened, streamed, pixels_per_second)
        manifest = dataclasses.replace(
            compiler.manifest(form),
            graphs=(store_graph(folder, form.graph, form.macs_per_pixel, problems),),
            stored_lines=store(folder, "stored_lines.npz", lines.to_bytes()),
        )
        choice = BackendChoice("onnxruntime")
        with open_backend(Bundle(folder, manifest), scene.cube.samples, choice, True)[0] as backend:
            comparison = proof.compare(backend)
        if not comparison.is_close:
            raise _mismatch(opened, comparison)
        verification = Verification(
            comparison.labels.pixels,
            comparison.max_error,
            TOLERANCE,
            problems,
            agreement.share if agreement else None,
        )
        Bundle(folder, dataclasses.replace(manifest, verification=verification)).save_manifest()

    sharing = compiler.result(form)
    warn_if_too_slow(sharing, out, takes_tensorrt=not problems)
    return ImportResult(
        bundle=out,
        model=str(brought.onnx.source),
        input_shape=brought.layout.shape,
        layout=brought.layout.order,
        pad=features.pad,
        output=opened.reading.kind,
        classes=opened.classes,
        parameters=manifest.parameters,
        macs_per_pixel=manifest.macs_per_pixel,
        lookahead_lines=manifest.lookahead_lines,
        sharing=sharing,
        verification=verification,
        agreement=comparison.labels.share,
        preprocessing_checked=agreement is not None,
        expected_pixels=agreement.pixels if agreement else 0,
        tensorrt=not problems,
    )


def _proven_form(compiler: Compiler, proof: Proof, opened: OpenedModel) -> Form:
    """The fastest form that gives the model's own answers."""
    tried: list[tuple[Form, Comparison]] = []
    source = opened.reference.model.onnx.source
    for form in compiler.forms():
        with compiler.backend(form, opened.scene.cube.samples) as backend:
            comparison = proof.compare(backend)
        if comparison.is_exact:
            return form
        tried.append((form, comparison))
    for form, comparison in tried:
        if comparison.is_close:
            log.warning(
                f"{source}: the stream gives {comparison.labels.share:.2%} of its labels, and its "
                f"probabilities differ by up to {comparison.max_error:.1g}, and by "
                f"{comparison.mean_error:.1g} on average. The model is sensitive to rounding in "
                "float32, as trees and very steep scores are."
            )
            return form
    raise _mismatch(opened, tried[-1][1])


def _mismatch(opened: OpenedModel, comparison: Comparison) -> EdgeHSIError:
    cause = (
        "A model must treat each patch alone, work in float32, and have no branch in Python that "
        "depends on its values."
    )
    if comparison.labels.is_mostly_ties:
        cause = TIES
    return EdgeHSIError(
        f"{opened.reference.model.onnx.source}: the stream gives {comparison.labels.share:.2%} of "
        f"its labels, with probabilities out by up to {comparison.max_error:.2g}, so no bundle was "
        f"written. {cause}"
    )


def _check_expectation(
    expected: ExpectedMap | None, streamed: Sequence[StreamedLines], opened: OpenedModel
) -> Agreement | None:
    if expected:
        about = opened.scene, opened.classes, opened.reference, opened.reading
        return Expectation(expected, streamed, *about).check()
    log.warning(
        "the preprocessing is unchecked: the bundle gives what the model gives for these values, "
        "but your own code may scale or pad them otherwise, or order the classes otherwise. To "
        "check that, give the map that your code makes of this cube as --expect."
    )
    counts = np.bincount(np.concatenate([output.labels[valid] for _, output, valid in streamed]))
    if counts.max() >= _ONE_CLASS_SHARE * counts.sum():
        log.warning(
            f"the model calls {counts.max() / counts.sum():.0%} of {opened.scene.cube.path} "
            f"{opened.classes[counts.argmax()].name}, as it would if its input were in the wrong "
            "units. If your code scales the values, give that as --projection."
        )
    return None


def _self_test_lines(
    compiler: Compiler,
    form: Form,
    opened: OpenedModel,
    streamed: Sequence[StreamedLines],
    pixels_per_second: float,
) -> SelfTestLines:
    """A corner of good ground, and the proven graph's answer for it.

    Bad pixels part it from the border, so that a self-test's copies of it give the same answer.
    """
    side = int(np.clip((pixels_per_second * _STORED_SECONDS) ** 0.5, *_STORED_SIDES))
    rows, _, good = max(streamed, key=lambda each: each.valid.mean())
    left = int(np.convolve(good[0], np.ones(min(side, good.shape[1])), "valid").argmax())
    values, valid = (
        a[..., left : left + side] for a in opened.scene.read(rows.start, rows.start + side)
    )
    across = (opened.features.reach,) * 2
    along = (0, 0) if opened.features.pad == "constant" else across
    values = np.pad(values, (along, (0, 0), across), "symmetric")
    valid = np.pad(valid, (along, across))
    with compiler.backend(form, valid.shape[1]) as backend:
        output = scene_output(backend, values, valid)
    return SelfTestLines(values, valid, output.probabilities, output.novelty)
