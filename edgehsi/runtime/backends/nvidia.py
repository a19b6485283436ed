"""NVIDIA's libraries: loading TensorRT, parsing a graph with it, and the GPU's CUDA context."""

import ctypes
import functools
import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from edgehsi.errors import EdgeHSIError
from edgehsi.extras import require

log = logging.getLogger(__name__)

_OLDEST_TENSORRT = (8, 6)  # that of JetPack 6.0
_MESSAGES_KEPT = 200  # the builds of three precisions, and still short enough to paste

recent_messages: deque[str] = deque(maxlen=_MESSAGES_KEPT)  # TensorRT's log, without the verbose


class ParsedNetwork(NamedTuple):
    """The result of parsing ONNX with TensorRT: a network, or the parser's errors."""

    builder: Any
    network: Any
    parser: Any  # owns the weights, so it must outlive the build
    errors: list[str]


class TensorRtLibrary:
    """A loaded TensorRT library, with its version and logger. It parses ONNX graphs."""

    def __init__(self, trt: Any, major: int) -> None:
        self.trt = trt
        self.major = major
        self.logger = make_logger(trt)
        self.version: str = trt.__version__

    def parse(self, model: bytes) -> ParsedNetwork:
        trt = self.trt
        builder = trt.Builder(self.logger)
        flags = 0
        if self.major < 11:  # from 11, every network is strongly typed
            name = "EXPLICIT_BATCH" if self.major < 10 else "STRONGLY_TYPED"
            flags = 1 << int(getattr(trt.NetworkDefinitionCreationFlag, name))
        network = builder.create_network(flags)
        parser = trt.OnnxParser(network, self.logger)
        if parser.parse(model):
            return ParsedNetwork(builder, network, parser, [])
        errors = [str(parser.get_error(i)) for i in range(parser.num_errors)]
        return ParsedNetwork(builder, network, parser, errors or ["the parser gave no reason"])


def load_tensorrt() -> TensorRtLibrary:
    """The TensorRT that runs engines."""
    trt = load_library("tensorrt")
    major, minor = (int(part) for part in trt.__version__.split(".")[:2])
    if (major, minor) < _OLDEST_TENSORRT:
        raise EdgeHSIError(f"TensorRT {trt.__version__} is too old. Install 8.6 or newer.")
    return TensorRtLibrary(trt, major)


def load_rtx() -> TensorRtLibrary:
    """TensorRT-RTX, a sibling of version 10 that parses and builds with no GPU."""
    load_library("tensorrt_rtx_libs")
    return TensorRtLibrary(load_library("tensorrt_rtx_bindings"), 10)


def load_library(module: str) -> Any:
    """Import one of the GPU's packages, or say what it lacks."""
    try:
        return require(module)
    except (ImportError, OSError) as error:
        remedy = "Check that CUDA's libraries are on the library path."
        if "libnvdla" in str(error):
            remedy = "Some JetPack 6 images lack that: sudo apt install nvidia-l4t-dla-compiler."
        raise EdgeHSIError(f"{module} is installed but does not load ({error}). {remedy}") from None


@functools.cache  # TensorRT keeps the first logger that it is given, so that one must live on
def make_logger(trt: Any) -> Any:
    class LogForwarder(trt.ILogger):
        """Sends TensorRT's messages to `logging`, because its own logger would corrupt `--json`."""

        def __init__(self) -> None:
            trt.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.INFO):
                recent_messages.append(f"[{severity.name}] {message}")
            serious = int(severity) <= int(trt.ILogger.Severity.WARNING)
            log.log(logging.WARNING if serious else logging.DEBUG, "TensorRT: %s", message)

    return LogForwarder()


@functools.cache
def _primary_context(cuda: Any) -> Any:
    """The first device's primary context, which is kept until the process ends.

    When pycuda's object is destroyed it calls `cuCtxDetach`, which CUDA does not allow on a primary
    context. Python would destroy it at exit, so it gets a reference that is never given back.
    """
    context = cuda.Device(0).retain_primary_context()
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(context))
    return context


class Gpu:
    """The first CUDA device, and its primary context, in which TensorRT works.

    Attributes:
        identity: What an engine is tied to, besides the TensorRT version.
    """

    def __init__(self) -> None:
        self.toolkit = load_tensorrt()
        self.cuda = load_library("pycuda.driver")
        self.version = self.toolkit.version
        with self._explained():
            self.cuda.init()
            device = self.cuda.Device(0)
            # Orin Nano, NX and AGX all call themselves "Orin": the multiprocessors tell them apart.
            units = device.get_attribute(self.cuda.device_attribute.MULTIPROCESSOR_COUNT)
            capability = ".".join(map(str, device.compute_capability()))
            self.identity = f"{device.name()}, compute {capability}, {units} multiprocessors"
            self._context = _primary_context(self.cuda)

    def cuda_versions(self) -> str:
        driver = self.cuda.get_driver_version()  # as 12060 for 12.6
        compiled = ".".join(map(str, self.cuda.get_version()[:2]))
        return f"CUDA driver {driver // 1000}.{driver % 1000 // 10}; pycuda built for {compiled}"

    @contextmanager
    def current(self) -> Iterator[None]:
        """Make the context current on this thread. One left pushed aborts the process at exit."""
        with self._explained():
            self._context.push()
            try:
                yield
            finally:
                self._context.pop()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self.cuda.Error as error:
            raise EdgeHSIError(
                f"CUDA failed: {error}. Check the driver, the free GPU memory, and that this user "
                "is in the 'video' and 'render' groups."
            ) from None
