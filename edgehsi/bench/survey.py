"""`bench`: every available setting of a bundle, and whether any keeps up with a camera."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from edgehsi.bench.measure import Result, measure
from edgehsi.errors import EdgeHSIError, require_that
from edgehsi.files.records import to_plain
from edgehsi.formats.artefacts import engines
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.cubes.cube import MAX_SAMPLES
from edgehsi.progress import tracked
from edgehsi.runtime import machine
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.nvidia import Gpu

log = logging.getLogger(__name__)

BLOCKS = (1, 4, 16, 32)
_COMFORTABLE_HEADROOM = 0.25


@dataclass(frozen=True)
class Survey:
    """The results for lines of one width. `rate` is the camera's, in lines a second."""

    samples: int
    rate: float | None
    results: tuple[Result, ...]

    def advised(self, rate: float) -> Result:
        """The least latency among the settings with room to spare; failing that, the fastest."""
        roomy = [
            r for r in self.results if r.lines_per_second >= rate * (1 + _COMFORTABLE_HEADROOM)
        ]
        if roomy:
            return min(roomy, key=lambda result: result.latency_ms.p99)
        return max(self.results, key=lambda result: result.lines_per_second)

    def summary(self) -> dict[str, Any]:
        verdict = None
        if self.rate:
            best = self.advised(self.rate)
            verdict = {
                "rate": self.rate,
                "keeps_up": best.lines_per_second >= self.rate,
                "headroom": best.lines_per_second / self.rate - 1,
            } | {key: getattr(best, key) for key in ("backend", "precision", "block")}
        return {
            "hardware": machine.hardware(),
            "versions": machine.versions(),
            "samples": self.samples,
            "results": to_plain(self.results),
            "verdict": verdict,
        }


def survey(
    bundle: Bundle, samples: int, blocks: Sequence[int], seconds: float, rate: float | None
) -> Survey:
    """Measure each back end, precision and block size, for about twice `seconds` each."""
    require_that(0 < samples <= MAX_SAMPLES, f"--samples must be from 1 to {MAX_SAMPLES}.")
    require_that(
        0 < seconds < 1e6 and (rate is None or 0 < rate < 1e9),
        "--seconds and --rate must be above 0.",
    )
    bundle.verify()
    results = []
    for choice in tracked(
        list(dict.fromkeys(_choices(bundle, samples, sorted(blocks)))), "Measuring"
    ):
        with open_backend(bundle, samples, choice)[0] as backend:
            results.append(measure(bundle, backend, seconds, rate))
    results.sort(key=lambda result: (result.backend, result.precision != "fp32", result.precision))
    return Survey(samples, rate, tuple(results))


def _choices(bundle: Bundle, samples: int, blocks: Sequence[int]) -> Iterator[BackendChoice]:
    """Small blocks first: what a large one leaves with the allocator would count as theirs."""
    keys = []
    if engines.folder(bundle).is_dir():
        try:
            gpu = Gpu()
            keys = [
                record.key for record in engines.fresh_engines(bundle, gpu.identity, gpu.version)
            ]
        except EdgeHSIError as error:
            log.warning("leaving out TensorRT: %s", error)
    if keys and all(key.samples != samples for key in keys):
        log.warning("leaving out TensorRT: its engines are for --samples %d.", keys[0].samples)
    if bundle.manifest.kernel and library.builds():
        limit = bundle.manifest.block_limit(samples)
        yield from (BackendChoice("native", "fp32", min(block, limit)) for block in blocks)
    for block in blocks:
        for graph in bundle.manifest.graphs:
            if "onnxruntime" in graph.backends:
                yield BackendChoice(
                    "onnxruntime", graph.precision, min(block, bundle.manifest.block_limit(samples))
                )
    for block in blocks:
        for key in keys:
            if key.samples == samples:
                yield BackendChoice("tensorrt", key.precision, min(block, key.block))
