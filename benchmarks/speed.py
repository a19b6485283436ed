"""The tables in docs/performance.md: everything on 640 by 270 uint16 BIL, in one run.

Run nothing else meanwhile. Each figure is the median of rounds that take turns, so that a slow
spell of the machine falls on all alike.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import contenders
import numpy as np
from camera import BANDS, SAMPLES, Camera, peak_megabytes
from study import print_table

from edgehsi.runtime import machine

FLIGHT_LINES = 4000
# Enough lines of each to dwarf the start and the flush, in a few seconds.
STREAMED_LINES = {
    "ssarin-line": 800,
    "ssfan": 400,
    "dessa": 400,
    "acas2f2n": 10,
    "ssarin-compact": 6,
}
ENGINES = ("torch", "ONNX Runtime")

Timed = dict[str, Callable[[], float]]
Figures = dict[str, float]


def linenet_trials(camera: Camera) -> Timed:
    """Each gives lines a second, unless its name is in brackets."""
    bundle = camera.bundle("linenet")
    flight = camera.flight(FLIGHT_LINES)
    stream = partial(contenders.streamed, camera, bundle, correction=camera.references())
    return {
        "floor": partial(contenders.floor, flight),
        "streamed": partial(stream, flight),
        "streamed in ONNX Runtime": partial(stream, flight, backend="onnxruntime"),
        "torch on the whole cube": partial(contenders.whole_cube, camera, camera.flight(200)),
        "Spectral Python, Gaussian": contenders.gaussian(camera),
        "scikit-learn, RBF SVM": contenders.svm(camera),
        "(bare kernel)": partial(contenders.bare_kernel, bundle, flight),
        "(peak)": contenders.peak(camera),
    }


def linenet_ratios(camera: Camera, rate: Figures) -> Iterator[tuple[str, str]]:
    products = rate["(bare kernel)"] * contenders.kernel_products(camera.bundle("linenet"))
    yield "Share of a core's multiply-add peak, in the kernel", f"{products / rate['(peak)']:.2f}"
    for copies in (1, 10):
        megabytes = peak_megabytes(camera, camera.flight(FLIGHT_LINES), copies)
        yield f"Peak memory, {copies * FLIGHT_LINES:,} lines", f"{megabytes:.0f} MB"


def network_trials(camera: Camera) -> Timed:
    timed: Timed = {}
    for name, lines in STREAMED_LINES.items():
        flight = camera.flight(lines)
        timed[name] = partial(contenders.streamed, camera, camera.bundle(name), flight)
        for engine in ENGINES:
            timed[f"{name} in {engine}"] = contenders.per_patch(camera, name, engine)
    return timed


def network_rows(rate: Figures) -> Iterator[list[str]]:
    for name in STREAMED_LINES:
        per_patch = max(rate[f"{name} in {engine}"] for engine in ENGINES)
        gain = rate[name] / per_patch
        yield [f"`{name}`", f"{rate[name]:,.1f}", f"{per_patch:,.2f}", f"{gain:,.1f}×"]


def _cpu_ticks() -> np.ndarray:
    """By their use, of which the last is a virtual machine's stolen time."""
    return np.array(Path("/proc/stat").read_text().split()[1:9], int)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        timed = (linenet := linenet_trials(camera)) | network_trials(camera)
        before = _cpu_ticks()
        taken = [{name: run() for name, run in timed.items()} for _ in range(given.rounds)]
        rate = {name: statistics.median(one[name] for one in taken) for name in timed}
        ticks = _cpu_ticks() - before
        print(f"The host took {ticks[-1] / ticks.sum():.0%} of the processors' time for others.")
        print(machine.hardware(), machine.versions(), f"{SAMPLES} by {BANDS}\n", sep="\n")
        print_table(("Measure", "Result"), linenet_ratios(camera, rate))
    print()
    named = (name for name in linenet if not name.startswith("("))
    print_table(("What", "Lines/s"), ((name, f"{rate[name]:,.0f}") for name in named))
    print()
    header = "Recipe", "Lines/s, streamed", "Patch by patch", "Gain"
    print_table(header, network_rows(rate))


if __name__ == "__main__":
    main()
