"""`calibrate`: add FP16 and INT8 graphs and 16-bit kernels to a bundle, if they pass the gate."""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from edgehsi.calib import rewriting
from edgehsi.calib.gate import AccuracyGate, Judgement, Rewrite
from edgehsi.calib.kernel_gate import judge_kernel, kernel_precisions
from edgehsi.calib.profile import BoardProfile, Method
from edgehsi.calib.tiles import choose_tiles, measure_ranges, read_tile
from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.export.cpu_files import store_halves, store_lead_in
from edgehsi.export.rules import tensorrt_problems
from edgehsi.files.records import override, read_settings
from edgehsi.files.safe_writing import checksum
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle, store
from edgehsi.formats.artefacts.manifest import (
    BackendName,
    GateReport,
    GraphEntry,
    KernelEntry,
    Precision,
)
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene
from edgehsi.results import MERGED, as_json
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from edgehsi.runtime.backends.self_test import tolerance_for
from edgehsi.runtime.classifier.rows import Refusal

log = logging.getLogger(__name__)

_SELF_TEST_MARGIN = 5e-3  # a GPU rounds in other places
_MOST_UNKNOWN = 0.9  # a flight may be largely unknown ground, but a wrong cube is nearly all so
# Labels show what a precision loses only if enough pixels are right to begin with.
_FEWEST_LABELLED = 200  # one pixel is then the usual limit of 0.5 points
_LEAST_FP32_ACCURACY = 0.5


@dataclass(frozen=True)
class _CandidateGraph:
    """A reduced-precision graph to try, as functions that make it from a choice of its layers."""

    precision: Precision
    backends: tuple[BackendName, ...]
    layers: list[str]
    for_gate: Rewrite
    for_bundle: Rewrite


@dataclass(frozen=True)
class GraphOutcome:
    """Whether one graph, or one 16-bit kernel, was added to the bundle, and how accurate it is.

    Attributes:
        backends: Only "native" for a kernel, which has no file and so no `bytes`.
        novelty_error: The 99th percentile of novelty's relative error, if the model has novelty.
    """

    precision: Precision
    backends: tuple[str, ...]
    passed: bool
    bytes: int | None
    gate: GateReport = field(metadata=MERGED)
    novelty_error: float | None = None


@dataclass(frozen=True)
class CalibrationResult:
    """What `calibrate` reports: the outcome of each graph and kernel that it tried."""

    bundle: Path
    method: Method
    graphs: tuple[GraphOutcome, ...]


