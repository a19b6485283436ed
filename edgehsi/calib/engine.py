"""`build`: a TensorRT engine for this device. It needs neither torch nor onnx."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgehsi.calib.profile import BoardProfile
from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.safe_writing import checksum, write_atomically
from edgehsi.formats.artefacts import engines, speeds
from edgehsi.formats.artefacts.bundle import Bundle, SelfTestLines
from edgehsi.formats.artefacts.manifest import Manifest, Precision
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import LINES, VALID, Backend, step_tensors
from edgehsi.runtime.backends.nvidia import Gpu, ParsedNetwork, TensorRtLibrary
from edgehsi.runtime.backends.self_test import describe_error, step_length_error, stored_lines_error
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class BuildResult:
    """What `build` reports: the TensorRT engine's file, and what it was built for."""

    engine: Path
    cached: bool
    device: str
    tensorrt: str
    precision: str
    samples: int
    block: int
    self_test_error: float


def precisions_to_build(bundle: Bundle, profile: BoardProfile, every: bool) -> list[Precision]:
    """All that the bundle has for TensorRT; or the profile's one, which by default is FP16."""
    held = [graph.precision for graph in bundle.manifest.graphs if "tensorrt" in graph.backends]
    if every and held:
        return held
    return [profile.precision or ("fp16" if "fp16" in held else "fp32")]


def build(bundle: Bundle, profile: BoardProfile, force: bool = False) -> BuildResult:
    """Build an engine unless a matching one is cached. Keep it only if it passes the self-test."""
    manifest = bundle.manifest
    problems = manifest.verification.tensorrt_problems if manifest.verification else ()
    if problems:
        raise InputError(
            f"{bundle.path}: breaks TensorRT's rules. {problems[0]}. Change the model."
        )
    graph = bundle.graph(precisions_to_build(bundle, profile, every=False)[0], "tensorrt")
    model = bundle.read(graph.file)
    stored = bundle.stored_lines()
    gpu = Gpu()
    block = min(profile.block, TensorRtBackend.block_limit(manifest, profile.samples))
    sizes = profile.samples, block, profile.workspace_mib
    key = engines.EngineKey(gpu.identity, gpu.version, graph.file.sha256, graph.precision, *sizes)
    record = None if force else _cached(bundle, key)
    cached = record is not None
    if record is None:
        log.info("Building a %s engine on %s. This can take minutes.", key.precision, key.device)
        widest = max(key.samples, stored.valid.shape[1])  # the self-test must fit too
        with gpu.current():
            plan = compile_engine(gpu.toolkit, bundle, model, key, widest)
        backend = TensorRtBackend(manifest, plan, gpu, widest, block, precision=key.precision)
        with backend:
            error = _self_test(bundle, backend, stored, graph.self_test_tolerance)
        record = engines.save_engine(bundle, key, plan, error)
        speeds.forget_speeds(bundle, machine.board(), key.samples)  # they leave this engine out
    built_for = key.device, key.tensorrt, key.precision, key.samples, key.block
    return BuildResult(key.path(bundle), cached, *built_for, record.self_test_error)


def _self_test(bundle: Bundle, backend: Backend, stored: SelfTestLines, allowed: float) -> float:
    """An engine's worst error, across the line and at every length of step. Too much is refused.

    A live flight's steps are as long as the lines happen to arrive, and TensorRT may take other
    kernels for each length.
    """

    def refusal(error: float, output: str, when: str, remedy: str) -> EdgeHSIError:
        return EdgeHSIError(
            f"{bundle.path}: the {backend.precision} engine does not reproduce the stored lines"
            f"{when} ({describe_error(error, output, allowed)}) and was discarded. "
            f"Build another precision, or {remedy}."
        )

    worst, output = stored_lines_error(backend, stored)
    if worst > allowed:
        raise refusal(worst, output, "", "calibrate again with the suspect layers in 'exclude'")
    for length in range(1, backend.block + 1):
        error, output = step_length_error(backend, stored, length)
        if error > allowed:
            other = f"--block {length - 1}" if length > 1 else "--block 1, which has one shape"
            raise refusal(error, output, f" in {length}-line steps", f"try {other}")
        worst = max(worst, error)
    return worst


