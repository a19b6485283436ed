"""Finding the build of the kernels that this processor can run, and declaring their C to Python."""

import ctypes
import enum
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_double, c_int64, c_void_p
from importlib.machinery import EXTENSION_SUFFIXES
from itertools import chain
from pathlib import Path
from typing import TypeVar

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.kernel_weights import MOST_STAGES

T = TypeVar("T")

FOLDER = Path(__file__).parent
SIZE_MISMATCH = -1  # what a C function returns if the sizes that it is given do not fit
_INTERFACE_VERSION = 3  # as in kernel.h
REMEDY = "Install a C compiler, as with apt install build-essential, and then edgehsi again."


class Feature(enum.IntFlag):
    """What a build may need of the processor, as processor.c reports it."""

    NONE = 0
    AVX2 = 1
    AVX512 = 2
    AVX_VNNI = 4
    AVX512_VNNI = 8
    HALF_PRECISION = 16  # arithmetic on ARM; only conversions on x86


# ARM's FP16, rounded step by step on x86. It is slow, and is only for the accuracy gate.
SIMULATED_FP16 = "simulated fp16"
# What setup.py may build, for each precision, the fastest last. A baseline is SSE2 or NEON.
_BUILDS = {
    "fp32": {"baseline": Feature.NONE, "avx2": Feature.AVX2, "avx512": Feature.AVX512},
    "int16": {
        "int16_baseline": Feature.NONE,
        "int16_avx2": Feature.AVX2,
        "int16_avx2_vnni": Feature.AVX2 | Feature.AVX_VNNI,
        "int16_avx512": Feature.AVX512,
        "int16_avx512_vnni": Feature.AVX512 | Feature.AVX512_VNNI,
    },
    "fp16": {"fp16_neon": Feature.HALF_PRECISION},
    SIMULATED_FP16: {"fp16_simulated": Feature.AVX2 | Feature.HALF_PRECISION},
}


class Buffer(ctypes.Structure):
    """An array's address and size in bytes, as passed to the C kernels."""

    _fields_ = (("data", c_void_p), ("bytes", c_int64))


class FrontStruct(ctypes.Structure):
    """The C arguments of linenet's projection: `Front` in linenet_front.c."""

    _fields_ = (
        *((name, c_int64) for name in ("bands", "used", "samples", "brightness")),
        ("per_level", c_double),
        *((name, Buffer) for name in ("used_bands", "weights", "scales", "biases", "gains")),
        *((name, Buffer) for name in ("dead_cells", "runs")),
    )


class CorrectionStruct(ctypes.Structure):
    """The C arguments of the correction for other back ends: `Correction` in correction.c."""

    _fields_ = (
        *((name, c_int64) for name in ("bands", "model_bands", "samples", "ring_rows")),
        *((name, Buffer) for name in ("darks", "gains", "steps", "dead_cells", "outputs")),
        *((name, Buffer) for name in ("taps", "runs")),
    )


class BackStruct(ctypes.Structure):
    """The C arguments of linenet's smoothing, classifier and vote: `Back` in linenet_back.c."""

    _fields_ = (
        *((name, c_int64) for name in ("samples", "left", "first", "last", "right")),
        *((name, c_int64) for name in ("smoothings", "layers", "vote_radius", "line")),
        *((name, c_int64 * MOST_STAGES) for name in ("dilations", "widths")),
        ("inverse_temperature", c_double),
        *((name, Buffer) for name in ("contrasts", "gaussians", "perceptron", "scales")),
        *((name, Buffer) for name in ("feature_scales", "state")),
        *((name, Buffer) for name in ("labels", "confidence", "novelty", "probabilities")),
    )


class KernelCaller:
    """Calls a native kernel on a pool of threads, and keeps alive the arrays that it points to."""

    def __init__(self, library: ctypes.CDLL, threads: int) -> None:
        self.library = library
        self.threads = threads
        self._lent = list[np.ndarray]()
        self._pool = ThreadPoolExecutor(2 * threads, "kernel")  # two stages may call at once

    def lend(self, array: np.ndarray) -> Buffer:
        self._lent.append(array := np.ascontiguousarray(array))
        return Buffer(*span(array))

    def each(self, work: Callable[[T], int], parts: Sequence[T]) -> None:
        """Call `work` on every part, sharing the parts between this thread and the pool."""

        def share(first: int) -> list[int]:
            return [work(part) for part in parts[first :: self.threads]]

        others = [self._pool.submit(share, n) for n in range(1, min(self.threads, len(parts)))]
        shares = [share(0), *(other.result() for other in others)]
        for status in chain.from_iterable(shares):
            fitted(status)

    def close(self) -> None:
        self._pool.shutdown()


def fitted(result: int) -> int:
    if result == SIZE_MISMATCH:
        raise EdgeHSIError("the native kernel was given sizes that do not fit. Use onnxruntime.")
    return result


def span(array: np.ndarray) -> tuple[int, int]:
    """An array's address and size, as the C takes them."""
    if not array.flags.c_contiguous:
        raise ValueError("the kernel takes only contiguous arrays")
    return array.ctypes.data, array.nbytes


def builds(precision: str = "fp32") -> list[str]:
    """A precision's builds that are installed and that this processor can run, the fastest last."""
    if not _file("baseline"):
        return []
    has = load("baseline").processor_features()
    known = _BUILDS.get(precision, {})
    return [name for name, needs in known.items() if has & needs == needs and _file(name)]


def fastest(precision: str = "fp32") -> str:
    if not (found := builds(precision)):
        raise EdgeHSIError(f"the native kernel was not built with this installation. {REMEDY}")
    return found[-1]


@functools.cache
def load(build: str) -> ctypes.CDLL:
    """Load a build, and declare its functions. Calls into it release the interpreter's lock."""
    try:
        library = ctypes.CDLL(str(_file(build)))
        array = (c_void_p, c_int64)
        if library.interface_version() != _INTERFACE_VERSION:
            raise AttributeError(f"its interface is not version {_INTERFACE_VERSION}")
        library.project_lines.argtypes = (ctypes.POINTER(FrontStruct), c_int64, c_int64, *array * 4)
        library.step.argtypes = (ctypes.POINTER(BackStruct), c_int64, *array * 2)
        library.state_floats.argtypes = (ctypes.POINTER(BackStruct),)
        library.state_floats.restype = c_int64
        library.transpose.argtypes = (*[c_int64] * 4, *array * 2)
        library.swap_bytes.argtypes = (c_int64, *array * 2)
        library.unpack_pixels.argtypes = (c_int64, c_int64, *array * 2)
        if build in _BUILDS["fp32"]:  # the others hold only linenet
            library.guard.argtypes = array
            correction = ctypes.POINTER(CorrectionStruct)
            library.correct_lines.argtypes = (correction, *[c_int64] * 3, *array * 6)
            library.scratch_floats.argtypes = (correction,)
            library.scratch_floats.restype = c_int64
            library.blank_pixels.argtypes = (*[c_int64] * 3, *array * 2)
    except AttributeError as error:
        raise EdgeHSIError(
            f"the native kernel was built from other sources ({error}). Install edgehsi again, or "
            "in a checkout run: python setup.py build_ext --inplace"
        ) from None
    except OSError as error:
        raise EdgeHSIError(f"the native kernel does not load ({error}). {REMEDY}") from None
    return library


def _file(build: str) -> Path | None:
    paths = (FOLDER / f"_{build}{suffix}" for suffix in EXTENSION_SUFFIXES)
    return next((path for path in paths if path.is_file()), None)
