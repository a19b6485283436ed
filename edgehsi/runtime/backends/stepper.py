"""Turning a step graph's delayed output into rows that line up with its input."""

from collections.abc import Sequence

import numpy as np

from edgehsi.runtime.backends.base import Backend, StepOutput


class Stepper:
    """Feeds lines to a back end and undoes its delay, giving each line's output once, in order.

    A step's output lags its input by the look-ahead. So the first rows after a reset lie before
    the scene and are discarded, and the last are flushed out by lines marked as outside it.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._lookahead = self._to_skip = backend.manifest.lookahead_lines
        self._started = False

    def feed(self, values: np.ndarray, valid: np.ndarray) -> list[StepOutput]:
        """Take lines as the back end's `step` does, but any number; give what is ready."""
        outputs, most = [], self.backend.lines_per_call
        for start in range(0, len(values), most):
            rows = slice(start, start + most)
            self._started = True
            if (lines := len(values[rows])) <= self._to_skip:
                self._to_skip -= lines
                self.backend.lead_in(values[rows], valid[rows])
                continue
            output = self.backend.step(values[rows], valid[rows])
            outputs.append(StepOutput(*[part[self._to_skip :].copy() for part in output]))
            self._to_skip = 0
        return outputs

    def finish(self) -> list[StepOutput]:
        """Give the lines still held, and forget them: the next line starts a new scene."""
        if not self._started:
            return []
        block, outputs = self.backend.lines_per_call, []
        values, valid = self.backend.input_buffers(min(block, self._lookahead))
        values = self.backend.prepare(values) if len(values) else values
        for left in range(self._lookahead, 0, -block):
            outputs += self.feed(values[:left], valid[:left])
        self.backend.reset()
        self._to_skip, self._started = self._lookahead, False
        return outputs


def joined_outputs(outputs: Sequence[StepOutput]) -> StepOutput:
    if len(outputs) == 1:
        return outputs[0]
    return StepOutput(*(np.concatenate(parts) for parts in zip(*outputs, strict=True)))


def scene_output(backend: Backend, values: np.ndarray, valid: np.ndarray) -> StepOutput:
    """Stream a whole (lines, bands, samples) scene."""
    stepper = Stepper(backend)
    values, valid = (np.ascontiguousarray(array, np.float32) for array in (values, valid))
    return joined_outputs(stepper.feed(backend.prepare(values), valid) + stepper.finish())