def calibrate(
    bundle: Path | str,
    cube: Path | str,
    labels: Path | str | None = None,
    *,
    precision: Precision | None = None,
    method: Method | None = None,
    correction: Correction | None = None,
    config: Path | str | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Add reduced precisions to a bundle. The arguments are those of `edgehsi calibrate`.

    Returns:
        What the command prints with `--json`. What fails the gate is not added.
    """
    profile = read_settings(BoardProfile, config)
    profile = override(profile, precision=precision, method=method, correction=correction)
    label_path = Path(labels) if labels else None
    return as_json(calibrate_to(profile, open_bundle(bundle), Path(cube), label_path, force))


def calibrate_to(
    profile: BoardProfile, bundle: Bundle, cube: Path, labels: Path | None, force: bool
) -> CalibrationResult:
    """Calibrate with the settings of a board profile."""
    bundle.refuse_detector("calibrate")
    asked = profile.precision
    require_that(asked != "fp32", "the bundle is FP32 already. Choose int16, fp16 or int8.")
    for_graphs = tuple(each for each in ("fp16", "int8") if asked in (None, each))
    for_kernels = kernel_precisions(bundle, asked)
    bundle.verify()
    if not force:
        _refuse_replacing(bundle, for_graphs, for_kernels)
    gate = make_gate(profile, bundle, cube, labels)
    if bundle.manifest.sharing and not rewriting.fp16_modules(gate.graph):
        raise InputError(
            f"{bundle.path}: has no convolution or matrix product that can be reduced, as a forest "
            "or an SVM has none. Fly it in FP32, or distil it into a linenet."
        )
    graph_trials = [_try_graph(each, gate, bundle) for each in _candidates(gate, for_graphs)]
    kernel_trials = [_try_kernel(precision, gate, bundle) for precision in for_kernels]
    graphs = [entry for _, entry in graph_trials if entry]
    kernels = [entry for _, entry in kernel_trials if entry]
    if not (graphs or kernels):
        remedy = "Try another --method or" if for_graphs else "Try"
        raise EdgeHSIError(
            f"{bundle.path}: nothing in {asked or 'a reduced precision'} passes the gate, so the "
            f"bundle is unchanged. {remedy} more representative lines, or fly FP32."
        )
    old = bundle.manifest
    kept_graphs = [graph for graph in old.graphs if graph.precision not in for_graphs]
    kept_kernels = [each for each in old.reduced_kernels if each.precision not in for_kernels]
    _save_entries(bundle, kept_graphs + graphs, kernels + kept_kernels)
    outcomes = tuple(outcome for outcome, _ in (*graph_trials, *kernel_trials))
    return CalibrationResult(bundle.path, profile.method, outcomes)


def _refuse_replacing(
    bundle: Bundle, for_graphs: Sequence[str], for_kernels: Sequence[str]
) -> None:
    graphs = bundle.manifest.graphs
    kernels = bundle.manifest.reduced_kernels
    held = [f"{each.precision} graph" for each in graphs if each.precision in for_graphs]
    held += [f"{each.precision} kernel" for each in kernels if each.precision in for_kernels]
    if held:
        raise InputError(f"{bundle.path}: already has an {held[0]}. Add --force to replace it.")


def _save_entries(bundle: Bundle, graphs: list[GraphEntry], kernels: list[KernelEntry]) -> None:
    """Make these the manifest's, and only then delete the files that it no longer lists."""
    old = bundle.manifest
    new = dataclasses.replace(old, graphs=tuple(graphs), reduced_kernels=tuple(kernels))
    Bundle(bundle.path, new).save_manifest()
    old_names = {file.name for graph in old.graphs for file in graph.files}
    new_names = {file.name for graph in new.graphs for file in graph.files}
    for name in old_names - new_names:
        (bundle.path / name).unlink()


def make_gate(
    profile: BoardProfile, bundle: Bundle, cube: Path, labels: Path | None
) -> AccuracyGate:
    """Read calibration tiles and held-out tiles from a cube, and make their accuracy gate."""
    manifest = bundle.manifest
    scene = Scene(open_raster(cube, profile.reading), profile.correction, manifest.input)
    ids = read_labels(labels, scene.cube, profile.reading, manifest.classes).ids if labels else None
    chosen, others = choose_tiles(scene, ids, manifest)
    calibration = [read_tile(scene, tile, manifest.lookahead_lines) for tile in chosen]
    held_out = [read_tile(scene, tile, manifest.lookahead_lines) for tile in others]
    for tiles in (calibration, held_out):
        if not any(tile.good.any() for tile in tiles):
            raise InputError(f"{cube}: the lines sampled have no good pixel. Use another flight.")
    truth = np.zeros(0, int)
    if ids is not None:
        pairs = zip(others, held_out, strict=True)
        truth = np.concatenate([ids[window][tile.good] for window, tile in pairs])
    graph = onnx.load_from_string(bundle.read(bundle.graph("fp32", "onnxruntime").file))
    gate = AccuracyGate(graph, manifest, calibration, held_out, truth, profile)
    unknown = np.mean(gate.fp32.novelty > Refusal().max_novelty)
    if unknown > _MOST_UNKNOWN:
        raise InputError(
            f"{cube}: {unknown:.0%} of the pixels sampled are unknown to the model, so they cannot "
            "show what a precision loses. Give a flight like the training one, with its --dark "
            "and --white if training had them."
        )
    if labels and (cause := _why_labels_cannot_judge(gate)):
        log.warning("%s: %s. The gate checks agreement with FP32 instead.", labels, cause)
        gate.truth = np.zeros(0, int)
    return gate


def _why_labels_cannot_judge(gate: AccuracyGate) -> str | None:
    labelled = np.count_nonzero(gate.truth)
    if labelled < _FEWEST_LABELLED:
        return f"only {labelled} held-out pixels are labelled, and {_FEWEST_LABELLED} are needed"
    accuracy = gate.judge_output(gate.fp32).report.oa or 0
    if accuracy < _LEAST_FP32_ACCURACY:
        return (
            f"FP32 gets only {accuracy:.0%} of these labels right, so check that they are this "
            "cube's, with the model's classes"
        )
    return None


def _candidates(gate: AccuracyGate, precisions: tuple[str, ...]) -> Iterator[_CandidateGraph]:
    graph = gate.graph
    backends = next(g.backends for g in gate.manifest.graphs if g.precision == "fp32")
    if "fp16" in precisions:
        modules = rewriting.fp16_modules(graph)
        convert = partial(rewriting.to_fp16, graph)
        yield _CandidateGraph("fp16", backends, modules, partial(convert, simulate=True), convert)
    if "int8" in precisions:
        layers = rewriting.int8_layers(graph)
        tensors = rewriting.activations(layers)
        ranges = measure_ranges(graph, gate.manifest, tensors, gate.calibration, gate.profile)
        for backend in backends:
            rewrite = partial(rewriting.to_int8, graph, layers, ranges, backend)
            yield _CandidateGraph("int8", (backend,), list(layers), rewrite, rewrite)


def _try_graph(
    candidate: _CandidateGraph, gate: AccuracyGate, bundle: Bundle
) -> tuple[GraphOutcome, GraphEntry | None]:
    """A graph's outcome, and its entry for the manifest if it was stored."""
    judgement, graph = _judge_graph(candidate, gate)
    entry = size = None
    if graph is not None:
        entry = _store_graph(candidate, graph, judgement.report, bundle)
        size = (bundle.path / entry.file.name).stat().st_size
    outcome = GraphOutcome(
        candidate.precision,
        candidate.backends,
        passed=entry is not None,
        bytes=size,
        gate=judgement.report,
        novelty_error=judgement.novelty_error if bundle.manifest.novelty else None,
    )
    return outcome, entry


def _judge_graph(
    candidate: _CandidateGraph, gate: AccuracyGate
) -> tuple[Judgement, onnx.ModelProto | None]:
    """The judgement, and the graph if it passes the accuracy gate and TensorRT's rules."""
    name = f"{candidate.precision} for {' and '.join(candidate.backends)}"
    log.info("Checking %s.", name)
    patterns = gate.profile.exclude
    excluded = [layer for layer in candidate.layers if any(fnmatch(layer, p) for p in patterns)]
    layers = [layer for layer in candidate.layers if layer not in excluded]
    if not layers:
        log.warning("%s is not added: no layer is left to reduce.", name)
        return Judgement(GateReport(0, 0, float_layers=tuple(excluded)), 0), None
    judgement = gate.admit(candidate.for_gate, layers, excluded)
    if not gate.passes(judgement):
        log.warning("%s is not added: even one layer of it fails the gate.", name)
        return judgement, None
    graph = candidate.for_bundle(judgement.report.reduced_layers)
    if "tensorrt" in candidate.backends and (violations := tensorrt_problems(graph)):
        log.warning("%s is not added: %s. List that layer in 'exclude'.", name, violations[0])
        return judgement, None
    return judgement, graph


def _store_graph(
    candidate: _CandidateGraph, graph: onnx.ModelProto, report: GateReport, bundle: Bundle
) -> GraphEntry:
    stored = bundle.stored_lines()
    judged = candidate.for_gate(report.reduced_layers).SerializeToString()
    with OnnxRuntimeBackend(bundle.manifest, judged, stored.valid.shape[1], 8) as backend:
        tolerance = tolerance_for(backend, stored, _SELF_TEST_MARGIN)
    # The hash in the name keeps the old graph whole until the manifest no longer points to it.
    data = graph.SerializeToString()
    stem = f"step-{candidate.precision}-{checksum(data)[:8]}"
    file = store(bundle.path, f"{stem}.onnx", data)
    halves = lead_in = None
    if "onnxruntime" in candidate.backends:
        halves = store_halves(bundle.path, stem, graph, bundle.manifest.macs_per_pixel)
        if bundle.graph("fp32", "onnxruntime").lead_in:
            lead_in = store_lead_in(bundle.path, stem, graph)
    return GraphEntry(
        file, candidate.precision, candidate.backends, tolerance, report, halves, lead_in
    )


def _try_kernel(
    precision: Precision, gate: AccuracyGate, bundle: Bundle
) -> tuple[GraphOutcome, KernelEntry | None]:
    """A 16-bit kernel's outcome, and its entry for the manifest if it passes the gate."""
    log.info("Checking %s for native.", precision)
    entry = judge_kernel(bundle, gate, precision)
    passed = gate.passes(Judgement(entry.gate, entry.novelty_error))
    if not passed:
        log.warning(
            "%s for native is not added: it changes %.2f%% of the labels, and novelty by %.1f%%.",
            precision,
            100 * (1 - entry.gate.agreement),
            100 * entry.novelty_error,
        )
    outcome = GraphOutcome(precision, ("native",), passed, None, entry.gate, entry.novelty_error)
    return outcome, entry if passed else None
