"""The back end that runs linenet in the fused kernel."""

import functools
from itertools import pairwise

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import LineNetWeights
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.base import GRAPH_OUTPUTS, Backend, StepOutput
from edgehsi.runtime.backends.native import library, packing
from edgehsi.runtime.backends.native.arithmetic import ARITHMETIC
from edgehsi.runtime.backends.native.library import BackStruct, Buffer, KernelCaller, span
from edgehsi.runtime.backends.native.linenet_front import LineNetFront

_STRIP_STEP = 16  # samples in the widest vector
_NARROWEST_STRIP = 64  # in a narrower one, the overlap would be most of the work
_WIDEST_STRIP = 800  # samples; a wider strip's state would not fit a core's cache
_FEWEST_LINES = 8  # fewer would not repay fetching that state


class LineNetBackend(Backend):
    """The back end that runs linenet in C. The kernel's front projects, and its back classifies.

    `prepare` and `from_counts` run the front, and `step` the back. A flight has a thread for each.
    The back takes the swath in strips, which overlap by the look-ahead. With more `threads`, it
    shares those out, and the front shares out the lines.
    """

    name = "native"

    def __init__(
        self,
        manifest: Manifest,
        weights: LineNetWeights,
        samples: int,
        block: int,
        probabilities: bool,
        caller: KernelCaller,
        precision: str = "fp32",
    ) -> None:
        """The `caller`'s library must be a build for that `precision`."""
        super().__init__(manifest, precision, samples, block, probabilities)
        self.batch = max(self.batch, min(_FEWEST_LINES, manifest.block_limit(samples)))
        self.lines_per_call = self.batch
        self._weights = weights
        tensors = self.tensors(self.batch)
        self._outputs: dict[str, np.ndarray] = {
            name: np.zeros(*tensors[name]) for name in GRAPH_OUTPUTS
        }
        self._output = functools.cache(functools.partial(self.step_output, self._outputs))
        self._load(caller, precision)

    def _load(self, caller: KernelCaller, precision: str) -> None:
        """Pack the weights for a build, and start from an empty state."""
        weights = self._weights
        samples = self.samples
        arithmetic = ARITHMETIC[precision]
        self.precision = precision
        self._caller = caller
        self._library = caller.library
        self._front = LineNetFront(weights, self.manifest.input, samples, caller, arithmetic)
        self._classifier = [*map(caller.lend, packing.classifier(weights, arithmetic))]
        self._states: list[np.ndarray] = []
        strips = caller.threads * -(-samples // (caller.threads * _WIDEST_STRIP))
        strips = max(1, min(strips, samples // _NARROWEST_STRIP))
        edges = [samples * n // strips // _STRIP_STEP * _STRIP_STEP for n in range(strips)]
        self._strips = [self._strip(weights, *ends) for ends in pairwise([*edges, samples])]

    def _strip(self, weights: LineNetWeights, first: int, last: int) -> BackStruct:
        overlap = -(-weights.reach // _STRIP_STEP) * _STRIP_STEP
        left, right = max(0, first - overlap), min(self.samples, last + overlap)
        back = BackStruct(self.samples, left, first, last, right)
        back.smoothings = len(weights.dilations)
        back.layers = len(weights.layers)
        back.dilations[: back.smoothings] = weights.dilations
        back.widths[: back.layers] = [layer.shape[1] for layer in weights.layers]
        back.vote_radius = weights.vote_radius
        back.inverse_temperature = 1 / weights.temperature
        back.contrasts = self._caller.lend(weights.contrasts)
        back.gaussians, back.perceptron, back.scales, back.feature_scales = self._classifier
        for name, output in zip(GRAPH_OUTPUTS, self._output(self.batch), strict=False):
            setattr(back, name, Buffer(*span(output)))
        self._states.append(packing.aligned(library.fitted(self._library.state_floats(back))))
        back.state = Buffer(*span(self._states[-1]))
        return back

    def from_counts(
        self, corrector: Corrector, raw: np.ndarray, valid: np.ndarray
    ) -> np.ndarray | None:
        return self._front.from_counts(corrector, raw, valid)

    def correction_buffer(self, lines: int) -> None:
        return None

    def prepare(self, values: np.ndarray) -> np.ndarray:
        return self._front.from_values(values)

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        arguments = len(values), *span(values), *span(valid)
        self._caller.each(lambda strip: self._library.step(strip, *arguments), self._strips)
        return self._output(len(values))

    def reset(self) -> None:
        for state in self._states:
            state[:] = 0

    def close(self) -> None:
        self._caller.close()
