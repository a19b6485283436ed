"""SSFAN's rows in docs/performance.md: streamed at 640 by 270, against the last release.

Run nothing else meanwhile. Each figure is the median of rounds that take turns.
"""

import argparse
import statistics
import tempfile
from pathlib import Path

from camera import BANDS, SAMPLES, Camera
from programs import ONE_CORE, Program, released
from study import print_table

from edgehsi.runtime import machine

RELEASE = "cdb2e9b"
FLIGHT_LINES = 1000  # a few seconds, which dwarf the start and the flush


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        then, bundle = released(camera, RELEASE, "ssfan"), camera.bundle("ssfan")
        programs = {
            f"By `{RELEASE}`": then,
            "Streamed": Program(camera, bundle),
            "On one core": Program(camera, bundle, ONE_CORE),
            f"A bundle that `{RELEASE}` exported": Program(camera, then.bundle),
        }
        flight, references = camera.flight(FLIGHT_LINES), camera.references()
        # Naming the back end makes a missing kernel an error, and not a flattering ratio.
        flags = ("--backend", "native", "--dark", references.dark, "--white", references.white)
        rounds = [[p.rate(flight, *flags) for p in programs.values()] for _ in range(given.rounds)]
    rates = [statistics.median(taken) for taken in zip(*rounds, strict=True)]
    print(machine.hardware(), f"{SAMPLES} by {BANDS}, with dark and white\n", sep="\n")
    rows = ((n, f"{r:,.0f}", f"{r / rates[0]:.2f}×") for n, r in zip(programs, rates, strict=True))
    print_table(("SSFAN", "Lines/s", f"Over `{RELEASE}`"), rows)


if __name__ == "__main__":
    main()
