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
    dark: options.Dark = None,
    white: options.White = None,
    panel_reflectance: options.Panel = None,
    exposure_ratio: options.Exposure = None,
    saturation: options.Saturation = None,
    bad_bands: options.BadBands = None,
    no_data: options.NoData = None,
    bands_first: options.BandsFirst = False,
    whole_lines: options.WholeLines = False,
    unlabelled: options.Unlabelled = None,
    label_field: options.LabelField = None,
    background: options.Background = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Add FP16 and INT8 graphs to a bundle, as far as they keep its accuracy."""
    from edgehsi.calib.calibration import calibrate_to
    from edgehsi.calib.profile import TargetProfile
    from edgehsi.formats.bundle import open_bundle
    from edgehsi.formats.settings import read_settings

    profile = options.with_flags(
        read_settings(TargetProfile, config), locals(), "precision", "method"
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
