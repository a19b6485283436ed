"""The tables in docs/detection.md: the finds that a flight announces, and speed, with no flags.

SCENES is a folder of .npz files, each with `cube` (lines, samples, bands) and `truth`, which is not
0 on objects. `drone_strips.npz` also has the line at which each strip `starts`. `hysu.npz` has
`materials`, `size_group`, `wavelengths`, `target_names` and `target_spectra` from the field, and
`image_spectra` from the scene. Run nothing else meanwhile.
"""

import argparse
import itertools
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import spectral
from camera import Camera
from numpy.typing import ArrayLike
from programs import ONE_CORE, Program
from scipy.ndimage import binary_dilation, label
from sklearn.metrics import roc_auc_score
from study import print_table

import edgehsi
from edgehsi.detection.bundling import DetectorRequest, write_detector
from edgehsi.formats.outputs.growing_raster import write_cube
from edgehsi.runtime import machine

PIXELS_A_MINUTE = 640 * 350 * 60
FLIGHT_LINES = 3000
ROUNDS = 5
CLOUD_LIGHT = (0.45, 0.35)  # in the first band and the last: a model, and not a measurement
MOST_OVERSIZE = 20  # a find with so many times an object's pixels is of something else
PLANTED_WIDTHS = (4, 12, 25, 40)
# Of HySU: grass, a road and shrubs. A speck at sample 75 matches blue fabric, and mirroring would
# repeat it 22 times. It is counted among the false finds of the scene itself.
PANEL_FREE_SAMPLES = slice(78, None)
TOUCHING = np.ones((3, 3))


def make_detector(camera: Path, names: Sequence[str] = (), table: ArrayLike = ()) -> Path:
    """`table` has the wavelengths, and then a column for each name."""
    targets = (camera.with_suffix(".csv"),) if names else ()
    for path in targets:
        np.savetxt(path, table, delimiter=",", header=",".join(["nm", *names]), comments="")
    bundle = camera.with_name(f"{camera.stem}-{len(names)}-targets")
    write_detector(DetectorRequest(camera, targets), bundle)
    return bundle


@dataclass(frozen=True)
class Searched:
    """A flight's (lines, samples) anomaly scores, and a mask of each find, by its class's name."""

    scores: np.ndarray
    finds: dict[str, list[np.ndarray]]


def search(cube: np.ndarray, scratch: Path, hysu: dict[str, np.ndarray] | None = None) -> Searched:
    """Make a detector and fly it, for anomalies or else for HySU's materials."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    camera = folder / "cube.hdr"
    out = folder / "map.hdr"
    write_cube(camera, [cube], hysu["wavelengths"].tolist() if hysu else None, "a scene")
    names = hysu["target_names"].tolist() if hysu else []
    table = np.column_stack([hysu["wavelengths"], *hysu["target_spectra"]]) if hysu else ()
    watch = tuple(names) or ("anomaly",)
    flight = edgehsi.Flight(make_detector(camera, names, table), camera, out=out, watch=watch)
    flight.run()
    labels = edgehsi.open_cube(out).read()[..., 0]
    finds: dict[str, list[np.ndarray]] = {name: [] for name in watch}
    for find in flight.finds:
        pieces = label(labels == find.class_id, TOUCHING)[0]
        box = pieces[find.lines[0] : find.lines[1] + 1, find.samples[0] : find.samples[1] + 1]
        finds[find.class_name].append(pieces == np.bincount(box[box > 0]).argmax())
    return Searched(edgehsi.open_cube(folder / "map_score.hdr").read()[..., 0], finds)


def tally(finds: Sequence[np.ndarray], objects: np.ndarray) -> np.ndarray:
    """The objects announced, the further finds on those, and the false finds.

    `objects` numbers each from 1. A find counts for one object only: that which it covers most,
    allowing a rim of one pixel.
    """
    hits = []
    for find in finds:
        under = objects[binary_dilation(find, TOUCHING)]
        if under.any():
            number = np.bincount(under[under > 0]).argmax()
            if find.sum() <= MOST_OVERSIZE * (objects == number).sum():
                hits.append(number)
    return np.array([len(set(hits)), len(hits) - len(set(hits)), len(finds) - len(hits)])


def a_minute(false_finds: float, pixels: float) -> str:
    return f"{false_finds * PIXELS_A_MINUTE / pixels:,.0f}"


def drone_rows(path: Path, scratch: Path) -> Iterator[list[object]]:
    """The same ground in other directions shows how much is owed to where the cells fall."""
    scene = dict(np.load(path))
    strips = [np.split(scene[key], scene["starts"][1:]) for key in ("cube", "truth")]
    for name, turns in ("As recorded", 0), ("Backwards", 2), ("Sideways", 1):
        counts = np.zeros(3, int)
        objects = 0
        for cube, truth in zip(*strips, strict=True):
            numbers, count = label(np.rot90(truth, turns), TOUCHING)
            counts += tally(search(np.rot90(cube, turns), scratch).finds["anomaly"], numbers)
            objects += count
        yield [name, objects, *counts, a_minute(counts[2], scene["truth"].size)]


def under_cloud(cube: np.ndarray) -> np.ndarray:
    """The scene with a cloud's sharp edge slanting across its middle."""
    lines, samples = np.indices(cube.shape[:2])
    shaded = lines - len(cube) / 2 > (samples - cube.shape[1] / 2) / 3
    return np.where(shaded[..., None], cube * np.linspace(*CLOUD_LIGHT, cube.shape[2]), cube)


