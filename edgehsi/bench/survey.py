"""`bench`: measure each back end, precision and block size, and recommend one for a camera."""

import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from edgehsi.bench.camera import plain_camera
from edgehsi.bench.measurement import Measurement, measure
from edgehsi.errors import EdgeHSIError, require_that
from edgehsi.files.records import check_above_zero
from edgehsi.formats.artefacts import engines
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.speeds import HEADROOM
from edgehsi.formats.cubes.cube import MAX_SAMPLES
from edgehsi.progress import tracked
from edgehsi.runtime import machine
from edgehsi.runtime.backends.choice import BackendChoice, offered_choices, open_backend
from edgehsi.runtime.backends.nvidia import Gpu
from edgehsi.runtime.profile import FlightProfile

log = logging.getLogger(__name__)

BLOCKS = (1, 4, 16, 32)  # from the lowest latency to the highest throughput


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


def check_timing(seconds: float, rate: float | None) -> None:
    check_above_zero("--seconds", seconds, 1e6)
    check_above_zero("--rate", rate, 1e9)


def survey(
    bundle: Bundle, samples: int, blocks: Sequence[int], seconds: float, rate: float | None
) -> BenchReport:
    """Measure each back end, precision and block size, for about three times `seconds` each."""
    require_that(0 < samples <= MAX_SAMPLES, f"--samples must be from 1 to {MAX_SAMPLES}.")
    check_timing(seconds, rate)
    bundle.verify()
    camera = plain_camera(bundle, samples)
    results = []
    for choice in tracked(_choices(bundle, samples, blocks), "Measuring"):
        with open_backend(bundle, samples, choice)[0] as backend:
            flight = FlightProfile(rate=rate, block=choice.block)
            results.append(measure(camera, backend, seconds, flight))
    results.sort(key=lambda result: (result.backend, result.precision != "fp32", result.precision))
    verdict = _verdict(results, rate) if rate else None
    return BenchReport(machine.hardware(), machine.versions(), samples, tuple(results), verdict)


def _choices(bundle: Bundle, samples: int, blocks: Sequence[int]) -> list[BackendChoice]:
    """Small blocks first: memory left over from a large block would count in their peak."""
    gpu = None
    if engines.folder(bundle).is_dir():
        try:
            gpu = Gpu()
        except EdgeHSIError as error:
            log.warning("leaving out TensorRT: %s", error)
    offered = offered_choices(bundle, samples, gpu)
    fresh = engines.fresh_engines(bundle, gpu.identity, gpu.version) if gpu else []
    if fresh and all(each.backend != "tensorrt" for each in offered):
        log.warning("leaving out TensorRT: its engines are for --samples %d.", fresh[0].key.samples)
    choices = []
    for backend in dict.fromkeys(each.backend for each in offered):
        its_own = [each for each in offered if each.backend == backend]
        for block, each in itertools.product(sorted(blocks), its_own):
            choices.append(replace(each, block=min(block, each.block or block)))
    return list(dict.fromkeys(choices))


def _verdict(results: Sequence[Measurement], rate: float) -> BenchVerdict:
    """Choose the lowest latency among the settings with headroom, or else the fastest."""
    kept_up = [result for result in results if result.keeps_up]
    fast_enough = [each for each in kept_up if each.lines_per_second >= rate * (1 + HEADROOM)]
    if fast_enough:
        best = min(fast_enough, key=lambda result: result.latency_ms.p99)
    else:
        best = max(kept_up or results, key=lambda result: result.lines_per_second)
    headroom = best.lines_per_second / rate - 1
    return BenchVerdict(rate, best.keeps_up, headroom, best.backend, best.precision, best.block)
