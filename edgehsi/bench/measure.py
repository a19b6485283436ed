"""One back end, precision and block size: its throughput, latency, memory and power."""

import tempfile
import threading
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.bench import memory, power
from edgehsi.bench.camera import StandInCamera
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Refusal
from edgehsi.runtime.flight.monitor import Tally
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sinks.paths import MapPaths

_FEWEST_STEPS = 3


@dataclass(frozen=True)
class Percentiles:
    p50: float
    p95: float
    p99: float
    worst: float


@dataclass(frozen=True)
class Result:
    """What one setting achieved.

    Attributes:
        lines_per_second: Through the whole overlapped pipeline, to a map on disk.
        compute_ms: From a block's last line to its labels: correction, transfers and the step.
        lookahead_ms: How long a line waits for the lines after it, at the camera's rate.
        block_delay_ms: How long a block's first line would wait for its last, at that rate.
        latency_ms: The three together: an upper bound, from a line's arrival to its labels.
        stage_ms: The time a line takes in each stage, when they run one after another. Preparing
            is the correction, and for a light model on the CPU the projection too.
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


def measure(bundle: Bundle, backend: Backend, seconds: float, camera_rate: float | None) -> Result:
    """Time the stages, and then the pipeline. Without a rate, delays are at the one achieved."""
    manifest = bundle.manifest
    camera = StandInCamera(bundle, backend.samples, seconds)
    corrector = camera.corrector(Correction(), manifest.input)
    memory.reset_peak()
    with tempfile.TemporaryDirectory() as folder:

        def recorder(name: str) -> closing[MapWriter]:
            return closing(MapWriter(MapPaths(Path(folder, name)), camera, manifest, None, False))

        with recorder("stages") as sink:
            stages = _time_stages(camera, Core(corrector, backend, Refusal()), sink, seconds)
        tally, core = Tally(manifest.classes, backend.samples), Core(corrector, backend, Refusal())
        with recorder("pipeline") as sink, power.sampling() as readings:
            Pipeline(camera, core, (sink.write, tally.add), threading.Event()).run()
    rate, drawn = tally.summary()["lines_per_second"], power.overall(readings)
    compute = np.percentile(stages[:, :2].sum(axis=1), [50, 95, 99, 100])
    line_ms = 1000 / (camera_rate or rate)
    lookahead, block_delay = manifest.lookahead_lines * line_ms, (backend.block - 1) * line_ms
    per_line = (stages.mean(axis=0) / backend.block).tolist()
    return Result(
        backend.name,
        backend.precision,
        backend.block,
        rate,
        rate * backend.samples,
        Percentiles(*compute.tolist()),
        lookahead,
        block_delay,
        Percentiles(*(compute + lookahead + block_delay).tolist()),
        dict(zip(("prepare", "infer", "write"), per_line, strict=True)),
        memory.resident_mb(),
        drawn.watts,
        drawn.watts and drawn.watts / rate,
        drawn.hottest_c,
    )


def _time_stages(camera: StandInCamera, core: Core, sink: MapWriter, seconds: float) -> np.ndarray:
    """(steps, 3) milliseconds to prepare, infer and write a block, after a warm-up."""
    backend = core.backend

    def step() -> np.ndarray:
        raw, marks = camera.lines(backend.block), [time.perf_counter()]
        prepared = core.prepare(raw, np.full(backend.block, time.monotonic()), None)
        marks.append(time.perf_counter())
        ready = next(core.step(prepared))()
        marks.append(time.perf_counter())
        if len(ready):
            sink.write(ready)
        return 1000 * np.diff([*marks, time.perf_counter()])

    warm_up, timed = (seconds / 4, 1), (seconds, _FEWEST_STEPS)
    for duration, fewest in (warm_up, timed):
        end, steps = time.monotonic() + duration, list[np.ndarray]()
        while time.monotonic() < end or len(steps) < fewest:
            steps.append(step())
    backend.reset()
    return np.array(steps)
