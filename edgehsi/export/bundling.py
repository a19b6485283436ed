"""`export`: from a run to a bundle, whose streamed output is checked against torch's."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch

from edgehsi import __version__
from edgehsi.errors import EdgeHSIError
from edgehsi.export.compiled import (
    CAMERA_PIXELS_PER_SECOND,
    Compiler,
    SharingResult,
    warn_if_too_slow,
    with_novelty,
)
from edgehsi.export.cpu_files import extractor_at, store_halves, store_kernel, store_lead_in
from edgehsi.export.own_network import as_classifier
from edgehsi.export.rules import tensorrt_problems
from edgehsi.export.step import FEATURES, Step, step_graph
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.bundle import MANIFEST, Bundle, SelfTestLines, store
from edgehsi.formats.artefacts.manifest import (
    FORMAT_VERSION,
    GraphEntry,
    InputSpec,
    Manifest,
    StoredFile,
    Verification,
)
from edgehsi.formats.classes import ClassInfo
from edgehsi.models.custom import CustomNetwork
from edgehsi.models.model import Model
from edgehsi.results import OMITTED_IF_NONE, as_json
from edgehsi.runtime.backends.base import LINES, VALID, Backend
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend, open_session
from edgehsi.runtime.backends.stepper import scene_output
from edgehsi.training.run import open_run

log = logging.getLogger(__name__)

TOLERANCE = 1e-4  # in probability; allows for float32 sums made in another order

_CPU_MACS_PER_SECOND = 2e11  # generous, so that only a model far too slow is warned of
_GREY_LEVEL_TOLERANCE = 2e-3  # between back ends, a value on a level's boundary rounds either way
_FEATURE_TOLERANCE = 1e-3  # features and novelty are larger numbers than probabilities
_CHECK_MACS = 1e11  # limits the scene of the parity check, to keep it quick
_CHECK_SMALLEST_SIDE = 4  # pixels; even the heaviest model is checked with neighbours
_CHECK_BLOCK = 5  # lines; few, so that the check carries state from step to step


@dataclasses.dataclass(frozen=True)
class ExportResult:
    """What `export` reports: the bundle, the model's costs, and how closely it matches torch."""

    bundle: str
    model: str
    parameters: int
    macs_per_pixel: int
    lookahead_lines: int
    verification: Verification
    sharing: SharingResult | None = dataclasses.field(default=None, metadata=OMITTED_IF_NONE)


def export(
    run: Path | str, out: Path | str, *, model: str | None = None, force: bool = False
) -> dict[str, Any]:
    """Write a run's step graph as a bundle, if it reproduces torch on real lines.

    Args:
        model: For a run of the user's own class, its `package.module:Class` again.

    Returns:
        What `edgehsi export` prints with `--json`.
    """
    return as_json(write_bundle(run, out, model, force))


def write_bundle(run: Path | str, out: Path | str, model: str | None, force: bool) -> ExportResult:
    """`export`, with its result as a dataclass."""
    source = open_run(run)
    check_folder(Path(out), MANIFEST, force, [run])
    record = source.record
    trained = source.load_model(model)
    network = trained.network
    patch_macs = trained.macs_per_pixel()
    blank = blank_manifest(record.model, trained.parameter_count(), record.input, record.classes)
    with staged_folder(Path(out), MANIFEST, force) as folder:
        lines = expected_lines(trained, *source.sample(), patch_macs)
        sharing = None
        if isinstance(network, CustomNetwork):
            graph, manifest, sharing = _compiled(trained, blank, lines)
        else:
            graph, manifest = _traced(trained, blank, patch_macs)
        problems = tensorrt_problems(graph)
        entry = store_graph(folder, graph, manifest.macs_per_pixel, problems, network.all_trunk)
        if not network.continuous:
            entry = dataclasses.replace(entry, self_test_tolerance=_GREY_LEVEL_TOLERANCE)
        kernel, kernel_graphs = store_kernel(folder, trained, graph)
        manifest = dataclasses.replace(
            manifest,
            graphs=(entry,),
            stored_lines=store(folder, "stored_lines.npz", lines.to_bytes()),
            kernel=kernel,
            kernel_graphs=kernel_graphs,
        )
        error = parity_error(trained, graph, Bundle(folder, manifest), lines)
        if not error <= TOLERANCE:
            raise EdgeHSIError(
                f"{source.path}: the streamed graph differs from torch by {error:.2g}, over the "
                f"limit of {TOLERANCE:g}, so no bundle was written. A model must treat each "
                "patch alone, with no branch in Python that depends on its values."
            )
        verification = Verification(lines.valid.size, error, TOLERANCE, problems)
        Bundle(folder, dataclasses.replace(manifest, verification=verification)).save_manifest()

    for problem in problems[:5]:
        log.warning("this bundle will run on ONNX Runtime only: %s", problem)
    macs = manifest.macs_per_pixel
    if sharing:
        warn_if_too_slow(sharing, out, takes_tensorrt=not problems)
    elif macs * CAMERA_PIXELS_PER_SECOND > _CPU_MACS_PER_SECOND:
        log.warning(
            "%s is far too slow for a camera on a CPU: %s pixels a second would take %s billion "
            "MACs a second. To fly it, train a linenet from it with edgehsi distill.",
            record.model,
            f"{CAMERA_PIXELS_PER_SECOND:,}",
            f"{macs * CAMERA_PIXELS_PER_SECOND / 1e9:,.0f}",
        )
    return ExportResult(
        str(out), record.model, manifest.parameters, macs, network.reach, verification, sharing
    )


