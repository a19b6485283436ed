"""`edgehsi build`."""

from dataclasses import dataclass
from typing import Annotated

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report


@dataclass(frozen=True)
class EngineFlags(options.FlagGroup):
    """The flags of `build` that say what the TensorRT engine is built for."""

    heading = "Engine"

    precision: options.Precision = None
    samples: Annotated[int | None, flag("N", "The camera's line width. Default: 640.")] = None
    block: Annotated[int | None, flag("LINES", "The most lines in a step. Default: 16.")] = None
    workspace_mib: Annotated[int | None, flag("MIB", "GPU scratch memory. Default: 1024.")] = None


def command(
    bundle: options.BundleFolder,
    *,
    config: options.Target = None,
    engine: EngineFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Build a TensorRT engine on this device, and keep it if it passes the bundle's self-test.

    Example:
      edgehsi build bundle --samples 640 --precision fp16
    """
    from edgehsi.calib.engine import build
    from edgehsi.calib.profile import TargetProfile
    from edgehsi.files.records import read_settings
    from edgehsi.formats.artefacts.bundle import open_bundle

    profile = options.with_flags(read_settings(TargetProfile, config), engine)
    result = build(open_bundle(bundle), profile, force)
    text = (
        f"{'Already built' if result.cached else 'Built'}: {result.engine}",
        f"{result.precision}, {result.samples} samples, up to {result.block} lines a step, "
        f"on {result.device}. Self-test error {result.self_test_error:.1e}.",
    )
    return Report(result, text)
