"""The CPU back end."""

import os
from typing import Any

import numpy as np
import onnxruntime as ort

from edgehsi.errors import InputError
from edgehsi.formats.bundle import REMEDY
from edgehsi.formats.manifest import Manifest
from edgehsi.runtime.backends.base import LINES, VALID, Backend, StepOutput

# Below this, sharing a step between threads costs more than it saves.
_MACS_WORTH_THREADS = 100_000


def default_threads(manifest: Manifest) -> int:
    """Every core for a heavy model. A light one leaves a core to the reader and the writer."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return cores if manifest.macs_per_pixel > _MACS_WORTH_THREADS else max(1, min(cores - 1, 4))


def open_session(graph: bytes, threads: int) -> Any:
    """An ONNX Runtime session on the CPU."""
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # failures reach the caller as exceptions
    # A memory plan for each block size would multiply the footprint.
    options.enable_mem_pattern = False
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    return ort.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class OnnxRuntimeBackend(Backend):
    """ONNX Runtime with bound buffers: inputs are read where they lie, and two states swap."""

    name = "onnxruntime"

    def __init__(
        self,
        manifest: Manifest,
        graph: bytes,
        samples: int,
        block: int,
        *,
        precision: str = "fp32",
        probabilities: bool = True,
        threads: int | None = None,
        source: object = "the step graph",
    ) -> None:
        super().__init__(manifest, precision, samples, block, probabilities)
        try:
            self._session = open_session(graph, threads or default_threads(manifest))
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise InputError(f"{source}: ONNX Runtime cannot load it ({error}). {REMEDY}") from None
        self._check_graph(source)
        tensors = self.tensors(self.block)
        self._outputs: list[np.ndarray] = [np.empty(*tensors[name]) for name in StepOutput._fields]
        self._states = [[s.initial(samples) for s in manifest.states] for _ in range(2)]
        self._bindings: dict[tuple[int, int], tuple[Any, StepOutput]] = {}
        self._turn = 0

    def _check_graph(self, source: object) -> None:
        """Buffers are bound by address, so the manifest must describe this very graph."""
        expected = {name: shape for name, (shape, _) in self.tensors(1).items()}
        for state in self.manifest.states:
            expected[state.name] = expected[state.output] = state.shape(1)
        found = {t.name: t.shape for t in self._session.get_inputs() + self._session.get_outputs()}
        margins = self._session.get_modelmeta().custom_metadata_map.get("margins")
        if (
            found.keys() != expected.keys()
            or margins != str([state.margin for state in self.manifest.states])
            or any(
                isinstance(size, int) and size != wanted
                for name, shape in found.items()
                for size, wanted in zip(shape, expected[name], strict=False)
            )
        ):
            raise InputError(f"{source}: damaged, the manifest does not describe it. {REMEDY}")

    def _bind(self, lines: int) -> tuple[Any, StepOutput]:
        binding = self._session.io_binding()
        output = StepOutput(*(buffer[:lines] for buffer in self._outputs))
        for name, buffer in output._asdict().items():
            binding.bind_output(name, *_address(buffer))
        now, following = self._states[self._turn], self._states[1 - self._turn]
        for state, past, new in zip(self.manifest.states, now, following, strict=True):
            binding.bind_input(state.name, *_address(past))
            binding.bind_output(state.output, *_address(new))
        if not self.wants_probabilities:
            output = output._replace(probabilities=output.probabilities[:0])
        return binding, output

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        key = (len(values), self._turn)
        if key not in self._bindings:
            self._bindings[key] = self._bind(len(values))
        binding, output = self._bindings[key]
        binding.bind_cpu_input(LINES, values)
        binding.bind_cpu_input(VALID, valid)
        self._session.run_with_iobinding(binding)
        self._turn = 1 - self._turn
        return output

    def state(self) -> dict[str, np.ndarray]:
        """A copy of the state that the next step will see, by input name."""
        pairs = zip(self.manifest.states, self._states[self._turn], strict=True)
        return {state.name: buffer.copy() for state, buffer in pairs}

    def reset(self) -> None:
        for state, buffer in zip(self.manifest.states, self._states[self._turn], strict=True):
            buffer[:] = state.initial(self.samples)

    def close(self) -> None:
        self._bindings.clear()
        self._session = None


def _address(buffer: np.ndarray) -> tuple[str, int, type, tuple[int, ...], int]:
    return "cpu", 0, buffer.dtype.type, buffer.shape, buffer.ctypes.data
