"""The table of shade in docs/accuracy.md: linenet is trained in the sun, and tested in shadows."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from accuracy import Figures, gathered, load_predictor, predict
from study import Fold, Study, arguments, on_every_core, percent, print_table

from edgehsi import open_cube
from edgehsi.evaluation.robustness import STRENGTHS, Disturbances, random_squares
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.outputs.growing_raster import write_cube
from edgehsi.training.recipe import FlightFiles

_DRONE_NM = (450, 947)  # the bands of a usual drone camera
_LEAF_LIGHT = 0.05  # of the sun's near infrared, which a tree's leaves pass on into its shadow
_RED_EDGE_NM = (690, 750)


def drone_cube(study: Study) -> Path:
    """Indian Pines, in its visible and near infrared bands alone."""
    if not (path := study.folder / "indian_pines_vnir.hdr").exists():
        cube = open_cube(study.cube)
        nm = np.array(cube.wavelengths_nm)
        kept = (_DRONE_NM[0] <= nm) & (nm <= _DRONE_NM[1])
        write_cube(path, [cube.read()[..., kept]], nm[kept].tolist(), "Indian Pines")
    return path


def shades(spec: InputSpec, measured: Path | None) -> dict[str, np.ndarray]:
    """The (bands,) light of each shade over the sun's. A measured one must cover the bands."""
    nm = np.array(spec.wavelengths_nm)
    formula = Disturbances(spec).shade(np.ones(spec.bands), *STRENGTHS["shade"])
    leaves = _LEAF_LIGHT * np.interp(nm, (*_RED_EDGE_NM, 1300, 1450), (0, 1, 1, 0))
    found = {"`shade`": formula}
    if measured:
        known_nm, ratios = np.loadtxt(measured, delimiter=",", skiprows=1).T
        if known_nm.min() - 1 <= nm.min() and nm.max() <= known_nm.max() + 1:
            found["Measured shade"] = np.interp(nm, known_nm, ratios)
    return found | {"`shade` under leaves": formula + leaves}


def trial(study: Study, cube: Path, fold: Fold, seed: int, measured: Path | None) -> Figures:
    flights = (FlightFiles(cube, fold[0], test_labels=fold[1]),)
    name = fold[0].stem if cube == study.cube else f"vnir-{fold[0].stem}"
    path, scores = study.run("linenet", seed, name=name, flights=flights, split="none")
    predictor = load_predictor(path)
    sunlit = open_cube(cube).read()
    test = np.load(fold[1])
    rng = np.random.default_rng([seed, int(test.sum())])
    covers = {"whole": np.ones(test.shape, bool)}
    for side in map(int, STRENGTHS["shade_patches"]):
        covers[f"in {side}×{side} patches"] = random_squares(test.shape, side, rng)
    scenes = {"Sun": sunlit}
    for kind, shade in shades(predictor.spec, measured).items():
        for extent, cover in covers.items():
            scenes[f"{kind}, {extent}"] = np.where(cover[..., None], sunlit * shade, sunlit)
    figures: Figures = defaultdict(list)
    for light, scene in scenes.items():
        ids, novelty = predict(predictor, scene)
        right = (ids == test)[test > 0]
        refused = novelty[test > 0] > 1
        figures["oa", light].append(right.mean())
        figures["lost", light].append(scores["oa"] - right.mean())
        figures["refused", light].append(refused.mean())
    return figures


def main() -> None:
    parser = arguments(__doc__, seeds=3)
    parser.add_argument("--measured", type=Path, help="a CSV file: nm, and shade over sun")
    given = parser.parse_args()
    study = Study(given.out)
    for title, cube in (("450 to 947 nm", drone_cube(study)), ("400 to 2,500 nm", study.cube)):
        jobs = [
            partial(trial, study, cube, fold, seed, given.measured)
            for fold in study.unseen_ends()
            for seed in range(given.seeds)
        ]
        figures = gathered(on_every_core(jobs))
        rows = []
        for light in (light for column, light in figures if column == "oa"):
            oa, lost, refused = (
                percent([float(np.mean(figures[column, light]))])
                for column in ("oa", "lost", "refused")
            )
            span = " to ".join(percent([end(figures["lost", light])]) for end in (min, max))
            rows.append([light, oa, lost, span, refused])
        print()
        print_table((f"Light, {title}", "OA", "Points lost", "Range", "Refused as unknown"), rows)


if __name__ == "__main__":
    main()