def blank_manifest(
    model: str, parameters: int, spec: InputSpec, classes: tuple[ClassInfo, ...]
) -> Manifest:
    """A manifest of a model's input and classes, with nothing yet of its graph or its files."""
    unwritten = StoredFile("unwritten", "")
    return Manifest(
        format_version=FORMAT_VERSION,
        written_by=f"edgehsi {__version__}",
        model=model,
        parameters=parameters,
        macs_per_pixel=0,
        input=spec,
        classes=classes,
        lookahead_lines=0,
        states=(),
        max_step_pixels=0,
        graphs=(GraphEntry(unwritten, "fp32", ("onnxruntime",), TOLERANCE),),
        stored_lines=unwritten,
        verification=None,
    )


def store_graph(
    folder: Path,
    graph: onnx.ModelProto,
    macs: int,
    tensorrt_problems: Sequence[str],
    all_trunk: bool = False,
) -> GraphEntry:
    """Store an FP32 step graph, and the parts of it that the CPU runs."""
    halves = store_halves(folder, "step", graph, macs)
    return GraphEntry(
        store(folder, "step.onnx", graph.SerializeToString()),
        "fp32",
        ("onnxruntime",) if tensorrt_problems else ("onnxruntime", "tensorrt"),
        TOLERANCE,
        halves=halves,
        lead_in=None if all_trunk or halves else store_lead_in(folder, "step", graph),
    )


def _traced(model: Model, blank: Manifest, macs: int) -> tuple[onnx.ModelProto, Manifest]:
    """The step graph of a network that is written as a trunk and a head."""
    step = Step(model)
    states = step.state_specs()
    manifest = dataclasses.replace(
        blank,
        macs_per_pixel=macs,
        lookahead_lines=model.network.reach,
        states=states,
        max_step_pixels=model.network.step_pixels,
        novelty=model.has_novelty,
    )
    return step_graph(step, states, len(blank.classes)), manifest


def _compiled(
    model: Model, blank: Manifest, lines: SelfTestLines
) -> tuple[onnx.ModelProto, Manifest, SharingResult]:
    """The fastest form of a user's own network that gives torch's answer, or else the plainest."""
    compiler = Compiler(*as_classifier(model, len(blank.classes)), blank, lines.values)
    for form in compiler.forms():
        with compiler.backend(form, lines.valid.shape[1], _CHECK_BLOCK) as backend:
            found = scene_output(backend, lines.values, lines.valid).probabilities
        if np.abs(found - lines.probabilities).max() <= TOLERANCE:
            break
    if model.lookout:
        form = with_novelty(form, model.lookout, model.network.reach)
    return form.graph, compiler.manifest(form), compiler.result(form)


def expected_lines(model: Model, values: np.ndarray, valid: np.ndarray, macs: int) -> SelfTestLines:
    """As much of a sample as is quick to run, with one pixel marked bad, and torch's answer."""
    side = max(_CHECK_SMALLEST_SIDE, int((_CHECK_MACS / macs) ** 0.5))
    values = values[:side, :, :side].copy()
    valid = valid[:side, :side].copy()
    valid[len(valid) // 2, valid.shape[1] // 2] = False
    logits, novelty = model.infer(torch.from_numpy(values), torch.from_numpy(valid))
    return SelfTestLines(
        values, valid, logits.softmax(1).numpy(), novelty.numpy() if model.has_novelty else None
    )


def parity_error(
    model: Model, graph: onnx.ModelProto, bundle: Bundle, lines: SelfTestLines
) -> float:
    """The largest difference in any class's probability at any pixel.

    Both the whole graph and what the CPU back end will run, which may be its parts, are streamed.
    """
    expected = lines.probabilities
    samples = lines.valid.shape[1]
    whole = graph.SerializeToString()
    backends: list[Backend] = [OnnxRuntimeBackend(bundle.manifest, whole, samples, _CHECK_BLOCK)]
    if len(bundle.manifest.graphs[0].files) > 1:
        backends.append(open_backend(bundle, samples, BackendChoice("onnxruntime"), True)[0])
    outputs = [scene_output(backend, lines.values, lines.valid) for backend in backends]
    found = np.stack([output.probabilities for output in outputs])
    if lines.novelty is not None:
        drift = max((abs(o.novelty - lines.novelty) / (1 + lines.novelty)).max() for o in outputs)
        if not drift <= _FEATURE_TOLERANCE:
            return float(drift)
    if not model.network.continuous:
        # A feature on the boundary of a grey level may round either way. So the two halves are
        # checked apart: the projection, and then the rest from the graph's own features.
        features = graph_features(graph, lines.values, lines.valid)
        exact = model.projection(torch.from_numpy(lines.values), torch.from_numpy(lines.valid))
        if not (drift := (features - exact).abs().max().item()) <= _FEATURE_TOLERANCE:
            return drift
        expected = model.from_features(features).softmax(1).numpy()
    return float(np.abs(found - expected).max())


def graph_features(graph: onnx.ModelProto, values: np.ndarray, valid: np.ndarray) -> torch.Tensor:
    """The graph's own projection of a scene: (1, features, lines, samples)."""
    front = extractor_at(graph, {FEATURES: [None] * 4}).extract_model([LINES, VALID], [FEATURES])
    feeds = {LINES: values, VALID: valid.astype(np.float32)}
    return torch.from_numpy(open_session(front.SerializeToString(), 1).run(None, feeds)[0])
