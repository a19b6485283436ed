"""Choosing and opening a back end. A new one is a file, and a line in `_OPENERS`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.formats.artefacts import engines, speeds
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.dessa_weights import read_dessa_weights
from edgehsi.formats.artefacts.kernel_weights import read_linenet_weights
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.artefacts.ssfan_weights import read_ssfan_weights
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import Backend, default_block
from edgehsi.runtime.backends.detector.backend import DetectorBackend
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.native.dessa import DessaBackend
from edgehsi.runtime.backends.native.linenet import LineNetBackend
from edgehsi.runtime.backends.native.sixteen_bits import SixteenBitBackend
from edgehsi.runtime.backends.native.ssfan import STEP_PIXELS, SsfanBackend
from edgehsi.runtime.backends.nvidia import Gpu
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from edgehsi.runtime.backends.self_test import stored_lines_error
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend

BackendOption = Literal["auto", "native", "onnxruntime", "tensorrt", "detector"]

MAX_BLOCK = 4096  # lines; far more than is useful, so a larger one is a mistake
_CORES_PER_THREAD = 4  # the two halves of linenet then leave half the cores to other programs
ENGINE_PREFERENCE: tuple[Precision, ...] = ("fp16", "int8", "fp32")


@dataclass(frozen=True)
class BackendChoice:
    """The user's choice of back end, precision, block size and threads for running a bundle.

    Attributes:
        precision: Default: FP32 on the CPU; on the GPU, the first engine in `ENGINE_PREFERENCE`.
        block: The most lines in a step. Default: what the engine was built for, or on the CPU
            10,000 to 20,000 pixels' worth. A heavy model or an engine can lower it.
        threads: For ONNX Runtime, or for each half of the native kernel.
        rate: The camera's lines a second, which `auto` judges the measured speeds by.
    """

    backend: BackendOption = "auto"
    precision: Precision | None = None
    block: int | None = None
    threads: int | None = None
    rate: float | None = None

    def __post_init__(self) -> None:
        block = self.block
        threads = self.threads
        require_that(block is None or 0 < block <= MAX_BLOCK, f"'block' must be 1 to {MAX_BLOCK}.")
        require_that(threads is None or 0 < threads <= 256, "'threads' must be 1 to 256.")


def open_backend(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool = False
) -> tuple[Backend, str]:
    """A back end for lines of that width, and why it is that one. Only `auto` ever falls back."""
    if bundle.manifest.detector:
        return _open_detector(bundle, samples, choice, probabilities), "it needs no other"
    if choice.backend != "auto":
        return _OPENERS[choice.backend](bundle, samples, choice, probabilities), "as asked"
    if choice.precision == "int16":
        return _open_native(bundle, samples, choice, probabilities), "no other runs in int16"
    why = "no TensorRT engine has been built"
    measured = _measured_choices(bundle, samples, choice)
    for each, reason in measured:
        try:
            return _OPENERS[each.backend](bundle, samples, each, probabilities), reason
        except EdgeHSIError as error:
            AlarmKind.BEST_UNUSABLE.report(
                f"not flying on {each.backend} in {each.precision}, which measured best. {error}"
            )
    if any(engines.folder(bundle).glob("*.json")):
        try:
            backend = _open_tensorrt(bundle, samples, choice, probabilities)
            return backend, "an engine matches, and build --report has not measured this set-up"
        except EdgeHSIError as error:
            AlarmKind.ENGINE_UNUSABLE.report(
                f"flying on the CPU, though there are engines. {error}"
            )
            why = "no engine can be used"
    return open_on_cpu(bundle, samples, choice, probabilities), why


def open_on_cpu(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool
) -> Backend:
    """The native kernel if it can run the bundle, and else ONNX Runtime."""
    if (choice.precision or "fp32") in native_precisions(bundle):
        try:
            return _open_native(bundle, samples, choice, probabilities)
        except InputError:
            raise
        except EdgeHSIError as error:
            AlarmKind.KERNEL_UNUSABLE.report(
                f"flying on ONNX Runtime, which is several times slower: {error}"
            )
    return _open_onnxruntime(bundle, samples, choice, probabilities)


def _measured_choices(
    bundle: Bundle, samples: int, choice: BackendChoice
) -> list[tuple[BackendChoice, str]]:
    """What `auto` may take of the settings measured on this board, best first, with the reasons."""
    if not speeds.folder(bundle).is_dir():
        return []
    if not (record := speeds.stored_speeds(bundle, machine.board(), samples)):
        return []
    rate = choice.rate or record.rate
    found = []
    for speed in speeds.best_first(record.speeds, rate):
        if choice.precision:
            allowed = speed.precision == choice.precision
        else:  # on the CPU, only the user may give up accuracy for speed
            allowed = speed.backend == "tensorrt" or speed.precision == "fp32"
        if allowed:
            reason = (
                f"the best for {rate:g} lines/s, as measured on this board, "
                f"where it reached {speed.lines_per_second:,.0f}"
            )
            found.append(
                (replace(choice, backend=speed.backend, precision=speed.precision), reason)
            )
    return found


def native_precisions(bundle: Bundle) -> tuple[Precision, ...]:
    """The precisions in which the native kernel can run a bundle on this processor."""
    gated = (entry.precision for entry in bundle.manifest.reduced_kernels)
    return ("fp32", *filter(library.builds, gated)) if bundle.manifest.kernel else ()


def why_no_16_bit_kernel(bundle: Bundle, precision: Precision) -> str | None:
    """Why the native kernel cannot run a bundle in a reduced precision here, gated or not."""
    if not bundle.manifest.has_linenet_kernel:
        return (
            f"only linenet's native kernel has 16-bit forms, and this bundle has none to run in "
            f"{precision}. Choose another precision or back end, or train or distil a linenet."
        )
    if library.builds(precision):
        return None
    library.fastest()  # which says if there is no kernel at all
    others = " or ".join(filter(library.builds, ("int16", "fp16", "fp32")))
    return (
        f"the native kernel does not run in {precision} on this processor: its 16 bits are int16 "
        f"on x86, and fp16 on ARM. Choose {others}."
    )


def offered_choices(bundle: Bundle, samples: int, gpu: Gpu | None) -> list[BackendChoice]:
    """Every back end and precision that can run a bundle here, with the most lines in its step."""
    manifest = bundle.manifest
    limit = min(manifest.block_limit(samples), MAX_BLOCK)
    if manifest.detector:
        return [BackendChoice("detector", "fp32", limit)]
    choices: list[BackendChoice] = []
    try:
        if manifest.kernel and library.fastest():
            choices += [BackendChoice("native", each, limit) for each in native_precisions(bundle)]
    except EdgeHSIError as error:
        AlarmKind.KERNEL_UNUSABLE.report(f"leaving out the native kernel: {error}")
    for graph in manifest.graphs:
        if "onnxruntime" in graph.backends:
            choices.append(BackendChoice("onnxruntime", graph.precision, limit))
    for record in engines.fresh_engines(bundle, gpu.identity, gpu.version) if gpu else ():
        if record.key.samples == samples:
            choices.append(BackendChoice("tensorrt", record.key.precision, record.key.block))
    return choices


def _open_native(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool
) -> Backend:
    precision = choice.precision or "fp32"
    if precision != "fp32" and (cause := why_no_16_bit_kernel(bundle, precision)):
        raise InputError(f"{bundle.path}: {cause}")
    prove(bundle, precision)
    block = choice.block
    threads = choice.threads
    return open_kernel(bundle, samples, block, probabilities, threads, precision=precision)


def _open_onnxruntime(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool
) -> Backend:
    graph = bundle.graph(choice.precision or "fp32", "onnxruntime")
    *front, rest = map(bundle.read, graph.halves or (graph.file,))
    return OnnxRuntimeBackend(
        bundle.manifest,
        rest,
        samples,
        choice.block or default_block(samples),
        front=front[0] if front else None,
        lead_in=bundle.read(graph.lead_in) if graph.lead_in else None,
        precision=graph.precision,
        probabilities=probabilities,
        threads=choice.threads,
        source=bundle.path / graph.file.name,
    )


def _open_tensorrt(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool
) -> Backend:
    gpu = Gpu()
    precisions = (choice.precision,) if choice.precision else ENGINE_PREFERENCE

    def differences(record: engines.EngineRecord) -> list[str]:
        key = record.key
        found = engines.staleness(bundle, record.key, gpu.identity, gpu.version)
        if key.samples != samples:
            found.append(f"for {key.samples} samples, and the lines have {samples}")
        if key.precision not in precisions:
            found.append(f"in {key.precision}")
        return found

    records = engines.stored_engines(bundle)
    if not (matching := [record for record in records if not differences(record)]):
        nearest = engines.fewest(map(differences, records))
        flags = f"--samples {samples}"
        if choice.precision:
            flags += f" --precision {choice.precision}"
        cause = f"the nearest engine was built {nearest}" if records else "has no engine"
        raise EdgeHSIError(
            f"{bundle.path}: {cause}. Build one with: edgehsi build {bundle.path} {flags}"
        )
    record = min(
        matching, key=lambda r: (precisions.index(r.key.precision), -r.key.block, -r.format_version)
    )
    plan = record.read(bundle)
    precision = record.key.precision
    block = min(choice.block or MAX_BLOCK, record.key.block)
    return TensorRtBackend(
        bundle.manifest, plan, gpu, samples, block, precision=precision, probabilities=probabilities
    )


def _open_detector(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool
) -> Backend:
    if not bundle.manifest.detector:
        raise InputError(f"{bundle.path}: is a trained model, not a detector. Leave out --backend.")
    if choice.backend not in ("auto", "detector"):
        bundle.refuse_detector(f"--backend {choice.backend}")
    if choice.precision not in (None, "fp32"):
        bundle.refuse_detector(f"--precision {choice.precision}")
    block = choice.block or default_block(samples)
    return DetectorBackend(bundle.manifest, samples, block, probabilities)


_OPENERS: dict[str, Callable[[Bundle, int, BackendChoice, bool], Backend]] = {
    "native": _open_native,
    "onnxruntime": _open_onnxruntime,
    "tensorrt": _open_tensorrt,
    "detector": _open_detector,
}


def open_kernel(
    bundle: Bundle,
    samples: int,
    block: int | None = None,
    probabilities: bool = True,
    threads: int | None = None,
    build: str | None = None,
    precision: str = "fp32",
) -> Backend:
    """Open a bundle's native kernel, by default in the fastest build for this processor."""
    manifest = bundle.manifest
    cores = machine.cores()
    if not manifest.kernel:
        raise InputError(
            f"{bundle.path}: has no native kernel, which only linenet and ssfan have had since "
            "format 2, and dessa since format 5. Choose onnxruntime, or train or distil one."
        )
    loaded = library.load(build or library.fastest(precision))
    if manifest.model == "ssfan":
        scan = read_ssfan_weights(bundle)
        graphs = [*map(bundle.read, manifest.kernel_graphs)]
        caller = library.KernelCaller(loaded, threads or cores)
        block = block or STEP_PIXELS
        return SsfanBackend(manifest, scan, graphs, samples, block, probabilities, caller)
    if manifest.model == "dessa":
        layers = read_dessa_weights(bundle)
        graphs = [*map(bundle.read, manifest.kernel_graphs)]
        caller = library.KernelCaller(loaded, threads or cores)
        block = block or default_block(samples)
        return DessaBackend(manifest, layers, graphs, samples, block, probabilities, caller)
    weights = read_linenet_weights(bundle)
    block = block or default_block(samples)
    caller = library.KernelCaller(loaded, threads or max(1, cores // _CORES_PER_THREAD))
    if precision == "fp32":
        return LineNetBackend(manifest, weights, samples, block, probabilities, caller)
    return SixteenBitBackend(bundle, weights, samples, block, probabilities, caller, precision)


def prove(bundle: Bundle, precision: Precision) -> None:
    """Refuse a kernel that does not reproduce the stored lines."""
    stored = bundle.stored_lines()
    entry = bundle.kernel_entry(precision)
    with open_kernel(bundle, stored.valid.shape[1], threads=1, precision=precision) as trial:
        error, output = stored_lines_error(trial, stored)
    if not error <= entry.self_test_tolerance:
        raise EdgeHSIError(
            f"{bundle.path}: the native kernel is out by {error:.1e} in its {output} on the stored "
            "lines. Export the bundle again, and install edgehsi again."
        )
