"""`edgehsi export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report


def command(
    run: Annotated[Path, Argument(metavar="RUN", help="The folder that train wrote.")],
    out: Annotated[Path, Option(metavar="BUNDLE", help="The folder to write.")],
    model: options.Trusted = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Write a run as a streaming ONNX graph, and verify it against torch."""
    from edgehsi.export.bundling import export

    result = export(run, out, model=model, force=force)
    check = result["verification"]
    return Report(
        result,
        [
            f"{result['model']}: {result['parameters']:,} parameters, {result['macs_per_pixel']:,} "
            f"MACs per pixel, {result['lookahead_lines']} lines of look-ahead.",
            f"The stream matches torch to {check['max_probability_error']:.1e} on "
            f"{check['pixels']:,} real pixels. Wrote {out}",
        ],
    )
