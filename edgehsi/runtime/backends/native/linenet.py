"""The back end that runs linenet in the fused kernel."""

import functools
from itertools import pairwise

import numpy as np

from edgehsi.formats.artefacts.kernel_weights import FEATURES, LineNetWeights
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.radiometry.bad_pixels import LineStatistics
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.references import References
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.native import library, packing
from edgehsi.runtime.backends.native.library import (
    BackStruct,
    Buffer,
    FrontStruct,
    KernelCaller,
    span,
)

_TYPES = {np.dtype(name): code for code, name in enumerate(("f4", "u2", "i2", "u1"))}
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
    ) -> None:
        super().__init__(manifest, "fp32", samples, block, probabilities)
        self.batch = max(self.batch, min(_FEWEST_LINES, manifest.block_limit(samples)))
        self.lines_per_call = self.batch
        self._caller, self._library = caller, caller.library
        spec = manifest.input
        self._used = np.delete(np.arange(spec.bands, dtype=np.int32), list(spec.ignored_bands))
        self._weights = weights
        self._plain = self._front(None)
        self._referenced: tuple[Corrector, FrontStruct] | None = None
        tensors = self.tensors(self.batch)
        self._outputs: dict[str, np.ndarray] = {
            name: np.zeros(*tensors[name]) for name in StepOutput._fields
        }
        self._output = functools.cache(functools.partial(self.step_output, self._outputs))
        self._states: list[np.ndarray] = []
        strips = caller.threads * -(-samples // (caller.threads * _WIDEST_STRIP))
        strips = max(1, min(strips, samples // _NARROWEST_STRIP))
        edges = [samples * n // strips // _STRIP_STEP * _STRIP_STEP for n in range(strips)]
        self._strips = [self._strip(weights, *ends) for ends in pairwise([*edges, samples])]

    def _front(self, references: References | None) -> FrontStruct:
        weights, used, lanes = self._weights, self._used, self._library.lanes()
        arrays = used, *packing.front(weights, used, self.samples, lanes, references)
        sizes = self.manifest.input.bands, len(used), self.samples
        return FrontStruct(*sizes, weights.brightness, *map(self._caller.lend, arrays))

    def _strip(self, weights: LineNetWeights, first: int, last: int) -> BackStruct:
        overlap = -(-weights.reach // _STRIP_STEP) * _STRIP_STEP
        left, right = max(0, first - overlap), min(self.samples, last + overlap)
        back = BackStruct(self.samples, left, first, last, right)
        back.smoothings, back.layers = len(weights.dilations), len(weights.layers)
        back.dilations[: back.smoothings] = weights.dilations
        back.widths[: back.layers] = [layer.shape[1] for layer in weights.layers]
        back.vote_radius, back.inverse_temperature = weights.vote_radius, 1 / weights.temperature
        back.contrasts = self._caller.lend(weights.contrasts)
        back.gaussians = self._caller.lend(packing.gaussians(weights))
        back.perceptron = self._caller.lend(packing.dense(weights.layers))
        for name, output in zip(StepOutput._fields, self._output(self.batch), strict=True):
            setattr(back, name, Buffer(*span(output)))
        self._states.append(packing.aligned(library.fitted(self._library.state_floats(back))))
        back.state = Buffer(*span(self._states[-1]))
        return back

    def _project(self, front: FrontStruct, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's features, highest and lowest value; and each line's statistics."""
        if lines.shape[1:] != (front.bands, front.samples):
            library.fitted(library.SIZE_MISMATCH)
        out = np.empty((len(lines), FEATURES + 2, self.samples), np.float32)
        statistics, kind = (
            np.empty((len(lines), len(LineStatistics._fields)), np.float32),
            _TYPES[lines.dtype],
        )

        def work(rows: slice) -> int:
            spans = *span(lines[rows]), *span(out[rows]), *span(statistics[rows])
            return self._library.project(front, len(lines[rows]), kind, *spans)

        share = max(1, -(-len(lines) // self._caller.threads))
        self._caller.each(work, [slice(n, n + share) for n in range(0, len(lines), share)])
        return out, statistics

    def from_counts(
        self, corrector: Corrector, raw: np.ndarray, valid: np.ndarray
    ) -> np.ndarray | None:
        if raw.dtype not in _TYPES or not corrector.is_simple:
            return None
        if not self._referenced or self._referenced[0] is not corrector:
            self._referenced = corrector, self._front(corrector.references)
        lines = np.ascontiguousarray(raw.transpose(0, 2, 1))
        out, statistics = self._project(self._referenced[1], lines)
        for n in corrector.mask(
            lines, map(LineStatistics._make, statistics.tolist()), out[:, -2:], valid
        ):
            values = np.empty(lines[n : n + 1].shape, np.float32)
            corrector.apply(raw[n : n + 1], values, valid[n : n + 1])
            out[n] = self.prepare(values)
        corrector.examine(lines, valid)
        return out

    def correction_buffer(self, lines: int) -> None:
        return None

    def prepare(self, values: np.ndarray) -> np.ndarray:
        return self._project(self._plain, values)[0]

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        arguments = len(values), *span(values), *span(valid)
        self._caller.each(lambda strip: self._library.step(strip, *arguments), self._strips)
        return self._output(len(values))

    def reset(self) -> None:
        for state in self._states:
            state[:] = 0

    def close(self) -> None:
        self._caller.close()
