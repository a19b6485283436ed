"""The CPU back end that runs any model."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.formats.artefacts.bundle import REMEDY
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import LINES, PROJECTED, VALID, Backend, StepOutput

# Below this many multiply-adds a pixel, using several threads costs more than it saves.
LIGHT_MACS = 100_000


def default_threads(manifest: Manifest) -> int:
    """One for a light model, whose halves run on two cores. A compiled graph has no halves."""
    return machine.cores() if manifest.sharing or manifest.macs_per_pixel > LIGHT_MACS else 1


def import_abort_reason() -> str | None:
    """Why importing ONNX Runtime would abort this process, if it is known that it would."""
    if "onnxruntime" in sys.modules or not (offline := machine.offline_arm_cores()):
        return None
    version = machine.versions().get("onnxruntime", "0.0")
    if not (1, 19) <= tuple(map(int, version.split(".")[:2])) <= (1, 23):
        return None
    wanted = "'onnxruntime==1.18.1' 'numpy<2' 'opencv-python-headless<4.12'"
    return (
        f"ONNX Runtime {version} aborts on a board with cores offline, and {offline} are. Run pip "
        f"install {wanted if sys.version_info < (3, 11) else '--upgrade onnxruntime'}, or choose a "
        "power mode that has every core online."
    )


def open_session(
    graph: bytes, threads: int, sizes: Mapping[str, int] | None = None, spinning: bool = True
) -> Any:
    """An ONNX Runtime session on the CPU. Fixing the free `sizes` lets it fuse and plan more.

    Without `spinning`, a thread that waits for work sleeps, and leaves its core to other threads.
    """
    if fault := import_abort_reason():
        raise EdgeHSIError(fault)
    import onnxruntime as ort  # here, so that a flight on the GPU never loads it

    options = ort.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # failures reach the caller as exceptions
    # A memory plan for each number of lines that a step meets would multiply the footprint.
    options.enable_mem_pattern = bool(sizes)
    for name, size in (sizes or {}).items():
        options.add_free_dimension_override_by_name(name, size)
    options.add_session_config_entry("session.force_spinning_stop", "1")
    options.add_session_config_entry("session.intra_op.allow_spinning", str(int(spinning)))
    options.add_session_config_entry("session.set_denormal_as_zero", "1")
    return ort.InferenceSession(graph, options, providers=["CPUExecutionProvider"])


class OnnxRuntimeBackend(Backend):
    """The back end that runs any model on the CPU in ONNX Runtime, without copying its buffers."""

    name = "onnxruntime"

    def __init__(
        self,
        manifest: Manifest,
        graph: bytes,
        samples: int,
        block: int,
        *,
        front: bytes | None = None,
        lead_in: bytes | None = None,
        precision: str = "fp32",
        probabilities: bool = True,
        threads: int | None = None,
        source: object = "the step graph",
    ) -> None:
        """If the graph is split in two, `front` is its projection and `graph` is the rest."""
        super().__init__(manifest, precision, samples, block, probabilities)
        sizes = {"samples": samples} | {s.width_name: samples + s.margin for s in manifest.states}
        fixed = sizes | {"block": 1} if self.block == 1 else None  # then every step is alike
        try:
            # A light graph's steps are so short that the reader needs the cores between nodes.
            spinning = manifest.macs_per_pixel > LIGHT_MACS or not manifest.sharing
            threads = threads or default_threads(manifest)
            self._session = open_session(graph, threads, fixed, spinning)
            self._front = front and open_session(front, 1)
            self._lead_in = lead_in and open_session(lead_in, 1)
        except EdgeHSIError:
            raise
        except ImportError as error:
            raise EdgeHSIError(
                f"ONNX Runtime does not load ({error}). Run edgehsi doctor."
            ) from None
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise InputError(f"{source}: ONNX Runtime cannot load it ({error}). {REMEDY}") from None
        self._input = PROJECTED if front else LINES
        self._check_graph(source)
        self._outputs: dict[str, np.ndarray] = {
            name: np.empty(*tensor)
            for name, tensor in self.tensors(self.block).items()
            if name in StepOutput._fields
        }
        self._states = [[s.initial(samples) for s in manifest.states] for _ in range(2)]
        self._bindings: dict[tuple[int, int], tuple[Any, StepOutput]] = {}
        self._turn = 0

    def _check_graph(self, source: object) -> None:
        """Buffers are bound by address, so the manifest must describe this very graph."""
        expected = {name: shape for name, (shape, _) in self.tensors(1).items()}
        for state in self.manifest.states:
            expected[state.name] = expected[state.output] = state.shape(self.samples)
        found = {t.name: t.shape for t in self._session.get_inputs() + self._session.get_outputs()}
        if self._front:
            found.pop(PROJECTED, None)
            found |= {tensor.name: tensor.shape for tensor in self._front.get_inputs()}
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
        for name, buffer in self._outputs.items():
            binding.bind_output(name, *_address(buffer[:lines]))
        now = self._states[self._turn]
        following = self._states[1 - self._turn]
        for state, past, new in zip(self.manifest.states, now, following, strict=True):
            binding.bind_input(state.name, *_address(past))
            binding.bind_output(state.output, *_address(new))
        return binding, self.step_output(self._outputs, lines)

    def correction_buffer(self, lines: int) -> np.ndarray | None:
        return None if self._front else super().correction_buffer(lines)

    def prepare(self, values: np.ndarray) -> np.ndarray:
        return self._front.run(None, {LINES: values})[0] if self._front else values

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        key = (len(values), self._turn)
        if key not in self._bindings:
            self._bindings[key] = self._bind(len(values))
        binding, output = self._bindings[key]
        binding.bind_cpu_input(self._input, values)
        binding.bind_cpu_input(VALID, valid)
        self._session.run_with_iobinding(binding)
        self._turn = 1 - self._turn
        return output

    def lead_in(self, values: np.ndarray, valid: np.ndarray) -> None:
        if not self._lead_in:
            return super().lead_in(values, valid)
        specs = self.manifest.states
        states = self._states[self._turn]
        feeds = {spec.name: state for spec, state in zip(specs, states, strict=True)}
        new = self._lead_in.run([s.output for s in specs], feeds | {LINES: values, VALID: valid})
        for state, following in zip(states, new, strict=True):
            state[:] = following

    def reset(self) -> None:
        for state, buffer in zip(self.manifest.states, self._states[self._turn], strict=True):
            buffer[:] = state.initial(self.samples)

    def close(self) -> None:
        self._bindings.clear()
        self._session = self._front = self._lead_in = None


def _address(buffer: np.ndarray) -> tuple[str, int, type, tuple[int, ...], int]:
    return "cpu", 0, buffer.dtype.type, buffer.shape, buffer.ctypes.data
