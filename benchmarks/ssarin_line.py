"""ssarin-line's table in docs/performance.md: streamed at 640 by 270, beside SSFAN.

Run nothing else meanwhile. Each figure is the median of rounds that take turns, and each ratio is
taken within its round. The last row is a control, whose ratios would be 1 on a steady machine.
"""

import argparse
import tempfile
import time
from pathlib import Path

import contenders
import numpy as np
from camera import BANDS, SAMPLES, Camera
from study import print_table

from edgehsi.runtime import machine

FLIGHT_LINES = 800  # a few seconds, which dwarf the start and the flush
RECIPES = ("ssfan", "ssarin-line", "ssfan")


def measure(camera: Camera, recipe: str) -> tuple[float, float]:
    """Lines a second, and CPU milliseconds a line over every thread, in the default back end."""
    bundle, flight = camera.bundle(recipe), camera.flight(FLIGHT_LINES)
    started = time.process_time()
    rate = contenders.streamed(camera, bundle, flight)
    return rate, 1000 * (time.process_time() - started) / FLIGHT_LINES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        taken = np.array([[measure(camera, r) for r in RECIPES] for _ in range(given.rounds)])
    figures, ratios = np.median(taken, 0), np.median(taken / taken[:, :1], 0)
    print(machine.hardware(), f"{SAMPLES} by {BANDS}\n", sep="\n")
    header = "Recipe", "Lines/s", "Rate over SSFAN's", "CPU, ms a line", "CPU over SSFAN's"
    rows = (
        (f"`{name}`", f"{rate:,.0f}", f"{faster:.2f}×", f"{cpu:.1f}", f"{share:.2f}")
        for name, (rate, cpu), (faster, share) in zip(RECIPES, figures, ratios, strict=True)
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
