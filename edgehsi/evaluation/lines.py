"""Streaming only some lines of a cube, for a bundle that is too slow to classify it all."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from edgehsi.formats.cubes.cube import Cube
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.stepper import Stepper, joined_outputs

_PLACES = 16  # along the flight, among which the lines are shared out
_FEWEST_LINES = 3  # the first, the last, and one that has neither end in its patches


class StreamedLines(NamedTuple):
    """A bundle's output for some consecutive lines, and their (lines, samples) good pixels."""

    rows: slice
    output: StepOutput
    valid: np.ndarray


def spread_lines(cube: Cube, pixels: float) -> list[slice]:
    """Runs of lines from the first to the last that hold about so many pixels, or all there are."""
    lines = max(_FEWEST_LINES, int(min(pixels, cube.lines * cube.samples) // cube.samples))
    strips = [slice(*strip) for strip in cube.strips()]
    if lines >= cube.lines:
        return strips
    height = min(max(1, lines // _PLACES), strips[0].stop)
    starts = np.linspace(0, cube.lines - height, lines // height).astype(int).tolist()
    return [slice(start, start + height) for start in starts]


def stream_lines(backend: Backend, scene: Scene, runs: Iterable[slice]) -> Iterator[StreamedLines]:
    """What a stream of the whole scene would give for each run of lines."""
    reach = backend.manifest.lookahead_lines
    for rows in runs:
        values, valid, inner = scene.read_around(rows.start, rows.stop, reach)
        stepper = Stepper(backend)
        stepper.skip(inner.start)
        outputs = stepper.feed(backend.prepare(values), valid.astype(np.float32))
        if rows.stop + reach > scene.cube.lines:
            outputs += stepper.finish()
        backend.reset()
        parts = (part[: rows.stop - rows.start] for part in joined_outputs(outputs))
        yield StreamedLines(rows, StepOutput(*parts), valid[inner])
