"""The GPU back end: a TensorRT engine, driven through pycuda."""

from typing import Any

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.runtime.backends.base import BATCHES_IN_FLIGHT, LINES, VALID, Backend, StepOutput
from edgehsi.runtime.backends.nvidia import Gpu


class TensorRtBackend(Backend):
    """The back end that runs a TensorRT engine on the GPU, where the model's state stays.

    Everything is allocated once. Lines are corrected straight into a ring of pinned buffers.
    """

    name = "tensorrt"

    def __init__(
        self,
        manifest: Manifest,
        plan: bytes,
        gpu: Gpu,
        samples: int,
        block: int,
        *,
        precision: str,
        probabilities: bool = True,
    ) -> None:
        super().__init__(manifest, precision, samples, block, probabilities)
        self._gpu = gpu
        self._stream: Any = None
        self._runtime: Any = None
        self._engine: Any = None
        self._context: Any = None
        self._host: dict[str, np.ndarray] = {}
        self._device: dict[str, Any] = {}
        self._ring: list[np.ndarray] = []
        self._lines = self._turn = self._slot = 0
        try:
            with gpu.current():
                self._load(plan)
                self._allocate()
            self._warm_up()
        except BaseException:
            self.close()
            raise

    def _load(self, plan: bytes) -> None:
        self._stream = self._gpu.cuda.Stream()
        self._runtime = self._gpu.toolkit.trt.Runtime(self._gpu.toolkit.logger)
        self._engine = self._runtime.deserialize_cuda_engine(plan)
        _check(self._engine is not None, "load the engine")
        self._context = self._engine.create_execution_context()
        _check(self._context is not None, "make an execution context")

    def _allocate(self) -> None:
        cuda, kinds = self._gpu.cuda, self._gpu.toolkit.trt.DataType
        numpy_types = {kinds.FLOAT: np.float32, kinds.INT32: np.int32}
        tensors = self.tensors(self.block)
        for state in self.manifest.states:
            tensors[state.name] = tensors[state.output] = (state.shape(self.samples), np.float32)
        names = [self._engine.get_tensor_name(i) for i in range(self._engine.num_io_tensors)]
        found = {name: numpy_types.get(self._engine.get_tensor_dtype(name)) for name in names}
        wanted = {name: dtype for name, (_, dtype) in tensors.items()}
        _check(found == wanted, "match the engine's tensors to the manifest")

        for name, (shape, dtype) in tensors.items():
            self._device[name] = cuda.mem_alloc(int(np.prod(shape)) * np.dtype(dtype).itemsize)
            _check(self._context.set_tensor_address(name, int(self._device[name])), f"bind {name}")
        for name, (shape, dtype) in self.tensors(self.block).items():
            self._host[name] = cuda.pagelocked_empty(shape, dtype)
        for _ in range(BATCHES_IN_FLIGHT):
            self._ring.append(cuda.pagelocked_empty(*self.tensors(self.batch)[LINES]))
        for state in self.manifest.states:
            self._host[state.name] = cuda.pagelocked_empty(state.shape(self.samples), np.float32)
            self._host[state.name][:] = state.initial(self.samples)
            self._set_shape(state.name, state.shape(self.samples))

    def _set_shape(self, name: str, shape: tuple[int, ...]) -> None:
        _check(self._context.set_input_shape(name, shape), f"give {name} the shape {shape}")

    def _warm_up(self) -> None:
        """The first steps load kernels, which must not hold up the first lines."""
        self.reset()
        for lines in (self.block, 1):
            self.step(*self.input_buffers(lines))
        self.reset()

    def correction_buffer(self, lines: int) -> np.ndarray:
        self._slot = (self._slot + 1) % len(self._ring)
        return self._ring[self._slot][:lines]

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        cuda, lines = self._gpu.cuda, len(values)
        output = self.step_output(self._host, lines)
        with self._gpu.current():
            for name, array in ((LINES, values), (VALID, valid)):
                if lines != self._lines:
                    self._set_shape(name, array.shape)
                pinned = array
                if not any(np.may_share_memory(array, slot) for slot in self._ring):
                    np.copyto(pinned := self._host[name][:lines], array)
                cuda.memcpy_htod_async(self._device[name], pinned, self._stream)
            for state in self.manifest.states:
                names = (state.name, state.output)
                for name, buffer in zip(names, names[::-1] if self._turn else names, strict=True):
                    address = int(self._device[buffer])
                    _check(self._context.set_tensor_address(name, address), f"bind {name}")
            _check(self._context.execute_async_v3(self._stream.handle), "run the engine")
            for name, pinned in output._asdict().items():
                if len(pinned):
                    cuda.memcpy_dtoh_async(pinned, self._device[name], self._stream)
            self._stream.synchronize()
        self._lines, self._turn = lines, 1 - self._turn
        return output

    def reset(self) -> None:
        self._turn = 0
        with self._gpu.current():
            for state in self.manifest.states:
                initial = self._host[state.name]
                self._gpu.cuda.memcpy_htod_async(self._device[state.name], initial, self._stream)

    def close(self) -> None:
        if self._stream is None:
            return
        with self._gpu.current():
            try:
                self._stream.synchronize()
            finally:  # TensorRT's objects are destroyed with their last reference, in this order
                self._context = None
                self._engine = None
                self._runtime = None
                while self._device:
                    self._device.popitem()[1].free()
                self._host.clear()
                self._ring.clear()
                self._stream = None


def _check(succeeded: bool, action: str) -> None:
    if not succeeded:
        raise EdgeHSIError(
            f"TensorRT could not {action}. Build the engine again with edgehsi build --force."
        )
