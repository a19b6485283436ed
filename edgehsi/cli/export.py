"""`edgehsi export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from edgehsi import results
from edgehsi.cli import options
from edgehsi.cli.output import Report
from edgehsi.cli.sharing import sharing_text


def command(
    run: Annotated[Path, Argument(metavar="RUN", help="The folder that train wrote.")],
    out: Annotated[Path, options.flag("BUNDLE", "The folder to write, which stream then runs.")],
    model: options.Trusted = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Write a run as a bundle with a streaming ONNX graph, and verify it against torch.

    Examples:
      edgehsi export run --out bundle
      edgehsi export run --model mynet:SmallCnn --out bundle
    """
    from edgehsi.export.bundling import write_bundle

    result = write_bundle(run, out, model, force)
    costs = (
        f"{result.model}: {result.parameters:,} parameters, {result.macs_per_pixel:,} "
        f"MACs per pixel, {result.lookahead_lines} lines of look-ahead."
    )
    check = (
        f"The stream matches torch to {result.verification.max_probability_error:.1e} on "
        f"{result.verification.pixels:,} real pixels. Wrote {out}"
    )
    shared = []
    if result.sharing:
        problems = result.verification.tensorrt_problems
        shared = sharing_text(result.sharing, result.macs_per_pixel, problems)
    return Report(results.as_json(result), [costs, *shared, check])
