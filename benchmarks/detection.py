"""The tables in docs/detection.md: anomalies, targets and speed, all with the default settings.

SCENES is a folder of .npz files, each with `cube` (lines, samples, bands) and `truth`, which is not
0 on objects. `hysu.npz` also has `materials`, `size_group`, `wavelengths`, `target_names` and
`target_spectra`. Run nothing else meanwhile.
"""

import argparse
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import spectral
from camera import BANDS, Camera
from numpy.typing import ArrayLike
from programs import ONE_CORE, Program
from scipy.ndimage import binary_dilation, label
from sklearn.metrics import roc_auc_score
from study import print_table

import edgehsi
from edgehsi.detection.bundling import DetectorRequest, write_detector
from edgehsi.formats.outputs.growing_raster import write_cube
from edgehsi.runtime import machine
from edgehsi.runtime.classifier.rows import joined

FALSE_ALARMS = 0.001  # the share at which objects are counted
FLIGHT_LINES = 3000
ROUNDS = 7
CLOUD_LIGHT = (0.45, 0.35)  # in the first band and the last: a model, and not a measurement


def make_detector(camera: Path, names: Sequence[str] = (), table: ArrayLike = ()) -> Path:
    """`table` has the wavelengths, or the band numbers, and then a column for each name."""
    targets = (camera.with_suffix(".csv"),) if names else ()
    for path in targets:
        np.savetxt(path, table, delimiter=",", header=",".join(["nm", *names]), comments="")
    bundle = camera.with_name(f"{camera.stem}-{len(names)}-targets")
    write_detector(DetectorRequest(camera, targets), bundle)
    return bundle


def scores_of(bundle: Path, cube: np.ndarray) -> np.ndarray:
    """(scores, lines, samples), as the cube is streamed."""
    with edgehsi.StreamClassifier(bundle) as classifier:
        return joined([classifier.push(cube), classifier.flush()]).scores.swapaxes(0, 1)


def clear_of(truth: np.ndarray) -> np.ndarray:
    """The background without a rim of one pixel, where an object is mixed with it."""
    return ~binary_dilation(truth, np.ones((3, 3)))


def found(scores: np.ndarray, objects: Sequence[np.ndarray], threshold: float) -> int:
    return sum(int(scores[each].max() > threshold) for each in objects)


def found_fairly(scores: np.ndarray, objects: Sequence[np.ndarray], truth: np.ndarray) -> int:
    """At the threshold that gives `FALSE_ALARMS`."""
    return found(scores, objects, np.quantile(scores[clear_of(truth)], 1 - FALSE_ALARMS))


def under_cloud(cube: np.ndarray) -> np.ndarray:
    """The scene with a cloud's sharp edge slanting across its middle."""
    lines, samples = np.indices(cube.shape[:2])
    shaded = lines - len(cube) / 2 > (samples - cube.shape[1] / 2) / 3
    return np.where(shaded[..., None], cube * np.linspace(*CLOUD_LIGHT, cube.shape[2]), cube)


def anomaly_figures(path: Path, scratch: Path) -> list[float]:
    cube, truth = np.load(path)["cube"], np.load(path)["truth"] > 0
    write_cube(header := scratch / f"{path.stem}.hdr", [cube], None, path.stem)
    bundle, clouded = make_detector(header), under_cloud(cube)
    ours, ours_clouded = (scores_of(bundle, each)[0] for each in (cube, clouded))
    rx, rx_clouded = (spectral.rx(each.astype(float)) for each in (cube, clouded))
    numbers, count = label(truth, np.ones((3, 3)))
    objects = [numbers == n for n in range(1, count + 1)]
    return [
        *(roc_auc_score(truth.ravel(), each.ravel()) for each in (ours, rx)),
        (ours[~truth] > 1).mean(),
        count,
        found(ours, objects, 1),
        *(found_fairly(each, objects, truth) for each in (ours, rx)),
        *(roc_auc_score(truth.ravel(), each.ravel()) for each in (ours_clouded, rx_clouded)),
        (ours_clouded[~truth] > 1).mean(),
    ]


def anomaly_table(scenes: Path, scratch: Path) -> None:
    paths = sorted(path for path in scenes.glob("*.npz") if path.stem != "hysu")
    rows = {path.stem: anomaly_figures(path, scratch) for path in paths}
    rows["Mean"] = np.mean(list(rows.values()), axis=0).tolist()
    columns = {"AUC": ".3f", "RX's": ".3f", "False alarms": ".2%", "Objects": ".3g"}
    columns |= {"Flagged": ".3g", "Found at 0.1%": ".3g", "By RX": ".3g"}
    columns |= {"AUC, cloud": ".3f", "RX's, cloud": ".3f", "False alarms, cloud": ".2%"}
    cells = ([name, *map(format, row, columns.values())] for name, row in rows.items())
    print_table(["Scene", *columns], cells)


def target_rows(hysu: Path, scratch: Path) -> Iterator[list[object]]:
    scene = np.load(hysu)
    cube, truth, spectra = scene["cube"], scene["truth"] > 0, scene["target_spectra"]
    names, centres = scene["target_names"].tolist(), scene["wavelengths"]
    write_cube(header := scratch / "hysu.hdr", [cube], centres.tolist(), "HySU")
    scores = scores_of(make_detector(header, names, np.column_stack([centres, *spectra])), cube)
    rows = []
    for n, (name, ours) in enumerate(zip(names, scores[1:], strict=True)):
        material = scene["materials"][..., n] > 0
        panels = [material & (scene["size_group"] == size) for size in range(1, 6)]
        ace = spectral.ace(cube.astype(float), spectra[n].astype(float))
        counts = [found_fairly(each, panels, truth) for each in (ours, ace)]
        rows.append([*counts, found(ours, panels, 1)])
        yield [name, *rows[-1], f"{(ours[clear_of(truth)] > 1).mean():.2%}"]
    yield ["All", *np.sum(rows, axis=0), f"{(scores.max(axis=0)[clear_of(truth)] > 1).mean():.2%}"]


def speed_rows(camera: Camera) -> Iterator[list[str]]:
    """From the file to the written map, in rounds that take turns."""
    flight, targets = camera.flight(FLIGHT_LINES), camera.scene[::30, 70]
    table = np.column_stack([np.arange(1, BANDS + 1), *targets])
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
        anomaly_table(given.scenes, scratch := Path(folder))
        print()
        header = ["Material", "Found at 0.1%", "By ACE", "Flagged", "False alarms"]
        print_table(header, target_rows(given.scenes / "hysu.npz", scratch))
        if not given.no_speed:
            print(f"\n{machine.hardware()}\n")
            header = ["Bundle", "Lines/s", "On one core", "Over `linenet`", "That, on one core"]
            print_table(header, speed_rows(Camera(given.out, scratch)))


if __name__ == "__main__":
    main()
