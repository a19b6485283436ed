"""The GPU and the TensorRT library, as the engine builder and the back end both need them."""

import functools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from edgehsi.errors import EdgeHSIError
from edgehsi.extras import require

log = logging.getLogger(__name__)

_OLDEST_TENSORRT = (8, 6)


class Gpu:
    """Device 0, with its primary context retained: the one that TensorRT itself works in.

    Attributes:
        identity: What an engine is tied to, besides the TensorRT version.
    """

    def __init__(self) -> None:
        try:
            self.trt, self.cuda = require("tensorrt"), require("pycuda.driver")
        except (ImportError, OSError) as error:
            raise EdgeHSIError(
                f"TensorRT or pycuda is installed but does not load ({error}). "
                "Check that CUDA's libraries are on the library path."
            ) from None
        self.version: str = self.trt.__version__
        self.major, minor = (int(part) for part in self.version.split(".")[:2])
        if (self.major, minor) < _OLDEST_TENSORRT:
            raise EdgeHSIError(f"TensorRT {self.version} is too old. Install 8.6 or newer.")
        with self._explained():
            self.cuda.init()
            device = self.cuda.Device(0)
            # Orin Nano, NX and AGX all call themselves "Orin": the multiprocessors tell them apart.
            units = device.get_attribute(self.cuda.device_attribute.MULTIPROCESSOR_COUNT)
            capability = ".".join(map(str, device.compute_capability()))
            self.identity = f"{device.name()}, compute {capability}, {units} multiprocessors"
            self._context = device.retain_primary_context()
        self.logger = make_logger(self.trt)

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


@functools.cache  # TensorRT keeps the first logger that it is given, so that one must live on
def make_logger(trt: Any) -> Any:
    class Forwarder(trt.ILogger):
        """TensorRT's own logger prints where `--json` does."""

        def __init__(self) -> None:
            trt.ILogger.__init__(self)

        def log(self, severity: Any, message: str) -> None:
            serious = int(severity) <= int(trt.ILogger.Severity.WARNING)
            log.log(logging.WARNING if serious else logging.DEBUG, "TensorRT: %s", message)

    return Forwarder()
