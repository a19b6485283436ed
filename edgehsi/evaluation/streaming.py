"""Classifying some lines of a cube as a flight does, through the same core."""

import contextvars
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from edgehsi.formats.cubes.cube import Cube
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.classifier.core import Core, PreparedLines
from edgehsi.runtime.classifier.rows import Classified, Refusal, joined
from edgehsi.runtime.sources.recording import MappedReader

_KEEP_ALL = Refusal(max_novelty=math.inf)  # unknown ground is scored like any other
_PIXELS_AT_ONCE = 2**17  # enough to make the fixed costs of scoring them small


class MapRows(NamedTuple):
    """Consecutive rows of a map. Each array is (lines, samples), and 0 at a bad pixel."""

    rows: slice
    ids: np.ndarray
    confidence: np.ndarray
    novelty: np.ndarray


def streamed_rows(backend: Backend, scene: Scene, runs: Sequence[slice]) -> Iterator[MapRows]:
    """What a stream of the whole scene would give for each run of lines."""
    reader = MappedReader(scene.cube)
    with reader, ThreadPoolExecutor(1, "reader") as thread:
        for run in runs:
            core = Core(scene.corrector, backend, _KEEP_ALL)
            lines = _prepared_ahead(core, reader, thread, _batches(scene.cube, backend, run))
            start = run.start
            for found in _gathered(_classified(core, lines, run, scene.cube.lines)):
                stop = min(start + len(found), run.stop)
                maps = found.labels, found.confidence, found.novelty
                yield MapRows(slice(start, stop), *(each[: stop - start] for each in maps))
                start = stop
            backend.reset()


def _batches(cube: Cube, backend: Backend, run: slice) -> Iterator[tuple[int, int]]:
    """(start, stop) of the run's lines and their context. No batch spans two exposures."""
    reach = backend.manifest.lookahead_lines
    before = max(0, run.start - reach), run.start
    from_start = run.start, min(run.stop + reach, cube.lines)
    for part in (before, from_start):
        for first, end in cube.metadata.runs_of_one_capture(*part):
            for start in range(first, end, backend.batch):
                yield start, min(start + backend.batch, end)


def _prepared_ahead(
    core: Core, reader: MappedReader, thread: ThreadPoolExecutor, batches: Iterator[tuple[int, int]]
) -> Iterator[PreparedLines]:
    """Each batch, with its first line as its counter. The next is corrected while it is used."""

    def prepare() -> PreparedLines | None:
        if (batch := next(batches, None)) is None:
            return None
        start, stop = batch
        core.corrector.seek(start)
        lines = core.prepare(reader.read(start, stop), np.zeros(stop - start), start)
        reader.confirm()
        return lines

    context = contextvars.copy_context()  # which holds the caller's board of alarms
    coming = thread.submit(context.run, prepare)
    while lines := coming.result():
        coming = thread.submit(context.run, prepare)
        yield lines


def _classified(
    core: Core, batches: Iterator[PreparedLines], run: slice, cube_lines: int
) -> Iterator[Classified]:
    """The rows from the run's first line on. Near the cube's end, they may go beyond the run."""
    for lines in batches:
        assert lines.counter is not None
        if lines.counter < run.start:
            core.stepper.skip(len(lines.valid))
            core.stepper.feed(lines.values, lines.valid)
        else:
            yield from (rows() for rows in core.step(lines))
    if run.stop + core.backend.manifest.lookahead_lines > cube_lines:
        yield core.finish()()


def _gathered(parts: Iterator[Classified]) -> Iterator[Classified]:
    waiting: list[Classified] = []
    for part in filter(len, parts):
        if sum(each.labels.size for each in waiting) >= _PIXELS_AT_ONCE:
            yield joined(waiting)
            waiting = []
        waiting.append(part)
    yield joined(waiting)
