"""The GPU back end: a TensorRT engine, driven through pycuda."""

import weakref
from typing import Any

import numpy as np

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.runtime.backends.base import BATCHES_IN_FLIGHT, LINES, VALID, Backend, StepOutput
from edgehsi.runtime.backends.nvidia import Gpu

# A step launches as many kernels for one line as for many, so a GPU wants long steps. One with
# this many multiply-accumulates is bound by its arithmetic, and a longer one only takes memory.
_ENOUGH_STEP_MACS = 2**35
# A model's own limit keeps its head inside a CPU's cache. Going no further than this many times
# that limit keeps a head with large tensors and little arithmetic inside the GPU's memory.
_MOST_TIMES_CPU_STEP = 8


class _Resources:
    """Everything that a back end holds on the GPU, which must be released in one order."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu
        self.stream: Any = None
        self.finished: Any = None  # the event that marks the end of the stream's work
        self.runtime: Any = None
        self.engine: Any = None
        self.context: Any = None
        self.device: dict[str, Any] = {}
        self.host: dict[str, np.ndarray] = {}
        self.ring: list[np.ndarray] = []

    def load(self, plan: bytes) -> None:
        cuda = self.gpu.cuda
        toolkit = self.gpu.toolkit
        self.stream = cuda.Stream()
        self.finished = cuda.Event(cuda.event_flags.BLOCKING_SYNC | cuda.event_flags.DISABLE_TIMING)
        self.runtime = toolkit.trt.Runtime(toolkit.logger)
        self.engine = self.runtime.deserialize_cuda_engine(plan)
        _check(self.engine is not None, "load the engine")
        self.context = self.engine.create_execution_context()
        _check(self.context is not None, "make an execution context")

    def bind(self, tensor: str, buffer: str) -> None:
        _check(self.context.set_tensor_address(tensor, int(self.device[buffer])), f"bind {tensor}")

    def set_shape(self, tensor: str, shape: tuple[int, ...]) -> None:
        _check(self.context.set_input_shape(tensor, shape), f"give {tensor} the shape {shape}")

    def wait(self) -> None:
        """Sleep until the stream's work is done. A wait on the stream itself may spin a core."""
        self.finished.record(self.stream)
        self.finished.synchronize()

    def release(self) -> None:
        with self.gpu.current():
            try:
                if self.finished is not None:
                    self.wait()
            finally:  # each object is destroyed with its last reference, in this order
                self.context = None
                self.engine = None
                self.runtime = None
                self.device.clear()
                self.host.clear()
                self.ring.clear()
                self.finished = None
                self.stream = None


