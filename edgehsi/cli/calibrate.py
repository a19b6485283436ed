"""`edgehsi calibrate`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from edgehsi.cli import options
from edgehsi.cli.output import Report


def command(
    bundle: options.BundleFolder,
    cube: options.Cube,
    labels: Annotated[
        Path | None, Option(help="Gate on accuracy, not on agreement with FP32.")
    ] = None,
    precision: Annotated[str | None, Option(metavar="int8|fp16", help="Default: both.")] = None,
    method: Annotated[
        str | None, Option(metavar="minmax|percentile|entropy", help="Default: percentile.")
    ] = None,
    config: options.Target = None,
    *,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Add FP16 and INT8 graphs to a bundle, as far as they keep its accuracy."""
    from edgehsi.calib.calibration import calibrate_to
    from edgehsi.calib.profile import TargetProfile
    from edgehsi.files.records import read_settings
    from edgehsi.formats.artefacts.bundle import open_bundle

    profile = options.with_flags(
        read_settings(TargetProfile, config),
        correction,
        cube_flags,
        label_flags,
        precision=precision,
        method=method,
    )
    result = calibrate_to(profile, open_bundle(bundle), cube, labels, force)
    return Report(result, [_describe(graph) for graph in result["graphs"]])


def _describe(graph: dict[str, Any]) -> str:
    outcome = "added" if graph["passed"] else "NOT offered"
    lines = [
        f"{graph['precision']} for {' and '.join(graph['backends'])}: {outcome}",
        f"agrees with FP32 on {graph['agreement']:.2%} of {graph['pixels']:,} held-out pixels",
    ]
    if graph["oa"] is not None:
        lines.append(
            f"OA {graph['oa']:.2%}, against {graph['oa_fp32']:.2%}; class {graph['worst_class']} "
            f"fares worst, losing {100 * graph['worst_class_loss']:.1f} points"
        )
    if graph["precision"] == "int8":
        lines.append(f"in INT8: {', '.join(graph['reduced_layers']) or 'nothing'}")
    if graph["float_layers"]:
        lines.append(f"left in FP32: {', '.join(graph['float_layers'])}")
    return "\n  ".join(lines)
