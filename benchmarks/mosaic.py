"""The time and memory of `georef` on simulated flights, for docs/georeferencing.md."""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rasterio
from camera import SAMPLES, peak_of, start
from study import Study, print_table

from edgehsi.formats.outputs.growing_raster import GrowingRaster
from edgehsi.formats.outputs.line_log import ATTITUDE, POSITION

RATE = 350
LINES = 210_000
LEG_LINES = 21_000
FOV = 22.0

_SPEED = 10.0
_HEIGHT = 100.0
_LEGS_APART = 30.0
_METRES_A_DEGREE = np.array([111_200, 71_700])


def flight(
    folder: Path,
    scene: np.ndarray,
    lines: int,
    leg_lines: int,
    samples: int = SAMPLES,
    speckle: float = 0,
) -> Path:
    """Legs to the north-east and back, in wind. The map is a scene's labels, over and over."""
    folder.mkdir()
    line = np.arange(lines)
    rng = np.random.default_rng(0)
    leg, along = np.divmod(line, leg_lines)
    along = np.where(leg % 2, leg_lines - along, along) * _SPEED / RATE
    north_east = np.column_stack([along - _LEGS_APART * leg, along + _LEGS_APART * leg]) / 2**0.5
    attitude = np.sin(line[:, None] / RATE * (2.1, 1.3, 0.7)) * (3, 2, 4)
    attitude[:, 2] += 45 + 180 * (leg % 2)
    columns = [line, line / RATE, (50, 9) + north_east / _METRES_A_DEGREE, _HEIGHT + 0 * line]
    heading = ",".join(("line", "time", *POSITION, *ATTITUDE))
    table = np.column_stack([*columns, attitude])
    np.savetxt(folder / "map.csv", table, "%.12g", ",", header=heading, comments="")
    labels = 1 + scene.astype(np.uint8).repeat(14, 0).repeat(5, 1)[:, :samples]
    if speckle:
        stray = rng.random(labels.shape) < speckle
        labels[stray] = rng.integers(1, labels.max() + 1, stray.sum())
    strips: dict[str, np.ndarray] = {
        "map": labels,
        "map_confidence": (rng.normal(0.4, 0.003, labels.shape) + labels / 30).astype(np.float32),
        "map_novelty": np.zeros(labels.shape, np.float32),
    }
    for name, strip in strips.items():
        raster = GrowingRaster(folder / f"{name}.hdr", samples, strip.dtype, {})
        for first in range(0, lines, len(strip)):
            raster.append(strip[: lines - first])
        raster.close()
    return folder / "map.hdr"


def hills(path: Path) -> Path:
    """Cells of about a metre, under the survey."""
    rows, columns = np.indices((1500, 1500))
    place = rasterio.Affine(1.4e-5, 0, 8.995, 0, -9e-6, 50.008)
    with rasterio.open(path, "w", "GTiff", 1500, 1500, 1, "EPSG:4326", place, "float32") as file:
        file.write(10 * np.sin(rows / 70) * np.cos(columns / 90), 1)
    return path


def rows(scene: np.ndarray, scratch: Path) -> Iterator[list[str]]:
    short, whole, straight = (
        flight(scratch / f"{lines}-{leg_lines}", scene, lines, leg_lines)
        for lines, leg_lines in ((LINES // 10, LEG_LINES), (LINES, LEG_LINES), (LINES, LINES))
    )
    flat = ("--ground", 0)
    for title, header, flags in (
        ("One leg of a minute", short, flat),
        ("Ten such legs, overlapping", whole, flat),
        ("The same over a DEM of 1 m", whole, ("--dem", hills(scratch / "dem.tif"))),
        ("One slanting leg of ten minutes", straight, flat),
        (
            "48 legs, 16 samples wide",
            flight(scratch / "long", scene, 48 * LEG_LINES, LEG_LINES, 16),
            flat,
        ),
    ):
        out = ("--out", scratch / "mosaic.tif", "--force")
        began = time.perf_counter()
        with start("georef", header, "--fov", FOV, *flags, *out) as process:
            peak = peak_of(process)
            seconds = time.perf_counter() - began
            summary = json.loads(process.communicate()[0])
        lines = summary["lines_placed"]
        cells = f"{summary['width']:,} × {summary['height']:,}"
        share = f"{seconds / (lines / RATE):.3f}"
        yield [title, f"{lines:,}", cells, f"{seconds:.1f}", share, f"{peak:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for scratch files")
    study = Study(parser.parse_args().out)
    with tempfile.TemporaryDirectory(dir=study.folder) as scratch:
        header = ("Flight", "Lines", "Cells", "Seconds", "Share of flying time", "Peak MB")
        print_table(header, rows(study.ids(), Path(scratch)))


if __name__ == "__main__":
    main()
