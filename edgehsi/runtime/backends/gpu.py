"""The GPU, as the engine builder and the back end both need it."""

from collections.abc import Iterator
from contextlib import contextmanager

from edgehsi.errors import EdgeHSIError
from edgehsi.runtime.backends.toolkit import load_library, load_tensorrt


class Gpu:
    """Device 0, with its primary context retained: the one that TensorRT itself works in.

    Attributes:
        identity: What an engine is tied to, besides the TensorRT version.
    """

    def __init__(self) -> None:
        self.toolkit, self.cuda = load_tensorrt(), load_library("pycuda.driver")
        self.version = self.toolkit.version
        with self._explained():
            self.cuda.init()
            device = self.cuda.Device(0)
            # Orin Nano, NX and AGX all call themselves "Orin": the multiprocessors tell them apart.
            units = device.get_attribute(self.cuda.device_attribute.MULTIPROCESSOR_COUNT)
            capability = ".".join(map(str, device.compute_capability()))
            self.identity = f"{device.name()}, compute {capability}, {units} multiprocessors"
            self._context = device.retain_primary_context()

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
