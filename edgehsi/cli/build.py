"""`edgehsi build`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report
from edgehsi.errors import require_that

if TYPE_CHECKING:
    from edgehsi.bench.proof import ProofRequest
    from edgehsi.calib.engine import BuildResult
    from edgehsi.calib.profile import BoardProfile

_TIMING_SECONDS = 3.0  # a few hundred steps, and thirty readings of the power


@dataclass(frozen=True)
class EngineFlags(options.FlagGroup):
    """The flags of `build` that say what the TensorRT engine is built for."""

    heading = "Engine"

    precision: Annotated[
        str | None,
        flag("fp32|fp16|int8|all", "Of those in the bundle. Default: FP16 if it has that."),
    ] = None
    samples: Annotated[int | None, flag("N", "The camera's line width. Default: 640.")] = None
    block: Annotated[int | None, flag("LINES", "The most lines in a step. Default: 16.")] = None
    workspace_mib: Annotated[int | None, flag("MIB", "GPU scratch memory. Default: 1024.")] = None


@dataclass(frozen=True)
class ProofFlags(options.FlagGroup):
    """The flags of `build` that make it check and time the board too."""

    heading = "Proof of the board"

    report: Annotated[
        Path | None, flag("MD", "Check and time every back end, and write this report.")
    ] = None
    rate: Annotated[
        float | None, flag("HZ", "The line rate to keep up with. Default: the flight's, or 350.")
    ] = None
    seconds: Annotated[float | None, flag("SECONDS", "How long each timing runs. Default: 3.")] = (
        None
    )


@dataclass(frozen=True)
class BuiltEngines:
    """What `build --precision all` reports."""

    engines: "list[BuildResult]"


def command(
    bundle: options.BundleFolder,
    *,
    flight: Annotated[
        Path | None, flag("YAML", "A flight profile, which gives the width and the correction.")
    ] = None,
    config: options.Board = None,
    engine: EngineFlags,
    proof: ProofFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Build TensorRT engines on this device, and with --report prove the whole board.

    An engine is kept only if it passes the bundle's self-test.

    Example:
      edgehsi build bundle --samples 640 --precision fp16
      edgehsi build bundle --flight flight.yaml --precision all --report report.md
    """
    from edgehsi.bench.proof import ProofRequest
    from edgehsi.calib.profile import BoardProfile
    from edgehsi.files.records import read_settings

    require_that(
        flight is None or engine.samples is None, "--flight gives the width. Leave out --samples."
    )
    require_that(bool(proof.report or not proof.given()), "--rate and --seconds need --report.")
    every = engine.precision == "all"
    if every:
        engine = replace(engine, precision=None)
    profile = options.with_flags(read_settings(BoardProfile, config), engine)
    if not proof.report:
        return _build(bundle, profile, every, flight, force)
    seconds = _TIMING_SECONDS if proof.seconds is None else proof.seconds
    request = ProofRequest(bundle, profile, every, flight, proof.rate, seconds, force)
    return _prove(request, proof.report)


def _build(
    path: Path, profile: "BoardProfile", every: bool, flight: Path | None, force: bool
) -> Report:
    from edgehsi.calib.engine import build, precisions_to_build
    from edgehsi.calib.profile import fitted_to_flight
    from edgehsi.formats.artefacts.bundle import open_bundle
    from edgehsi.runtime.profile import read_profile

    bundle = open_bundle(path)
    results = []
    text = []
    bundle.refuse_detector("build")
    if flight:
        profile = fitted_to_flight(profile, read_profile(flight), flight, bundle)[0]
    for precision in precisions_to_build(bundle, profile, every):
        result = build(bundle, replace(profile, precision=precision), force)
        results.append(result)
        text += [
            f"{'Already built' if result.cached else 'Built'}: {result.engine}",
            f"{result.precision}, {result.samples} samples, up to {result.block} lines a step, "
            f"on {result.device}. Self-test error {result.self_test_error:.1e}.",
        ]
    return Report(BuiltEngines(results) if every else results[0], text)


def _prove(request: "ProofRequest", path: Path) -> Report:
    from edgehsi.bench.proof import Proof
    from edgehsi.bench.report import verdict

    found = Proof(request, path).run()
    text = [f"{stage.status:<6}  {stage.name}: {stage.detail}" for stage in found.stages]
    text.append(f"\n{verdict(found)} The report is in {path}.")
    failing_status = 2 if found.bad_input else 1
    return Report(found, text, 0 if found.ok else failing_status)
