"""`bench`: measure each back end, precision and block size, and recommend one for a camera.

Each setting is timed twice on a stand-in camera: stage by stage, and as the whole pipeline.
"""

import logging
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from edgehsi.bench import resources
from edgehsi.errors import EdgeHSIError, require_that
from edgehsi.formats.artefacts import engines
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.cubes.cube import MAX_SAMPLES, Layout, Metadata
from edgehsi.progress import tracked
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.nvidia import Gpu
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Refusal
from edgehsi.runtime.flight.monitor import Tally
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.sources.base import Arrivals, Source, just_arrived

log = logging.getLogger(__name__)

BLOCKS = (1, 4, 16, 32)  # from the lowest latency to the highest throughput
_HEADROOM = 0.25  # spare speed that a recommended setting leaves for the rest of the payload
_MIN_TIMED_STEPS = 3  # so that a slow model still gives a median
_LINES_HELD = 16  # the stand-in camera repeats only these, to add little to the peak memory
_PEAK_COUNTS = 30_000  # its values are scaled to this, which fits int16


@dataclass(frozen=True)
class Percentiles:
    """The spread of a latency, in milliseconds."""

    p50: float
    p95: float
    p99: float
    worst: float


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


@dataclass(frozen=True)
class BenchVerdict:
    """The setting that `bench` recommends, and whether it keeps up with the camera's line rate."""

    rate: float
    keeps_up: bool
    headroom: float
    backend: str
    precision: str
    block: int


@dataclass(frozen=True)
class BenchReport:
    """What `bench` reports: the machine, every measurement, and a verdict if a rate was given."""

    hardware: dict[str, str | int | None]
    versions: dict[str, str]
    samples: int
    results: tuple[Measurement, ...]
    verdict: BenchVerdict | None


class StandInCamera(Source):
    """A source for `bench`: repeats a bundle's stored lines as 16-bit counts, without pausing."""

    def __init__(self, bundle: Bundle, samples: int, seconds: float) -> None:
        values = bundle.stored_lines().values[:_LINES_HELD]
        peak = float(np.abs(values).max())
        counts = bundle.manifest.input.values == "stored" and 256 <= peak <= _PEAK_COUNTS
        scale = 1 if counts or not peak else _PEAK_COUNTS / peak
        repeated = values[..., np.arange(samples) % values.shape[2]]
        self._lines = np.ascontiguousarray(np.rint(repeated * scale), np.int16)
        self._seconds = seconds
        layout = Layout(samples, values.shape[1], self._lines.dtype)
        metadata = Metadata(bundle.manifest.input.wavelengths_nm, reflectance_scale=scale)
        super().__init__("the stand-in camera", layout, metadata, ())

    def lines(self, count: int) -> np.ndarray:
        """(count, samples, bands), newly copied as a camera's would be."""
        return self._lines[np.arange(count) % len(self._lines)].transpose(0, 2, 1)

    def read(self, most: int, stop: threading.Event) -> Arrivals:
        end = time.monotonic() + self._seconds
        yield just_arrived(self.lines(most))
        while time.monotonic() < end and not stop.is_set():
            yield just_arrived(self.lines(most))


def survey(
    bundle: Bundle, samples: int, blocks: Sequence[int], seconds: float, rate: float | None
) -> BenchReport:
    """Measure each back end, precision and block size, for about twice `seconds` each."""
    require_that(0 < samples <= MAX_SAMPLES, f"--samples must be from 1 to {MAX_SAMPLES}.")
    require_that(0 < seconds < 1e6, "--seconds must be above 0.")
    require_that(rate is None or 0 < rate < 1e9, "--rate must be above 0.")
    bundle.verify()
    choices = list(dict.fromkeys(_choices(bundle, samples, sorted(blocks))))
    results = []
    for choice in tracked(choices, "Measuring"):
        with open_backend(bundle, samples, choice)[0] as backend:
            results.append(measure(bundle, backend, seconds, rate))
    results.sort(key=lambda result: (result.backend, result.precision != "fp32", result.precision))
    verdict = _verdict(results, rate) if rate else None
    return BenchReport(machine.hardware(), machine.versions(), samples, tuple(results), verdict)


def _choices(bundle: Bundle, samples: int, blocks: Sequence[int]) -> Iterator[BackendChoice]:
    """Small blocks first: memory left over from a large block would count in their peak."""
    keys = []
    if engines.folder(bundle).is_dir():
        try:
            gpu = Gpu()
            keys = [each.key for each in engines.fresh_engines(bundle, gpu.identity, gpu.version)]
        except EdgeHSIError as error:
            log.warning("leaving out TensorRT: %s", error)
    if keys and all(key.samples != samples for key in keys):
        log.warning("leaving out TensorRT: its engines are for --samples %d.", keys[0].samples)
    limit = bundle.manifest.block_limit(samples)
    if bundle.manifest.kernel and library.builds():
        yield from (BackendChoice("native", "fp32", min(block, limit)) for block in blocks)
    for block, graph in product(blocks, bundle.manifest.graphs):
        if "onnxruntime" in graph.backends:
            yield BackendChoice("onnxruntime", graph.precision, min(block, limit))
    for block, key in product(blocks, keys):
        if key.samples == samples:
            yield BackendChoice("tensorrt", key.precision, min(block, key.block))


def _verdict(results: Sequence[Measurement], rate: float) -> BenchVerdict:
    """Choose the lowest latency among the settings with headroom, or else the fastest."""
    if fast_enough := [r for r in results if r.lines_per_second >= rate * (1 + _HEADROOM)]:
        best = min(fast_enough, key=lambda result: result.latency_ms.p99)
    else:
        best = max(results, key=lambda result: result.lines_per_second)
    keeps_up, headroom = best.lines_per_second >= rate, best.lines_per_second / rate - 1
    return BenchVerdict(rate, keeps_up, headroom, best.backend, best.precision, best.block)


def measure(
    bundle: Bundle, backend: Backend, seconds: float, camera_rate: float | None
) -> Measurement:
    """Time the stages, and then the pipeline. Without a rate, delays are at the one achieved."""
    manifest = bundle.manifest
    camera = StandInCamera(bundle, backend.samples, seconds)
    corrector = camera.corrector(Correction(), manifest.input)
    resources.reset_peak()
    with tempfile.TemporaryDirectory() as folder:

        def map_writer(name: str) -> closing[MapWriter]:
            return closing(MapWriter(MapPaths(Path(folder, name)), camera, manifest, None, False))

        with map_writer("stages") as sink:
            stages = _time_stages(camera, Core(corrector, backend, Refusal()), sink, seconds)
        tally, core = Tally(manifest.classes, backend.samples), Core(corrector, backend, Refusal())
        with map_writer("pipeline") as sink, resources.sampling() as readings:
            Pipeline(camera, core, (sink.write, tally.add), threading.Event()).run()
    rate, drawn = tally.totals().lines_per_second, resources.summarise(readings)
    compute = np.percentile(stages[:, :2].sum(axis=1), [50, 95, 99, 100])
    line_ms = 1000 / (camera_rate or rate)
    lookahead, block_delay = manifest.lookahead_lines * line_ms, (backend.block - 1) * line_ms
    per_line = (stages.mean(axis=0) / backend.block).tolist()
    return Measurement(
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
        resources.resident_mb(),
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

    warm_up, timed = (seconds / 4, 1), (seconds, _MIN_TIMED_STEPS)
    for duration, fewest in (warm_up, timed):
        end, steps = time.monotonic() + duration, list[np.ndarray]()
        while time.monotonic() < end or len(steps) < fewest:
            steps.append(step())
    backend.reset()
    return np.array(steps)
