"""Opening a bundle's native kernel. A new one is a C file, a back end and a branch here."""

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.kernel_weights import read_linenet_weights, read_scan_weights
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import Backend, usual_block
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.native.linenet import LineNetBackend
from edgehsi.runtime.backends.native.ssfan import STEP_PIXELS, SsfanBackend
from edgehsi.runtime.backends.self_test import stored_lines_error

# Each half of linenet has so many threads as to leave half the cores to the rest of a payload.
_CORES_A_THREAD = 4


def open_kernel(
    bundle: Bundle,
    samples: int,
    block: int | None = None,
    probabilities: bool = True,
    threads: int | None = None,
    build: str | None = None,
) -> Backend:
    """By default, on the fastest build that this processor can run."""
    manifest, cores = bundle.manifest, machine.cores()
    if not manifest.kernel:
        raise InputError(
            f"{bundle.path}: has no native kernel, which only linenet and ssfan have had since "
            "format 2. Choose onnxruntime, or train or distil one."
        )
    loaded = library.load(build or library.fastest())
    if manifest.model == "ssfan":
        scan, graphs = read_scan_weights(bundle), [*map(bundle.read, manifest.kernel_graphs)]
        caller = library.Caller(loaded, threads or cores)
        return SsfanBackend(
            manifest, scan, graphs, samples, block or STEP_PIXELS, probabilities, caller
        )
    weights, block = read_linenet_weights(bundle), block or usual_block(samples)
    caller = library.Caller(loaded, threads or max(1, cores // _CORES_A_THREAD))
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
