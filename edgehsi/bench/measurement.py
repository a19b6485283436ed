"""Timing one back end on a stand-in camera: stage by stage, flat out, and paced as in a flight."""

import math
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.bench import resources
from edgehsi.bench.camera import PacedSource, StandInCamera, UnpacedSource
from edgehsi.bench.flight import Onlooker, fly_stand_in
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import LOST, Classified, Refusal
from edgehsi.runtime.flight.tally import Totals
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import USUAL_RATE
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sources.base import Source

_MIN_TIMED_STEPS = 3  # so that a slow model still gives a median


@dataclass(frozen=True)
class Percentiles:
    """The spread of a latency, in milliseconds."""

    p50: float
    p95: float
    p99: float
    worst: float


@dataclass(frozen=True)
class LiveRun:
    """What a stream did when its lines came one by one at a camera's rate.

    Attributes:
        latency_ms: From a line's arrival to its written row. None if every line was dropped.
        cpu_share: How many cores it kept busy, with the stand-in camera's own thread.
        shape_change_share: Of a GPU's steps, those of another length than the one before.
    """

    rate: float
    lines_dropped: int
    latency_ms: Percentiles | None
    cpu_share: float
    shape_change_share: float | None
    watts: float | None
    temperature_c: float | None


@dataclass(frozen=True)
class Measurement:
    """The speed, memory and power of one back end at one precision and block size.

    Attributes:
        lines_per_second: Through the whole overlapped pipeline, to a map on disk.
        compute_ms: From a block's last line to its labels: correction, transfers and the step.
        lookahead_ms: How long a line waits for the lines after it, at the camera's rate.
        block_delay_ms: How long a block's first line would wait for its last, at that rate.
        latency_ms: The three together: an upper bound, from a line's arrival to its labels.
        stage_ms: The time a line takes in each stage, when they run one after another. Preparing
            is the correction, and for a light model on the CPU the projection too.
        live: The paced stream. None if this setting is too slow for the camera's rate.
    """

    backend: str
    precision: str
    block: int
    lines_per_second: float
    pixels_per_second: float
    compute_ms: Percentiles
    lookahead_ms: float
    block_delay_ms: float
    latency_ms: Percentiles
    stage_ms: dict[str, float]
    peak_memory_mb: float | None
    watts: float | None
    joules_per_line: float | None
    temperature_c: float | None
    live: LiveRun | None

    @property
    def keeps_up(self) -> bool:
        return self.live is not None and not self.live.lines_dropped


def measure(
    camera: StandInCamera, backend: Backend, seconds: float, flight: FlightProfile
) -> Measurement:
    """Time a back end three ways. Without the flight's rate, delays are at the one achieved."""
    resources.reset_peak()
    source = UnpacedSource(camera, seconds)
    with _map_writer(source, backend) as sink:
        stages = _time_stages(camera, Core(camera.corrector, backend, Refusal()), sink, seconds)
    totals, drawn = _stream(source, Core(camera.corrector, backend, Refusal()))
    rate = totals.lines_per_second
    peak_mb = resources.resident_mb()
    compute = stages[:, :2].sum(axis=1)
    line_ms = 1000 / (flight.rate or rate)
    lookahead = backend.manifest.lookahead_lines * line_ms
    block_delay = (backend.block - 1) * line_ms
    per_line = (stages.mean(axis=0) / backend.block).tolist()
    live_rate = flight.rate or USUAL_RATE
    live = _time_live(camera, backend, seconds, live_rate, flight) if rate >= live_rate else None
    return Measurement(
        backend=backend.name,
        precision=backend.precision,
        block=backend.block,
        lines_per_second=rate,
        pixels_per_second=rate * backend.samples,
        compute_ms=_percentiles(compute),
        lookahead_ms=lookahead,
        block_delay_ms=block_delay,
        latency_ms=_percentiles(compute + lookahead + block_delay),
        stage_ms=dict(zip(("prepare", "infer", "write"), per_line, strict=True)),
        peak_memory_mb=peak_mb,
        watts=drawn.watts,
        joules_per_line=None if drawn.watts is None else drawn.watts / rate,
        temperature_c=drawn.hottest_c,
        live=live,
    )


def _percentiles(milliseconds: np.ndarray) -> Percentiles:
    return Percentiles(*np.percentile(milliseconds, [50, 95, 99, 100]).tolist())


@contextmanager
def _map_writer(source: Source, backend: Backend) -> Iterator[MapWriter]:
    with tempfile.TemporaryDirectory() as folder:
        paths = MapPaths(Path(folder, "map"))
        with closing(MapWriter(paths, source, backend.manifest, None, False)) as writer:
            yield writer


def _stream(
    source: Source, core: Core, *onlookers: Onlooker
) -> tuple[Totals, resources.PowerReading]:
    with resources.sampling() as readings:
        totals = fly_stand_in(source, core, *onlookers)
    return totals, resources.summarise(readings)


def _time_live(
    camera: StandInCamera, backend: Backend, seconds: float, rate: float, flight: FlightProfile
) -> LiveRun:
    paced = math.ceil(rate * seconds)
    latencies = list[float]()
    source = PacedSource(camera, rate, paced, backend.manifest.lookahead_lines, flight)
    core = Core(camera.corrector, backend, Refusal())

    def note_latency(rows: Classified) -> None:
        """The last rows are left out, since the end of the run spares them the look-ahead."""
        counted = (rows.flags & int(LOST) == 0) & (rows.first_line + np.arange(len(rows)) < paced)
        latencies.extend(1000 * (time.monotonic() - rows.timestamps[counted]))

    changes_before = backend.shape_changes
    cpu_before = time.process_time()
    totals, drawn = _stream(source, core, note_latency)
    cpu_seconds = time.process_time() - cpu_before
    changes = (backend.shape_changes - changes_before) / max(1, core.stepper.steps)
    return LiveRun(
        rate,
        totals.lines_dropped,
        _percentiles(np.array(latencies)) if latencies else None,
        cpu_seconds / totals.lines_in * rate,
        changes if backend.wants_steady_steps else None,
        drawn.watts,
        drawn.hottest_c,
    )


def _time_stages(camera: StandInCamera, core: Core, sink: MapWriter, seconds: float) -> np.ndarray:
    """(steps, 3) milliseconds to prepare, infer and write a block, after a warm-up."""
    block = core.backend.block

    def time_step() -> np.ndarray:
        raw = camera.lines(block)
        began = time.perf_counter()
        prepared = core.prepare(raw, np.full(block, time.monotonic()), None)
        prepared_at = time.perf_counter()
        make_rows = next(core.step(prepared))
        rows = make_rows()
        inferred_at = time.perf_counter()
        if len(rows):
            sink.write(rows)
        return 1000 * np.diff([began, prepared_at, inferred_at, time.perf_counter()])

    def time_steps(duration: float, fewest: int) -> np.ndarray:
        end = time.monotonic() + duration
        steps: list[np.ndarray] = []
        while time.monotonic() < end or len(steps) < fewest:
            steps.append(time_step())
        return np.array(steps)

    time_steps(seconds / 4, fewest=1)  # the warm-up
    timed = time_steps(seconds, _MIN_TIMED_STEPS)
    core.backend.reset()
    return timed
