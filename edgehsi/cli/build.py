"""`edgehsi build`."""

from typing import Annotated

from typer import Option

from edgehsi.cli import options
from edgehsi.cli.output import Report


def command(
    bundle: options.BundleFolder,
    precision: options.Precision = None,
    samples: Annotated[int | None, Option(help="The camera's line width. Default: 640.")] = None,
    block: Annotated[int | None, Option(help="The most lines in a step. Default: 16.")] = None,
    workspace_mib: Annotated[
        int | None, Option(help="The builder's memory. Default: 1024.")
    ] = None,
    config: options.Target = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Build a TensorRT engine on this device, and keep it if it reproduces the stored lines."""
    from edgehsi.calib.engine import build
    from edgehsi.calib.profile import TargetProfile
    from edgehsi.files.records import read_settings
    from edgehsi.formats.artefacts.bundle import open_bundle

    profile = options.with_flags(
        read_settings(TargetProfile, config),
        precision=precision,
        samples=samples,
        block=block,
        workspace_mib=workspace_mib,
    )
    result = build(open_bundle(bundle), profile, force)
    return Report(
        result,
        [
            f"{'Already built' if result['cached'] else 'Built'}: {result['engine']}",
            f"{result['precision']}, {result['samples']} samples, up to {result['block']} lines a "
            f"step, on {result['device']}. Self-test error {result['self_test_error']:.1e}.",
        ],
    )