def _cached(bundle: Bundle, key: engines.EngineKey) -> engines.EngineRecord | None:
    for record in engines.fresh_engines(bundle, key.device, key.tensorrt):
        if record.key == key and record.format_version == engines.FORMAT_VERSION:
            with suppress(InputError):  # a damaged engine is built again
                record.read(bundle)
                return record
    return None


def compile_engine(
    toolkit: TensorRtLibrary, bundle: Bundle, model: bytes, key: engines.EngineKey, widest: int
) -> bytes:
    """The plan of an engine for lines from `key.samples` to `widest` wide."""
    parsed = toolkit.parse(model)
    if parsed.errors:
        listed = "".join(f"\n  {error}" for error in parsed.errors)
        raise EdgeHSIError(
            f"{bundle.path}: TensorRT {toolkit.version} cannot parse the {key.precision} graph. "
            f"Try another precision, or change the node that it names:{listed}"
        )
    config = builder_config(toolkit, parsed, bundle.manifest, key, widest)

    engines.folder(bundle).mkdir(exist_ok=True)
    device_hash = checksum(f"{key.device} {key.tensorrt}".encode())[:12]
    timings = engines.folder(bundle) / f"{device_hash}.timings"
    stored = timings.read_bytes() if timings.is_file() else b""
    for contents in (stored, b""):  # start an empty cache if the stored one is damaged
        cache = config.create_timing_cache(contents)
        if cache is not None and config.set_timing_cache(cache, False):
            break
    plan = parsed.builder.build_serialized_network(parsed.network, config)
    if plan is None:
        raise EdgeHSIError(
            f"{bundle.path}: TensorRT could not build the {key.precision} engine; its reasons are "
            "above. Raise 'workspace_mib', lower 'block', or exclude the INT8 layer that it names."
        )
    write_atomically(timings, bytes(config.get_timing_cache().serialize()))
    return bytes(plan)


def builder_config(
    toolkit: TensorRtLibrary,
    parsed: ParsedNetwork,
    manifest: Manifest,
    key: engines.EngineKey,
    widest: int,
) -> Any:
    trt = toolkit.trt
    builder = parsed.builder
    config = builder.create_builder_config()
    config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, key.workspace_mib * 2**20)
    config.clear_flag(trt.BuilderFlag.TF32)  # its 10-bit mantissa would ruin the projection
    config.max_aux_streams = 0  # more would add hundreds of signals and waits to each step
    if toolkit.major < 10:
        _set_precision(trt, parsed.network, config, key.precision)
    config.add_optimization_profile(_optimisation_profile(builder, manifest, key, widest))
    return config


def _set_precision(trt: Any, network: Any, config: Any, precision: str) -> None:
    """TensorRT 8.6 is weakly typed: it needs flags, and may run any unpinned layer in FP16."""
    if precision == "int8":
        config.set_flag(trt.BuilderFlag.INT8)
    if precision == "fp16":
        config.set_flag(trt.BuilderFlag.FP16)
        config.set_flag(trt.BuilderFlag.OBEY_PRECISION_CONSTRAINTS)
        for layer in map(network.get_layer, range(network.num_layers)):
            tensors = [layer.get_output(0), *map(layer.get_input, range(min(layer.num_inputs, 1)))]
            if all(tensor is not None and tensor.dtype == trt.DataType.FLOAT for tensor in tensors):
                layer.precision = trt.DataType.FLOAT
                layer.set_output_type(0, trt.DataType.FLOAT)


def _optimisation_profile(
    builder: Any, manifest: Manifest, key: engines.EngineKey, widest: int
) -> Any:
    """The input shapes that the engine takes, tuned for a whole block at the camera's width."""
    sizes = ((1, key.samples), (key.block, key.samples), (key.block, widest))
    profile = builder.create_optimization_profile()
    for name in (LINES, VALID):
        profile.set_shape(name, *(step_tensors(manifest, *size)[name][0] for size in sizes))
    for state in manifest.states:
        profile.set_shape(state.name, *(state.shape(samples) for _, samples in sizes))
    return profile
