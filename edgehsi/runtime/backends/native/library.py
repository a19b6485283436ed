"""Finding the build of the kernels that this processor can run, and declaring their C to Python."""

import ctypes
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
REMEDY = "Install a C compiler, as with apt install build-essential, and then edgehsi again."

# Floats in a vector, for each build that setup.py makes. The baseline is SSE2 or NEON.
_LANES = {"baseline": 4, "avx2": 8, "avx512": 16}


class Buffer(ctypes.Structure):
    """An array's address and size in bytes, as passed to the C kernels."""

    _fields_ = (("data", c_void_p), ("bytes", c_int64))


class FrontStruct(ctypes.Structure):
    """The C arguments of linenet's projection: `Front` in linenet_front.c."""

    _fields_ = (
        *((name, c_int64) for name in ("bands", "used", "samples", "brightness")),
        *((name, Buffer) for name in ("band_numbers", "weights", "biases", "gains")),
    )


class BackStruct(ctypes.Structure):
    """The C arguments of linenet's smoothing, classifier and vote: `Back` in linenet_back.c."""

    _fields_ = (
        *((name, c_int64) for name in ("samples", "left", "first", "last", "right")),
        *((name, c_int64) for name in ("smoothings", "layers", "vote_radius", "line")),
        *((name, c_int64 * MOST_STAGES) for name in ("dilations", "widths")),
        ("inverse_temperature", c_double),
        *((name, Buffer) for name in ("contrasts", "gaussians", "perceptron", "state")),
        *((name, Buffer) for name in ("labels", "confidence", "novelty", "probabilities")),
    )


class KernelCaller:
    """Calls a native kernel on a pool of threads, and keeps alive the arrays that it points to."""

    def __init__(self, library: ctypes.CDLL, threads: int) -> None:
        self.library, self.threads, self._lent = library, threads, list[np.ndarray]()
        self._pool = ThreadPoolExecutor(2 * threads)  # two stages of a flight may call at once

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


def builds() -> list[str]:
    """The builds that are installed and that this processor can run, the fastest last."""
    if not _file("baseline"):
        return []
    most = load("baseline").supported_lanes()
    return [name for name, lanes in _LANES.items() if lanes <= most and _file(name)]


def fastest() -> str:
    if not (found := builds()):
        raise EdgeHSIError(f"the native kernel was not built with this installation. {REMEDY}")
    return found[-1]


@functools.cache
def load(build: str) -> ctypes.CDLL:
    """Load a build, and declare its functions. Calls into it release the interpreter's lock."""
    try:
        library, array = ctypes.CDLL(str(_file(build))), (c_void_p, c_int64)
        library.project.argtypes = (ctypes.POINTER(FrontStruct), c_int64, c_int64, *array * 3)
        library.step.argtypes = (ctypes.POINTER(BackStruct), c_int64, *array * 2)
        library.state_floats.argtypes = (ctypes.POINTER(BackStruct),)
        library.state_floats.restype = c_int64
        library.guard.argtypes = array
    except (OSError, AttributeError) as error:
        raise EdgeHSIError(f"the native kernel does not load ({error}). {REMEDY}") from None
    return library


def _file(build: str) -> Path | None:
    paths = (FOLDER / f"_{build}{suffix}" for suffix in EXTENSION_SUFFIXES)
    return next((path for path in paths if path.is_file()), None)
