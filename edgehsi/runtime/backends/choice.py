"""Choosing and opening a back end. A new one is a file, and a line in `_OPENERS`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.events import EventKind, Severity
from edgehsi.formats.artefacts import engines
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.kernel_weights import read_linenet_weights
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.artefacts.ssfan_weights import read_ssfan_weights
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import Backend, default_block
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.native.linenet import LineNetBackend
from edgehsi.runtime.backends.native.ssfan import STEP_PIXELS, SsfanBackend
from edgehsi.runtime.backends.nvidia import Gpu
from edgehsi.runtime.backends.onnx_runtime import OnnxRuntimeBackend
from edgehsi.runtime.backends.self_test import stored_lines_error
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend

BackendOption = Literal["auto", "native", "onnxruntime", "tensorrt"]

MAX_BLOCK = 4096  # lines; far more than is useful, so a larger one is a mistake
_CORES_PER_THREAD = 4  # the two halves of linenet then leave half the cores to other programs
ENGINE_PREFERENCE: tuple[Precision, ...] = ("fp16", "int8", "fp32")


class BackendEvent(EventKind):
    """A warning that `auto` has fallen back to a slower back end."""

    ENGINE_UNUSABLE = Severity.WARNING, "On the CPU, not the GPU. Run edgehsi build"
    KERNEL_UNUSABLE = Severity.WARNING, "No native kernel, so slow. Reinstall edgehsi"


@dataclass(frozen=True)
class BackendChoice:
    """The user's choice of back end, precision, block size and threads for running a bundle.

    Attributes:
        precision: Default: FP32 on the CPU; on the GPU, the first engine in `ENGINE_PREFERENCE`.
        block: The most lines in a step. Default: what the engine was built for, or on the CPU
            10,000 to 20,000 pixels' worth. A heavy model or an engine can lower it.
        threads: For ONNX Runtime, or for each half of the native kernel.
    """

    backend: BackendOption = "auto"
    precision: Precision | None = None
    block: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        block, threads = self.block, self.threads
        require_that(block is None or 0 < block <= MAX_BLOCK, f"'block' must be 1 to {MAX_BLOCK}.")
        require_that(threads is None or 0 < threads <= 256, "'threads' must be 1 to 256.")


def open_backend(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool = False
) -> tuple[Backend, str]:
    """A back end for lines of that width, and why it is that one. Only `auto` ever falls back."""
    if choice.backend != "auto":
        return _OPENERS[choice.backend](bundle, samples, choice, probabilities), "as asked"
    why = "no TensorRT engine has been built"
    if any(engines.folder(bundle).glob("*.json")):
        try:
            return _open_tensorrt(bundle, samples, choice, probabilities), "an engine matches"
        except EdgeHSIError as error:
            BackendEvent.ENGINE_UNUSABLE.report(
                f"flying on the CPU, though there are engines. {error}"
            )
            why = "no engine can be used"
    if bundle.manifest.kernel and choice.precision in (None, "fp32"):
        try:
            return _open_native(bundle, samples, choice, probabilities), why
        except InputError:
            raise
        except EdgeHSIError as error:
            BackendEvent.KERNEL_UNUSABLE.report(
                f"flying on ONNX Runtime, which is several times slower: {error}"
            )
    return _open_onnxruntime(bundle, samples, choice, probabilities), why


def _open_native(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool
) -> Backend:
    if choice.precision not in (None, "fp32"):
        raise InputError("the native kernel runs only in fp32. Choose that, or onnxruntime.")
    prove(bundle)
    return open_kernel(bundle, samples, choice.block, probabilities, choice.threads)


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
        key, found = record.key, engines.staleness(bundle, record.key, gpu.identity, gpu.version)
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
    record = min(matching, key=lambda r: (precisions.index(r.key.precision), -r.key.block))
    plan, precision = record.read(bundle), record.key.precision
    block = min(choice.block or MAX_BLOCK, record.key.block)
    return TensorRtBackend(
        bundle.manifest, plan, gpu, samples, block, precision=precision, probabilities=probabilities
    )


_OPENERS: dict[str, Callable[[Bundle, int, BackendChoice, bool], Backend]] = {
    "native": _open_native,
    "onnxruntime": _open_onnxruntime,
    "tensorrt": _open_tensorrt,
}


def open_kernel(
    bundle: Bundle,
    samples: int,
    block: int | None = None,
    probabilities: bool = True,
    threads: int | None = None,
    build: str | None = None,
) -> Backend:
    """Open a bundle's native kernel, by default in the fastest build for this processor."""
    manifest, cores = bundle.manifest, machine.cores()
    if not manifest.kernel:
        raise InputError(
            f"{bundle.path}: has no native kernel, which only linenet and ssfan have had since "
            "format 2. Choose onnxruntime, or train or distil one."
        )
    loaded = library.load(build or library.fastest())
    if manifest.model == "ssfan":
        scan, graphs = read_ssfan_weights(bundle), [*map(bundle.read, manifest.kernel_graphs)]
        caller = library.KernelCaller(loaded, threads or cores)
        block = block or STEP_PIXELS
        return SsfanBackend(manifest, scan, graphs, samples, block, probabilities, caller)
    weights, block = read_linenet_weights(bundle), block or default_block(samples)
    caller = library.KernelCaller(loaded, threads or max(1, cores // _CORES_PER_THREAD))
    return LineNetBackend(manifest, weights, samples, block, probabilities, caller)


def prove(bundle: Bundle) -> None:
    """Refuse a kernel that does not reproduce the stored lines."""
    stored = bundle.stored_lines()
    with open_kernel(bundle, stored.valid.shape[1], threads=1) as trial:
        error, output = stored_lines_error(trial, stored)
    if not error <= bundle.graph("fp32", "onnxruntime").self_test_tolerance:
        raise EdgeHSIError(
            f"{bundle.path}: the native kernel is out by {error:.1e} in its {output} on the stored "
            "lines. Export the bundle again, and install edgehsi again."
        )
