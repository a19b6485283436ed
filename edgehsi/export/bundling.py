"""`export`: from a run to a verified bundle."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

from edgehsi import __version__
from edgehsi.errors import EdgeHSIError
from edgehsi.export import parity
from edgehsi.export.graph import step_graph
from edgehsi.export.halves import store_halves, store_lead_in
from edgehsi.export.kernel import store_kernel
from edgehsi.export.real_parser import tensorrt_problems
from edgehsi.export.step import Step
from edgehsi.files.records import to_plain
from edgehsi.files.safe_writing import staged_folder
from edgehsi.formats.artefacts.bundle import MANIFEST, Bundle, store
from edgehsi.formats.artefacts.manifest import FORMAT_VERSION, GraphEntry, Manifest, Verification
from edgehsi.training.run import open_run

log = logging.getLogger(__name__)

_CAMERA_PIXELS_A_SECOND = 200_000
_PLENTY_OF_MACS_A_SECOND = 2e11
# Between back ends, a value on the boundary of a grey level may round either way.
_SELF_TEST_TOLERANCE, _ROUNDING_TOLERANCE = 1e-4, 2e-3


def export(
    run: Path | str, out: Path | str, *, model: str | None = None, force: bool = False
) -> dict[str, Any]:
    """Write a run's step graph as a bundle, if it reproduces torch on real lines.

    Args:
        model: For a run of the user's own class, its `package.module:Class` again.

    Returns:
        What `edgehsi export` prints with `--json`.
    """
    source = open_run(run)
    record, trained = source.record, source.load_model(model)
    network = trained.network
    with staged_folder(Path(out), MANIFEST, force) as folder:
        step, macs = Step(trained), trained.macs_per_pixel()
        states = step.state_specs()
        graph = step_graph(step, states, len(record.classes))
        problems = tensorrt_problems(graph)
        lines = parity.expected_lines(trained, *source.sample(), macs)
        entry = GraphEntry(
            store(folder, "step.onnx", graph.SerializeToString()),
            "fp32",
            ("onnxruntime",) if problems else ("onnxruntime", "tensorrt"),
            _SELF_TEST_TOLERANCE if network.continuous else _ROUNDING_TOLERANCE,
            halves=(halves := store_halves(folder, "step", graph, macs)),
            lead_in=None if network.all_trunk or halves else store_lead_in(folder, "step", graph),
        )
        kernel, kernel_graphs = store_kernel(folder, trained, graph)
        manifest = Manifest(
            format_version=FORMAT_VERSION,
            written_by=f"edgehsi {__version__}",
            model=record.model,
            parameters=trained.parameter_count(),
            macs_per_pixel=macs,
            input=record.input,
            classes=record.classes,
            lookahead_lines=network.reach,
            states=states,
            max_step_pixels=network.step_pixels,
            graphs=(entry,),
            stored_lines=store(folder, "stored_lines.npz", lines.to_bytes()),
            verification=Verification(0, 0, parity.TOLERANCE),
            novelty=trained.has_novelty,
            kernel=kernel,
            kernel_graphs=kernel_graphs,
        )
        error = parity.parity_error(trained, graph, Bundle(folder, manifest), lines)
        if not error <= parity.TOLERANCE:
            raise EdgeHSIError(
                f"{source.path}: the streamed graph differs from torch by {error:.2g}, over the "
                f"limit of {parity.TOLERANCE:g}, so no bundle was written. A model must treat each "
                "patch alone, with no branch in Python that depends on its values."
            )
        verification = Verification(lines.valid.size, error, parity.TOLERANCE, problems)
        Bundle(folder, dataclasses.replace(manifest, verification=verification)).save_manifest()

    for problem in problems[:5]:
        log.warning("this bundle will run on ONNX Runtime only: %s", problem)
    if macs * _CAMERA_PIXELS_A_SECOND > _PLENTY_OF_MACS_A_SECOND:
        log.warning(
            "%s is far too slow for a camera on a CPU: %s pixels a second would take %s billion "
            "MACs a second. To fly it, teach a linenet with edgehsi distill.",
            record.model,
            f"{_CAMERA_PIXELS_A_SECOND:,}",
            f"{macs * _CAMERA_PIXELS_A_SECOND / 1e9:,.0f}",
        )
    keys = ("model", "parameters", "macs_per_pixel", "lookahead_lines")
    figures = {key: getattr(manifest, key) for key in keys}
    return {"bundle": str(out), **figures, "verification": to_plain(verification)}
