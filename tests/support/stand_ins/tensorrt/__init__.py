"""The double of TensorRT 10.3 as a package, for real pycuda and the stand-in driver beside it."""

import ctypes
import os
import sys
import traceback

import numpy as np

from tests.support.fake_tensorrt import make_tensorrt

_HOST_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_size_t)


class _Driver:
    """What the double asks of CUDA, answered by the stand-in driver. Misuse ends the process."""

    device_name = "Stand-in"

    def __init__(self):
        self._library = ctypes.CDLL("libcuda.so.1")
        self._queued, self._callback = {}, _HOST_FUNCTION(self._run)

    def _has_context(self):
        context = ctypes.c_void_p()
        self._library.cuCtxGetCurrent(ctypes.byref(context))
        return bool(context.value)

    def need_context(self):
        assert self._has_context(), "no context is current on this thread"

    def destroyed(self, what):
        if not self._has_context():
            print(f"stand-in TensorRT: its {what} died outside the context", file=sys.stderr)
            os.abort()

    def at(self, address, size):
        self._library.stand_in_check_device_memory(ctypes.c_void_p(address), ctypes.c_size_t(size))
        return np.frombuffer((ctypes.c_uint8 * size).from_address(address), np.uint8)

    def launch(self, stream_handle, work):
        """It runs on the stream's thread, so a wait that kept the interpreter's lock would hang."""
        self._queued[id(work)] = work
        stream, key = ctypes.c_void_p(stream_handle), ctypes.c_size_t(id(work))
        self._library.cuLaunchHostFunc(stream, self._callback, key)

    def _run(self, key):
        try:
            self._queued.pop(key)()
        except Exception:
            traceback.print_exc()
            os.abort()


sys.modules[__name__] = make_tensorrt("10.3", _Driver())
