"""`edgehsi demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, percent


def command(
    out: Annotated[Path, Option(help="The folder to write.")] = Path("demo"),
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Train, export, calibrate, stream and georeference the Indian Pines scene.

    Example:
      edgehsi demo --out demo
    """
    from edgehsi.demo.indian_pines import CLASS_NAMES
    from edgehsi.demo.tour import run_demo
    from edgehsi.evaluation.metrics import basis

    result = run_demo(out, force)
    text = [
        f"\nOA {percent(result.oa)} on {result.protocol}.",
        basis(result.tested_classes, len(CLASS_NAMES), result.fields, result.oa_interval),
        f"OA {percent(result.random_split_oa)} on a random 10% split, the papers' protocol.",
        f"Streamed {result.lines_classified} lines of 145 samples at "
        f"{result.lines_per_second:,.0f} lines/s.",
        f"Picture: {result.picture}",
        f"ENVI map: {result.map}",
        f"Bundle: {result.bundle} ({', '.join(['fp32', *result.precisions])})",
        f"{result.credit}.",
        f"Mosaic of a simulated flight: {result.mosaic}. See {result.mosaic_picture}",
    ]
    return Report(result, text)
