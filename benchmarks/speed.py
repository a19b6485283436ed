"""The table in docs/performance.md: everything on 640 by 270 uint16 BIL, in one run.

Run nothing else meanwhile. Each figure is the median of rounds that take turns, so that a slow
spell of the machine falls on all alike.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import contenders
from camera import BANDS, SAMPLES, Camera, peak_megabytes
from study import print_table

from edgehsi.runtime import machine

FLIGHT_LINES = 4000
# Enough lines of each to dwarf the start and the flush, in a few seconds.
STREAMED_LINES = {"ssfan": 200, "dessa": 200, "acas2f2n": 20, "ssarin-compact": 6}
BLOCKS = (1, 4, 16, 64)


def rates(camera: Camera, rounds: int) -> dict[str, float]:
    """Lines a second, by contender."""
    bundle, flight = camera.bundle("linenet"), camera.flight(FLIGHT_LINES)
    stream = partial(contenders.streamed, camera)
    timed: dict[str, Callable[[], float]] = {
        "floor": partial(contenders.floor, flight),
        "linenet, bare step graph": partial(contenders.bare_graph, bundle, flight),
        "linenet, streamed": partial(stream, bundle, flight),
        "linenet, streamed with dark and white": partial(
            stream, bundle, flight, correction=camera.references()
        ),
        **{
            f"linenet, streamed, block {n}": partial(stream, bundle, flight, block=n)
            for n in BLOCKS
        },
        "linenet, a tenth of the lines": partial(stream, bundle, camera.flight(FLIGHT_LINES // 10)),
        "linenet, ten times the samples": partial(
            stream, bundle, camera.flight(FLIGHT_LINES // 10, 10 * SAMPLES)
        ),
        "linenet, torch on the whole cube": partial(
            contenders.whole_cube, camera, camera.flight(500)
        ),
    }
    for name, lines in STREAMED_LINES.items():
        timed[f"{name}, streamed"] = partial(stream, camera.bundle(name), camera.flight(lines))
    for name in ("linenet", *STREAMED_LINES):
        for engine in ("torch", "ONNX Runtime"):
            timed[f"{name}, per patch in {engine}"] = contenders.per_patch(camera, name, engine)
    timed["Spectral Python, Gaussian"] = contenders.gaussian(camera)
    timed["scikit-learn, RBF SVM"] = contenders.svm(camera)
    taken = [{name: run() for name, run in timed.items()} for _ in range(rounds)]
    return {name: statistics.median(one[name] for one in taken) for name in timed}


def ratios(rate: dict[str, float]) -> list[tuple[str, str]]:
    streamed = rate["linenet, streamed"]
    short = rate["linenet, a tenth of the lines"]
    best = max(streamed, *(rate[f"linenet, streamed, block {n}"] for n in BLOCKS))
    per_patch = "per patch in ONNX Runtime"
    return [
        ("`linenet` end to end, as a share of the floor", f"{streamed / rate['floor']:.2f}"),
        (
            "End to end, as a share of the bare step graph",
            f"{streamed / rate['linenet, bare step graph']:.2f}",
        ),
        (
            "`linenet` against torch on the whole cube",
            f"{streamed / rate['linenet, torch on the whole cube']:.1f}×",
        ),
        (
            "`linenet` against per-patch SSFAN in ONNX Runtime",
            f"{streamed / rate[f'ssfan, {per_patch}']:,.0f}×",
        ),
        *(
            (
                f"Streamed `{name}` against the same weights per patch",
                f"{rate[f'{name}, streamed'] / rate[f'{name}, {per_patch}']:.1f}×",
            )
            for name in ("ssfan", "dessa")
        ),
        (
            "Block size 1, as a share of the best",
            f"{rate['linenet, streamed, block 1'] / best:.2f}",
        ),
        (
            "Time added by dark and white, as a share of the total",
            f"{1 - rate['linenet, streamed with dark and white'] / streamed:.0%}",
        ),
        (
            "Time for ten times the lines",
            f"{10 * short / streamed:.1f}×",
        ),
        (
            "Time for ten times the samples",
            f"{short / rate['linenet, ten times the samples']:.1f}×",
        ),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        rate = rates(camera, given.rounds)
        memory = [
            (f"Peak memory, {lines:,} lines", f"{peak_megabytes(camera, lines):.0f} MB")
            for lines in (FLIGHT_LINES, 10 * FLIGHT_LINES)
        ]
    print(machine.hardware(), machine.versions(), f"{SAMPLES} samples, {BANDS} bands\n", sep="\n")
    print_table(("Measure", "Result"), [*ratios(rate), *memory])
    print()
    rows = (
        (name, f"{r:,.0f}" if r > 100 else f"{r:.3g}", f"{r * SAMPLES:,.0f}")
        for name, r in rate.items()
        if "times" not in name
    )
    print_table(("What", "Lines/s", "Pixels/s"), rows)


if __name__ == "__main__":
    main()