def airborne_rows(scenes: Path, scratch: Path) -> Iterator[list[object]]:
    counts = []
    areas = []
    for path in sorted(scenes.glob("*.npz")):
        if path.stem in ("hysu", "drone_strips"):
            continue
        cube = np.load(path)["cube"]
        truth = np.load(path)["truth"] > 0
        searched = search(cube, scratch)
        clouded = under_cloud(cube)
        numbers, count = label(truth, TOUCHING)
        counts.append([count, *tally(searched.finds["anomaly"], numbers), truth.size])
        maps = [searched.scores, spectral.rx(cube.astype(float))]
        maps += [search(clouded, scratch).scores, spectral.rx(clouded)]
        areas.append([roc_auc_score(truth.ravel(), each.ravel()) for each in maps])
        yield airborne_row(path.stem, counts[-1], areas[-1])
    yield airborne_row("All", np.sum(counts, axis=0), np.mean(areas, axis=0))


def airborne_row(name: str, counts: ArrayLike, areas: ArrayLike) -> list[object]:
    *finds, pixels = np.array(counts)
    return [name, *finds, a_minute(finds[-1], pixels), *(f"{a:.3f}" for a in np.array(areas))]


def planted(hysu: dict[str, np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """HySU's ground, mirrored, with squares of the materials as the camera saw them.

    Also gives each material's squares, numbered from 1.
    """
    ground = hysu["cube"][:, PANEL_FREE_SAMPLES]
    rng = np.random.default_rng(0)
    margins = (0, 400 - len(ground)), (0, 320 - ground.shape[1]), (0, 0)
    cube = np.pad(ground, margins, "symmetric").astype(np.float32)
    squares = np.zeros((len(hysu["image_spectra"]), *cube.shape[:2]), int)
    for n, (size, width) in itertools.product(range(len(squares)), enumerate(PLANTED_WIDTHS)):
        line, sample = 50 + 85 * size, 15 + 60 * n
        where = np.s_[line : line + width, sample : sample + width]
        cube[where] = hysu["image_spectra"][n] * rng.normal(1, 0.05, (width, width, 1))
        cube[where] += rng.normal(0, 20, cube[where].shape)
        squares[n][where] = 1 + size
    return cube, list(squares)


def target_rows(path: Path, scratch: Path) -> Iterator[list[object]]:
    hysu = dict(np.load(path))
    panels = [hysu["size_group"] * (each > 0) for each in np.moveaxis(hysu["materials"], 2, 0)]
    scenes = {"HySU's panels": (hysu["cube"], panels), "Planted": planted(hysu)}
    for name, (cube, objects) in scenes.items():
        finds = search(cube, scratch, hysu).finds.values()
        counts = np.array([tally(*pair) for pair in zip(finds, objects, strict=True)])
        total = counts.sum(axis=0)
        each = ", ".join(map(str, counts[:, 0]))
        sought = sum(numbers.max() for numbers in objects)
        yield [name, sought, *total, a_minute(total[2], objects[0].size), each]


def speed_rows(camera: Camera) -> Iterator[list[str]]:
    """From the file to the written map, in rounds that take turns."""
    flight = camera.flight(FLIGHT_LINES)
    targets = camera.scene[::30, 70]
    table = np.column_stack([camera.wavelengths_nm, *targets])
    bundles = {
        "`linenet`": camera.bundle("linenet"),
        "Anomalies alone": make_detector(flight),
        "With five targets": make_detector(flight, list("abcde"), table),
    }
    programs = [
        Program(camera, each, first) for each in bundles.values() for first in ("", ONE_CORE)
    ]
    taken = [[program.rate(flight) for program in programs] for _ in range(ROUNDS)]
    rates = np.reshape([statistics.median(each) for each in zip(*taken, strict=True)], (-1, 2))
    for name, pair in zip(bundles, rates, strict=True):
        yield [name, *(f"{rate:,.0f}" for rate in pair), *(f"{r:.2f}" for r in pair / rates[0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, metavar="SCENES")
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--no-speed", action="store_true", help="leave out the timing")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as folder:
        scenes = given.scenes
        scratch = Path(folder)
        finds = ["Objects", "Announced", "Repeats", "False finds", "False a minute"]
        print_table(["Strips flown", *finds], drone_rows(scenes / "drone_strips.npz", scratch))
        print()
        areas = ["AUC", "RX's AUC", "AUC, cloud", "RX's AUC, cloud"]
        print_table(["Scene", *finds, *areas], airborne_rows(scenes, scratch))
        print()
        header = ["Scene", *finds, "Announced, by material"]
        print_table(header, target_rows(scenes / "hysu.npz", scratch))
        if not given.no_speed:
            print(f"\n{machine.hardware()}\n")
            header = ["Bundle", "Lines/s", "Lines/s, one core"]
            header += ["Over `linenet`", "Over `linenet`, one core"]
            print_table(header, speed_rows(Camera(given.out, scratch)))


if __name__ == "__main__":
    main()
