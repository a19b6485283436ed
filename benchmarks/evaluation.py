"""The table of `eval` in docs/performance.md: its CPU time over `stream`'s, and its memory.

The flight is one file of 640 by 270, repeated by hard links. Each figure is of the whole process.
"""

import argparse
import json
import resource
import statistics
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from camera import SAMPLES, Camera, cached, peak_of, repeated, start
from study import print_table

from edgehsi.formats.outputs.growing_raster import write_cube
from edgehsi.runtime import machine

_FILE_LINES = 2000
_PLOTS = 40
_PLOT_SIDE = 30  # pixels


class Cost(NamedTuple):
    cpu_seconds: float
    seconds: float
    megabytes: float


def cost(*arguments: object) -> Cost:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    started = time.perf_counter()
    with start(*arguments) as process:
        peak = peak_of(process)
    assert process.returncode == 0, arguments
    cpu_seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return Cost(cpu_seconds, time.perf_counter() - started, peak)


def dense_labels(camera: Camera, copies: int) -> Path:
    """Every pixel has a class: the scene's own, or class 1 where it has none."""
    lines = np.arange(_FILE_LINES) % len(camera.truth)
    ids = camera.truth[lines][:, np.arange(SAMPLES) % camera.truth.shape[1]].clip(1)
    header = camera.scratch / "dense.hdr"
    write_cube(header, [ids.astype(np.uint8)[..., None]] * copies, None, "labels")
    return header


def plots(camera: Camera, lines: int) -> Path:
    """Squares that are spread along the flight, as polygons in pixels."""
    features = []
    for n, top in enumerate(np.linspace(0, lines - _PLOT_SIDE, _PLOTS).astype(int).tolist()):
        left = n * (SAMPLES - _PLOT_SIDE) // _PLOTS
        ring = _PLOT_SIDE * np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) + [left, top]
        geometry = {"type": "Polygon", "coordinates": [ring.tolist()]}
        properties = {"class": 1 + n % 16}
        features.append({"type": "Feature", "geometry": geometry, "properties": properties})
    path = camera.scratch / "plots.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--lines", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--all", action="store_true", help="also a run, and --robustness")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        bundle = camera.bundle("linenet")
        copies = given.lines // _FILE_LINES
        flight = repeated(cached(camera.flight(_FILE_LINES)), copies)
        dense = dense_labels(camera, copies)
        few = plots(camera, copies * _FILE_LINES)
        pictures = "--out", camera.scratch / "report", "--force"
        commands = {
            "`stream`": ("stream", bundle, flight, "--out", camera.scratch / "map.hdr", "--force"),
            "`eval`, every pixel labelled": ("eval", bundle, flight, dense, *pictures),
            f"`eval`, {_PLOTS} plots": ("eval", bundle, flight, few, *pictures),
        }
        if given.all:
            run = camera.run("linenet")
            commands |= {
                "Those plots, with `--robustness`": ("eval", bundle, flight, few, "--robustness"),
                "A run, every pixel labelled": ("eval", run, flight, dense, *pictures),
                f"A run, {_PLOTS} plots": ("eval", run, flight, few, *pictures),
            }
        taken = np.array([[cost(*each) for each in commands.values()] for _ in range(given.rounds)])
    ratios = np.median(taken / taken[:, :1], axis=0)
    print(machine.hardware(), f"{copies * _FILE_LINES:,} lines\n", sep="\n")
    rows = (
        (name, f"{statistics.median(costs[:, 0]):.1f}", f"{cpu:.2f}", f"{wall:.2f}", f"{peak:.0f}")
        for name, costs, (cpu, wall, _), peak in zip(
            commands, taken.swapaxes(0, 1), ratios, taken[..., 2].max(axis=0), strict=True
        )
    )
    header = "Command", "CPU seconds", "CPU time over `stream`'s", "Time over `stream`'s", "Peak MB"
    print_table(header, rows)


if __name__ == "__main__":
    main()