class TensorRtBackend(Backend):
    """The back end that runs a TensorRT engine on the GPU, where the model's state stays.

    Everything is allocated once. Lines are corrected straight into a ring of pinned buffers.
    """

    name = "tensorrt"
    wants_steady_steps = True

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
        self._resources = _Resources(gpu)
        # It also runs if this back end is dropped unclosed, or is still open when Python exits.
        self._release = weakref.finalize(self, self._resources.release)
        self._shaped_for = self._held = self._turn = self._slot = 0
        try:
            with gpu.current():
                self._resources.load(plan)
                self._allocate()
            self._warm_up()
        except BaseException:
            self.close()
            raise

    @staticmethod
    def block_limit(manifest: Manifest, samples: int) -> int:
        on_cpu = manifest.max_step_pixels
        enough = _ENOUGH_STEP_MACS // max(1, manifest.macs_per_pixel)
        pixels = max(on_cpu, min(enough, _MOST_TIMES_CPU_STEP * on_cpu))
        return max(1, pixels // samples)

    def _allocate(self) -> None:
        cuda = self._gpu.cuda
        kinds = self._gpu.toolkit.trt.DataType
        resources = self._resources
        numpy_types = {kinds.FLOAT: np.float32, kinds.INT32: np.int32}
        tensors = self.tensors(self.block)
        for state in self.manifest.states:
            tensors[state.name] = tensors[state.output] = (state.shape(self.samples), np.float32)
        count = resources.engine.num_io_tensors
        names = [resources.engine.get_tensor_name(index) for index in range(count)]
        found = {name: numpy_types.get(resources.engine.get_tensor_dtype(name)) for name in names}
        wanted = {name: dtype for name, (_, dtype) in tensors.items()}
        _check(found == wanted, "match the engine's tensors to the manifest")

        for name, (shape, dtype) in tensors.items():
            resources.device[name] = cuda.mem_alloc(int(np.prod(shape)) * np.dtype(dtype).itemsize)
            resources.bind(name, name)
        for name, (shape, dtype) in self.tensors(self.block).items():
            resources.host[name] = cuda.pagelocked_empty(shape, dtype)
        for _ in range(BATCHES_IN_FLIGHT):
            resources.ring.append(cuda.pagelocked_empty(*self.tensors(self.batch)[LINES]))
        for state in self.manifest.states:
            shape = state.shape(self.samples)
            resources.host[state.name] = cuda.pagelocked_empty(shape, np.float32)
            resources.host[state.name][:] = state.initial(self.samples)
            resources.set_shape(state.name, shape)

    def _warm_up(self) -> None:
        """The first steps load kernels, which must not hold up the first lines."""
        self.reset()
        for lines in (self.block, 1):
            self.step(*self.input_buffers(lines))
        self.reset()

    def correction_buffer(self, lines: int) -> np.ndarray:
        self._slot = (self._slot + 1) % BATCHES_IN_FLIGHT
        return self._resources.ring[self._slot][:lines]

    def hold(self, values: np.ndarray, valid: np.ndarray) -> None:
        with self._gpu.current():
            self._upload(values, valid)
            self._resources.wait()  # for the ring's buffer is about to be used again

    def _upload(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Put lines into the engine's inputs, after those that are held there."""
        resources = self._resources
        rows = slice(self._held, self._held + len(values))
        for name, array in ((LINES, values), (VALID, valid)):
            pinned = array
            if not any(np.may_share_memory(array, slot) for slot in resources.ring):
                pinned = resources.host[name][rows]
                np.copyto(pinned, array)
            address = int(resources.device[name]) + rows.start * pinned[0].nbytes
            self._gpu.cuda.memcpy_htod_async(address, pinned, resources.stream)
        self._held = rows.stop

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        resources = self._resources
        lines = self._held + len(values)
        output = self.step_output(resources.host, lines)
        with self._gpu.current():
            if len(values):
                self._upload(values, valid)
            if lines != self._shaped_for:
                for name in (LINES, VALID):
                    resources.set_shape(name, self.tensors(lines)[name][0])
                self._shaped_for = lines
                self.shape_changes += 1
            for state in self.manifest.states:
                names = (state.name, state.output)
                for name, buffer in zip(names, names[::-1] if self._turn else names, strict=True):
                    resources.bind(name, buffer)
            _check(resources.context.execute_async_v3(resources.stream.handle), "run the engine")
            for name, pinned in output._asdict().items():
                if len(pinned):
                    self._gpu.cuda.memcpy_dtoh_async(
                        pinned, resources.device[name], resources.stream
                    )
            resources.wait()
        self._held = 0
        self._turn = 1 - self._turn
        return output

    def reset(self) -> None:
        resources = self._resources
        self._held = self._turn = 0
        with self._gpu.current():
            for name in (state.name for state in self.manifest.states):
                self._gpu.cuda.memcpy_htod_async(
                    resources.device[name], resources.host[name], resources.stream
                )

    def close(self) -> None:
        self._release()


def _check(succeeded: bool, action: str) -> None:
    if not succeeded:
        raise EdgeHSIError(
            f"TensorRT could not {action}. Build the engine again with edgehsi build --force."
        )
