"""The tables in docs/performance.md: everything on 640 by 270 uint16 BIL, in one run.

Run nothing else meanwhile. Each figure is the median of rounds that take turns, so that a slow
spell of the machine falls on all alike.
"""

import argparse
import importlib.util
import statistics
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import contenders
import numpy as np
from camera import BANDS, SAMPLES, Camera, peak_megabytes
from programs import ONE_CORE, Program, released
from study import print_table

from edgehsi.runtime import machine

FLIGHT_LINES = 4000
# Enough lines of each to dwarf the start and the flush, in a few seconds.
STREAMED_LINES = {"ssfan": 200, "dessa": 150, "acas2f2n": 10, "ssarin-compact": 6}
BLOCKS = (1, 4, 16, 64)
ENGINES = ("torch", "ONNX Runtime")
RELEASE = "2d50744"

Timed = dict[str, Callable[[], float]]
Figures = dict[str, float]


def linenet_trials(camera: Camera) -> Timed:
    """Each gives lines a second, unless its name is in brackets."""
    bundle, flight = camera.bundle("linenet"), camera.flight(FLIGHT_LINES)
    stream = partial(contenders.streamed, camera, bundle)
    now, pinned = Program(camera, bundle), Program(camera, bundle, ONE_CORE)
    then = released(camera, RELEASE, "linenet")
    timed: Timed = {
        "floor": partial(contenders.floor, flight),
        "streamed": partial(stream, flight),
        "streamed with dark and white": partial(stream, flight, correction=camera.references()),
        **{f"streamed, block {n}": partial(stream, flight, block=n) for n in BLOCKS},
        "streamed in ONNX Runtime": partial(stream, flight, backend="onnxruntime"),
        "streamed on one core": partial(pinned.rate, flight),
        "streamed on one core in ONNX Runtime": partial(
            pinned.rate, flight, "--backend", "onnxruntime"
        ),
        f"streamed by {RELEASE}": partial(then.rate, flight),
        "bare kernel": partial(contenders.bare_kernel, bundle, flight),
        "bare graph in ONNX Runtime": partial(contenders.bare_graph, bundle, flight),
        "torch on the whole cube": partial(contenders.whole_cube, camera, camera.flight(200)),
        "Spectral Python, Gaussian": contenders.gaussian(camera),
        "scikit-learn, RBF SVM": contenders.svm(camera),
        "(short)": partial(stream, camera.flight(FLIGHT_LINES // 10)),
        "(wide)": partial(stream, camera.flight(FLIGHT_LINES // 10, 10 * SAMPLES)),
        "(load)": now.load,
        "(released load)": then.load,
        "(peak)": contenders.peak(camera),
    }
    if importlib.util.find_spec("openvino"):
        timed["bare graph in OpenVINO"] = partial(contenders.openvino_graph, bundle, flight)
    return timed


def linenet_ratios(camera: Camera, rate: Figures) -> Iterator[tuple[str, str]]:
    streamed, short = rate["streamed"], rate["(short)"]
    best = max(streamed, *(rate[f"streamed, block {n}"] for n in BLOCKS))
    one_core = rate["streamed on one core"] / rate["streamed on one core in ONNX Runtime"]
    products = rate["bare kernel"] * contenders.kernel_products(camera.bundle("linenet"))
    yield "End to end, as a share of the floor", f"{streamed / rate['floor']:.2f}"
    yield "Against the same bundle in ONNX Runtime, both on one core", f"{one_core:.1f}×"
    yield f"Against `{RELEASE}`", f"{streamed / rate[f'streamed by {RELEASE}']:.1f}×"
    yield "Share of one core at 350 lines/s, with dark and white", f"{rate['(load)']:.2f}"
    yield f"That, over `{RELEASE}`'s", f"{rate['(load)'] / rate['(released load)']:.2f}"
    yield "Share of a core's multiply-add peak, in the kernel", f"{products / rate['(peak)']:.2f}"
    yield "Block size 1, as a share of the best", f"{rate['streamed, block 1'] / best:.2f}"
    yield "Time for ten times the lines", f"{10 * short / streamed:.1f}×"
    yield "Time for a line of ten times the samples", f"{streamed / rate['(wide)']:.1f}×"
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
        if name in ("ssfan", "dessa"):
            timed[f"{name} then"] = partial(released(camera, RELEASE, name).rate, flight)
    return timed


def network_rows(rate: Figures) -> Iterator[list[str]]:
    for name in STREAMED_LINES:
        per_patch, then = [rate[f"{name} in {e}"] for e in ENGINES], rate.get(f"{name} then")
        pixels = (f"{SAMPLES * lines:,.0f}" for lines in (rate[name], *per_patch))
        ratios = (f"{each / max(per_patch):,.1f}×" for each in (rate[name], rate["streamed"]))
        yield [f"`{name}`", *pixels, *ratios, f"{rate[name] / then:.1f}×" if then else ""]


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
    header = ["Recipe", "Streamed, pixels/s", *(f"Per patch in {e}" for e in ENGINES)]
    header += ["Streamed over per patch", "`linenet` over per patch", f"Over `{RELEASE}`"]
    print_table(header, network_rows(rate))


if __name__ == "__main__":
    main()
