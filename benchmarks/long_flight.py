"""The peak memory of the ground's commands on ten minutes of flight, for docs/georeferencing.md."""

import argparse
import json
import resource
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from camera import BANDS, SAMPLES, peak_of, start
from mosaic import FOV, LEG_LINES, LINES, flight
from study import print_table

from edgehsi.formats.cubes.cube import Metadata
from edgehsi.formats.outputs.growing_raster import GrowingRaster, cube_fields

_LINES_WITH_VALUES = 2000  # the rest of a recording is a hole in its file, which takes no room


def recording(header: Path, lines: int, bands: int, scene: np.ndarray) -> Path:
    wavelengths = tuple(np.linspace(400, 1000, bands).round(1).tolist())
    fields = cube_fields(Metadata(wavelengths), bands)
    spectra = np.random.default_rng(0).integers(200, 3000, (scene.max() + 1, bands))
    with closing(GrowingRaster(header, SAMPLES, np.dtype("u2"), fields, bands)) as raster:
        for line in range(_LINES_WITH_VALUES):
            kinds = scene[line // 14].repeat(5)[:SAMPLES]
            raster.append(spectra[kinds].T[None])
        raster.append_zeros(lines - raster.lines)
    return header


def plots(path: Path) -> Path:
    """Squares of about 7 m, every 20 m, under the whole survey."""
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * (1e-4, 6e-5)
    features = [
        {
            "type": "Feature",
            "properties": {"crop": f"Crop {(row + column) % 5}"},
            "geometry": {
                "type": "Polygon",
                "coordinates": [
                    (square + np.array([9 + 3e-4 * column, 49.998 + 2e-4 * row])).tolist()
                ],
            },
        }
        for row, column in np.ndindex(30, 30)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def rows(scratch: Path, lines: int, speckle: float) -> Iterator[list[str]]:
    scene = np.random.default_rng(0).integers(0, 8, (8, 5)).repeat(20, 0).repeat(29, 1)
    header = flight(scratch / "flight", scene, lines, LEG_LINES, speckle=speckle)
    raw = recording(scratch / "raw.hdr", lines, BANDS, scene)
    geometry = ("--fov", FOV, "--ground", 0)
    georef = ("georef", header, *geometry, "--out", scratch / "mosaic.tif", "--force")
    label = ("label", raw, plots(scratch / "plots.geojson"), "--nav", header.with_suffix(".csv"))
    for title, command in (
        ("`info --picture`", ("info", raw, "--picture", scratch / "raw.png")),
        ("`label`", (*label, *geometry, "--out", scratch / "labels.hdr")),
        ("`georef --vectors`", (*georef, "--vectors", scratch / "patches.gpkg")),
    ):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        with start(*command) as process:
            peak = peak_of(process)
            summary = json.loads(process.communicate()[0])
        assert process.returncode == 0, summary
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        if summary.get("patches"):
            title += f": {summary['patches']:,} patches of {summary['min_area_m2']:g} m² or more"
        yield [title, f"{seconds:.0f}", f"{peak:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=LINES)
    parser.add_argument("--speckle", type=float, default=0.05, help="the share of stray pixels")
    parser.add_argument("--keep", type=Path, help="a new folder for the files, to look at them")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        (scratch := given.keep or Path(temporary)).mkdir(exist_ok=True)
        print_table(
            ("Command", "CPU seconds", "Peak MB"), rows(scratch, given.lines, given.speckle)
        )


if __name__ == "__main__":
    main()
