"""The self-test: does a back end reproduce the lines that export stored?"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from edgehsi.alarms.board import Board
from edgehsi.formats.artefacts.bundle import SelfTestLines
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.stepper import Stepper, joined_outputs, scene_output

_ROUNDING = 1e-3  # how far a confidence may be from the highest probability


def stored_lines_error(backend: Backend, stored: SelfTestLines) -> tuple[float, str]:
    """The worst error of any output, anywhere across the line, and the name of that output.

    The back end gives probabilities, and is at least as wide as the stored lines. Copies of them
    are laid side by side, too far apart to see each other, until every sample has been under one.
    """
    width = stored.valid.shape[1]
    errors = list[tuple[float, str]]()
    for starts in _layouts(backend.samples, width, backend.manifest.lookahead_lines):
        values, valid = backend.input_buffers(len(stored.valid))
        for start in starts:
            values[..., start : start + width] = stored.values
            valid[:, start : start + width] = stored.valid
        output = scene_output(backend, values, valid)
        errors.append(_worst_error(backend.manifest, output, stored, [0], starts))
    return max(errors)


def tolerance_for(backend: Backend, stored: SelfTestLines, margin: float) -> float:
    """What to allow a reduced precision wherever it flies: twice its error here, and a margin."""
    error, _ = stored_lines_error(backend, stored)
    return 2 * error + margin


def describe_error(error: float, output: str, allowed: float) -> str:
    return f"error {error:.1e} in its {output}, allowed {allowed:.1e}"


def step_length_error(backend: Backend, stored: SelfTestLines, length: int) -> tuple[float, str]:
    """Likewise, in steps of just so many lines, which come as a live flight's do.

    Copies of the stored lines also follow one another, until one step has had another's state.
    Each length takes one of the layouts across the line, in turn.
    """
    (lines, width) = stored.valid.shape
    reach = backend.manifest.lookahead_lines
    layouts = _layouts(backend.samples, width, reach)
    starts = layouts[length % len(layouts)]
    period = lines + reach
    firsts = range(0, 2 * length, period)
    values, valid = backend.input_buffers(period)
    for start in starts:
        values[:lines, :, start : start + width] = stored.values
        valid[:lines, start : start + width] = stored.valid
    steps = math.ceil(len(firsts) * period / length)
    with Board(silent=True).in_use():  # stored lines are no cause for alarm
        output = _flown(backend, values, valid, length, steps)
    return _worst_error(backend.manifest, output, stored, firsts, starts)


def _flown(
    backend: Backend, values: np.ndarray, valid: np.ndarray, length: int, steps: int
) -> StepOutput:
    """The output of so many steps over those lines, repeated.

    The second batch is a line short. From then on each step is made of lines that were held back
    and lines that have just come, in the back end's own buffers.
    """
    stepper = Stepper(backend, "constant")  # mirrored lines would change the steps' lengths
    outputs = list[StepOutput]()
    taken = 0
    stepper.may_hold = True
    for count in [length, length - 1, *[length] * (steps - 2), 1]:
        rows = np.arange(taken, taken + count) % len(values)
        if (batch := backend.correction_buffer(count)) is None:
            batch = backend.prepare(values[rows])
        else:
            batch[:] = values[rows]
        outputs += stepper.feed(batch, valid[rows])
        taken += count
    backend.reset()
    return joined_outputs(outputs)


def _worst_error(
    manifest: Manifest,
    output: StepOutput,
    stored: SelfTestLines,
    firsts: Sequence[int],
    starts: Sequence[int],
) -> tuple[float, str]:
    """Over the copies of the stored lines that begin at those lines and those samples."""
    (lines, width) = stored.valid.shape
    errors = list[tuple[float, str]]()
    for first, start in itertools.product(firsts, starts):
        copy = StepOutput(*(array[first:][:lines, ..., start : start + width] for array in output))
        for name, error in _errors(manifest, copy, stored):
            errors.append((float(np.nan_to_num(error, nan=1)), name))
    return max(errors)


def _layouts(samples: int, width: int, gap: int) -> list[list[int]]:
    """For each pass, the samples at which a copy starts."""
    starts = sorted({*range(0, samples - width, width), samples - width})
    passes: list[list[int]] = []
    for start in starts:
        if with_space := [each for each in passes if each[-1] + width + gap <= start]:
            with_space[0].append(start)
        else:
            passes.append([start])
    return passes


def _errors(
    manifest: Manifest, found: StepOutput, stored: SelfTestLines
) -> Iterator[tuple[str, float]]:
    """Means over the good pixels, as reduced precision moves a few of them far.

    Labels and confidence are held to the back end's own probabilities instead, at every pixel.
    """
    moved = np.abs(found.probabilities - stored.probabilities).max(axis=1)
    yield "probabilities", moved[stored.valid].mean()
    if stored.novelty is not None:
        moved = np.abs(found.novelty - stored.novelty) / (1 + stored.novelty)
        yield "novelty", moved[stored.valid].mean()
    is_label = np.arange(found.probabilities.shape[1])[:, None] == found.labels[:, None]
    of_label = (found.probabilities * is_label).sum(axis=1)
    best = of_label if manifest.own_labels else found.probabilities.max(axis=1)
    for name, claim in (("labels", of_label), ("confidence", found.confidence)):
        if not (np.abs(claim - best) <= _ROUNDING).all():
            yield name, 1.0
