"""`edgehsi calibrate`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report

if TYPE_CHECKING:
    from edgehsi.calib.calibration import GraphOutcome


@dataclass(frozen=True)
class QuantisationFlags(options.FlagGroup):
    """The flags of `calibrate` that say which precisions to make, and how."""

    heading = "Quantisation"

    precision: Annotated[
        str | None, flag("int16|fp16|int8|all", "Make only this. Default: all.")
    ] = None
    method: Annotated[
        str | None, flag("NAME", "How INT8 ranges are set: percentile (default), entropy, minmax.")
    ] = None


def command(
    bundle: options.BundleFolder,
    cube: options.Cube,
    *,
    labels: Annotated[Path | None, flag("FILE", "Check accuracy, not agreement with FP32.")] = None,
    config: options.Board = None,
    quantisation: QuantisationFlags,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Quantise a bundle to 16 and 8 bits. This is not radiometric calibration.

    Example:
      edgehsi calibrate bundle flight.hdr --labels labels.png
    """
    from edgehsi.calib.calibration import calibrate_to
    from edgehsi.calib.profile import BoardProfile
    from edgehsi.files.records import read_settings
    from edgehsi.formats.artefacts.bundle import open_bundle

    profile = read_settings(BoardProfile, config)
    if quantisation.precision == "all":
        profile = replace(profile, precision=None)
        quantisation = replace(quantisation, precision=None)
    profile = options.with_flags(profile, quantisation, correction, cube_flags, label_flags)
    result = calibrate_to(profile, open_bundle(bundle), cube, labels, force)
    return Report(result, [_describe(graph) for graph in result.graphs])


def _describe(graph: "GraphOutcome") -> str:
    gate = graph.gate
    outcome = "added" if graph.passed else "NOT added"
    lines = [
        f"{graph.precision} for {' and '.join(graph.backends)}: {outcome}",
        f"agrees with FP32 on {gate.agreement:.2%} of {gate.pixels:,} held-out pixels",
    ]
    if gate.worst_class_loss is not None:
        lines.append(
            f"OA {gate.oa:.2%}, against {gate.oa_fp32:.2%}; class {gate.worst_class} "
            f"fares worst, losing {100 * gate.worst_class_loss:.1f} points"
        )
    if graph.novelty_error is not None:
        lines.append(f"novelty is within {graph.novelty_error:.2%} at 99% of them")
    if graph.passed and graph.backends == ("native",):
        processors = "x86" if graph.precision == "int16" else "ARM"
        lines.append(f"it flies on {processors}, with --precision {graph.precision}")
    if graph.precision == "int8":
        lines.append(f"in INT8: {', '.join(gate.reduced_layers) or 'nothing'}")
    if gate.float_layers:
        lines.append(f"left in FP32: {', '.join(gate.float_layers)}")
    return "\n  ".join(lines)
