"""The table in docs/assessment.md: how often the intervals of `assess` hold the truth.

Each map is `linenet`'s of Indian Pines, cut to the labelled ground so that its true accuracy is
known. Every draw goes through the files, as a user's does.
"""

import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyproj
import rasterio
from study import Study, arguments, on_every_core, print_table

import edgehsi
from edgehsi.geo.assessment.assessing import Assessment, assess, draw_check_points
from edgehsi.runtime.classifier.rows import joined

POINTS = 50
CRS = "EPSG:32616"
PLACE = rasterio.Affine(20, 0, 500_000, 0, -20, 4_480_000)
TO_MAP = pyproj.Transformer.from_crs(4326, CRS, always_xy=True)
TEXTBOOK_ERRORS = 1.96


def write_mosaic(study: Study, run: Path, ground: np.ndarray, out: Path) -> np.ndarray:
    """Write a run's classes and confidence where `ground` is set, and give the classes."""
    edgehsi.export(run, bundle := out.with_name("bundle"))
    with edgehsi.StreamClassifier(bundle) as classifier:
        rows = joined([classifier.push(edgehsi.open_cube(study.cube).read()), classifier.flush()])
    ids = rows.labels * ground
    for path, values in ((out, ids), (out.with_stem(f"{out.stem}_confidence"), rows.confidence)):
        with rasterio.open(
            path, "w", "GTiff", *ids.shape[::-1], 1, CRS, PLACE, values.dtype
        ) as file:
            file.write(values, 1)
            file.update_tags(**{f"class_{n}": f"Class {n}" for n in np.unique(study.ids())[1:]})
    return ids


def checked(mosaic: Path, truth: np.ndarray, seed: int) -> Assessment:
    """Draw points, fill in their truth, and assess them."""
    points = mosaic.with_name("points.csv")
    draw_check_points(mosaic, POINTS, points, seed=seed, within=None, force=True)
    rows = list(csv.DictReader(points.read_text().splitlines()))
    for row in rows:
        sample, line = ~PLACE * TO_MAP.transform(float(row["longitude"]), float(row["latitude"]))
        row["truth"] = truth[int(line), int(sample)]
    with points.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return assess(mosaic, points)


def coverage(study: Study, run: Path, ground: np.ndarray, draws: int) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        ids = write_mosaic(study, run, ground, mosaic := Path(scratch, "mosaic.tif"))
        truth = study.ids() * (ids > 0)
        found = [checked(mosaic, truth, seed) for seed in range(draws)]
    accuracy = (ids == truth)[ids > 0].mean()
    areas = np.bincount(truth.ravel(), minlength=17)
    oas = [each.oa for each in found]
    areas_held = [
        c.area_m2.low - 1 <= areas[c.id or 0] * PLACE.a**2 <= c.area_m2.high + 1
        for each in found
        for c in each.per_class
    ]
    shares = (
        accuracy,
        np.mean([oa.estimate for oa in oas]),
        np.mean([oa.low <= accuracy <= oa.high for oa in oas]),
        np.mean([oa.high - oa.low for oa in oas]),
        np.mean(
            [abs(o.estimate - accuracy) <= TEXTBOOK_ERRORS * (o.standard_error or 0) for o in oas]
        ),
        np.mean(areas_held),
    )
    return [f"{100 * share:.1f}" for share in shares]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--draws", type=int, default=500)
    given = parser.parse_args()
    study = Study(given.out)
    blocks = study.run("linenet", 0, split="blocks")[0]
    labelled = study.ids() > 0
    fold = study.unseen_ends()[0]
    maps = {
        "Unseen blocks": (blocks, np.load(blocks / "split.npz")["test_0"] > 0),
        "That model, on all the fields": (blocks, labelled),
        "Unseen ends of fields": (
            study.run("linenet", 0, fold, split="none")[0],
            np.load(fold[1]) > 0,
        ),
        "The papers' protocol": (study.run("linenet", 0)[0], labelled),
    }
    rows = on_every_core([partial(coverage, study, *each, given.draws) for each in maps.values()])
    header = ["Map", "True OA", "Mean estimate", "Interval holds it", "Its width"]
    header += ["1.96 standard errors hold it", "Areas' intervals hold them"]
    print_table(header, ([name, *row] for name, row in zip(maps, rows, strict=True)))


if __name__ == "__main__":
    main()
