"""Turning a step graph's delayed output into rows that line up with its input."""

from collections.abc import Sequence

import numpy as np

from edgehsi.formats.artefacts.manifest import Pad
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.track_padding import TrackPadding

_MEAN_OVER_FEEDS = 10  # a fifth of a second of a live source, which evens out its jitter
# A steady step keeps its length while the mean arrival stays between these multiples of it.
_SHORTEN_BELOW = 0.6
_LENGTHEN_ABOVE = 1.25


class SteadyLength:
    """Chooses a step's length near the number of lines that arrive together, and seldom changes."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._lines = 0
        self._mean = 0.0

    def after(self, arrived: int) -> int:
        arrived = min(arrived, self._most)
        self._mean += (arrived - self._mean) / _MEAN_OVER_FEEDS if self._lines else arrived
        near = _SHORTEN_BELOW * self._lines <= self._mean <= _LENGTHEN_ABOVE * self._lines
        if not near or round(self._mean) == self._most:
            self._lines = round(self._mean)
        return self._lines


class Stepper:
    """Feeds lines to a back end and undoes its delay, giving each line's output once, in order.

    A step's output lags its input by the look-ahead. So the first rows after a reset lie before
    the scene and are discarded, and the last are flushed out by lines marked as outside it, or
    by the scene's own lines for a model that mirrors its border.

    Attributes:
        may_hold: Let a back end that wants steady steps keep the lines that do not fill one. They
            wait for the next `feed`, and one with no lines runs them.
        held: How many lines the back end is keeping for its next step.
        steps: How many steps it has run.
    """

    def __init__(self, backend: Backend, pad: Pad | None = None) -> None:
        """`pad` is what lies before and after the scene, if not what the manifest says."""
        self.backend = backend
        self.may_hold = False
        self.held = self.steps = 0
        self._lookahead = lookahead = backend.manifest.lookahead_lines
        pad = pad or backend.manifest.pad
        self._padding = TrackPadding(pad, lookahead) if lookahead and pad != "constant" else None
        self._lead_in = self._to_skip = 2 * lookahead if self._padding else lookahead
        self._steady = SteadyLength(backend.lines_per_call)
        self._started = self._after_gap = False

    def feed(self, values: np.ndarray, valid: np.ndarray) -> list[StepOutput]:
        """Take lines as the back end's `step` does, but any number; give what is ready."""
        if not len(values):
            return self._step_held()
        self._started = True
        if self._padding:
            values, valid = self._padding.push(values, valid)
        return self._feed(values, valid) if len(values) else []

    def skip(self, lines: int) -> None:
        """Give no rows for the next lines, which are only context, and spare their head."""
        self._to_skip += lines

    def _feed(self, values: np.ndarray, valid: np.ndarray) -> list[StepOutput]:
        steady = self.may_hold and self.backend.wants_steady_steps
        length = self._steady.after(len(values)) if steady else self.backend.lines_per_call
        outputs = self._step_held() if self.held >= length else []
        while len(values):
            room = length - self.held
            if steady and len(values) < room:
                self.backend.hold(values, valid)
                self.held += len(values)
            else:
                outputs += self._step(values[:room], valid[:room])
            values = values[room:]
            valid = valid[room:]
        return outputs

    def _step_held(self) -> list[StepOutput]:
        return self._step(*self.backend.input_buffers(0)) if self.held else []

    def _step(self, values: np.ndarray, valid: np.ndarray) -> list[StepOutput]:
        lines = self.held + len(values)
        self.held = 0
        self.steps += 1
        if lines <= self._to_skip:
            self._to_skip -= lines
            self.backend.lead_in(values, valid)
            return []
        skip = self._to_skip
        self._to_skip = 0
        return [StepOutput(*[part[skip:].copy() for part in self.backend.step(values, valid)])]

    def finish(self, at_gap: bool = False) -> list[StepOutput]:
        """Give every row that is still due, and forget the past: the next line starts a scene."""
        if not self._started:
            if self._after_gap and not at_gap:
                self._reset(at_gap)
            return []
        outputs = self._feed(*self._padding.finish()) if self._padding else self._feed_outside()
        outputs += self._step_held()
        self._reset(at_gap)
        self._to_skip = self._lead_in
        self._started = False
        return outputs

    def _reset(self, at_gap: bool) -> None:
        self._after_gap = at_gap
        if at_gap:
            self.backend.reset_at_gap()
        else:
            self.backend.reset()

    def _feed_outside(self) -> list[StepOutput]:
        block = self.backend.lines_per_call
        outputs = []
        values, valid = self.backend.input_buffers(min(block, self._lookahead))
        values = self.backend.prepare(values) if len(values) else values
        for left in range(self._lookahead, 0, -block):
            outputs += self._feed(values[:left], valid[:left])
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
