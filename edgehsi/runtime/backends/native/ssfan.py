"""The back end that runs SSFAN's recurrent block in C, between two parts of its graph."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import ScanWeights
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.runtime.backends.base import LINES, SHARED, SUMS, VALID, Backend, StepOutput
from edgehsi.runtime.backends.native import packing
from edgehsi.runtime.backends.native.library import KernelCaller, ScanStruct, span
from edgehsi.runtime.backends.onnx_runtime import open_session

# The C keeps no large tensors for the head, so a step can be longer than in ONNX Runtime.
STEP_PIXELS = 5120


class SsfanBackend(Backend):
    """The back end that runs SSFAN's recurrent block in C, and the rest in ONNX Runtime."""

    name = "native"

    def __init__(
        self,
        manifest: Manifest,
        weights: ScanWeights,
        graphs: Sequence[bytes],
        samples: int,
        block: int,
        probabilities: bool,
        caller: KernelCaller,
    ) -> None:
        manifest = dataclasses.replace(manifest, max_step_pixels=STEP_PIXELS)
        super().__init__(manifest, "fp32", samples, block, probabilities)
        self._caller = caller
        self._trunk = open_session(graphs[0], caller.threads)
        self._finish = open_session(graphs[1], 1)
        arrays = weights.order, weights.tokens, weights.vectors, packing.dense([weights.mixing])
        self._scan = ScanStruct(weights.width, weights.side, samples, *map(caller.lend, arrays))
        self._states: dict[str, np.ndarray] = {}
        self.reset()

    def _advance(self, values: np.ndarray, valid: np.ndarray) -> Sequence[np.ndarray]:
        """The trunk's output, and the novelty."""
        names = [SHARED, "novelty", *(state.output for state in self.manifest.states)]
        feeds = self._states | {LINES: values, VALID: valid}
        shared, novelty, *states = self._trunk.run(names, feeds)
        self._states = dict(zip(self._states, states, strict=True))
        return shared, novelty

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        (shared, novelty), caller = self._advance(values, valid), self._caller
        sums = np.empty((2, self._scan.width, len(values), self.samples), np.float32)
        rest = caller.threads, *span(shared), *span(sums)
        caller.each(
            lambda part: caller.library.scan_tokens(self._scan, len(values), part, *rest),
            range(caller.threads),
        )
        found = self._finish.run(list(StepOutput._fields[:3]), {SHARED: shared, SUMS: sums})
        outputs = dict(zip(StepOutput._fields, [*found, novelty], strict=True))
        return self.step_output(outputs, len(values))

    def lead_in(self, values: np.ndarray, valid: np.ndarray) -> None:
        self._advance(values, valid)

    def reset(self) -> None:
        self._states = {state.name: state.initial(self.samples) for state in self.manifest.states}

    def close(self) -> None:
        self._caller.close()
