"""Six cases from three more sensors. README.md says what the folder must hold."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from baselines import best_baseline
from study import Study, on_every_core, percent

from edgehsi import open_cube
from edgehsi.training.recipe import FlightFiles

_YEARS = (2017, 2018, 2019, 2021)
_ERASER = 5


def cases(study: Study, folder: Path) -> dict[str, tuple[FlightFiles, ...]]:
    def divided(scene: str, stem: str) -> tuple[FlightFiles, ...]:
        train, test = (folder / f"{stem}_{side}.npy" for side in ("train", "test"))
        return (FlightFiles(folder / f"{scene}.npz", train, test_labels=test),)

    def flight(stem: str, test: bool) -> FlightFiles:
        files = folder / f"{stem}.npz", folder / f"{stem}_labels.npy"
        return FlightFiles(*files, "test" if test else "train")

    powders = np.load(folder / "powders_2_labels.npy")
    known = study.fold("powders_2", powders * (powders != _ERASER), powders == _ERASER)[0]
    return {
        "Potsdam a": divided("potsdam", "potsdam_a"),
        "Potsdam b": divided("potsdam", "potsdam_b"),
        "Trees": divided("trees", "trees"),
        "Powders": (
            flight("powders_1", False),
            FlightFiles(folder / "powders_2.npz", known, "test"),
        ),
        **{
            f"Crowns {tested}": tuple(flight(f"crowns_{year}", year == tested) for year in _YEARS)
            for tested in _YEARS[2:]
        },
    }


def _scores(study: Study, name: str, flights: tuple[FlightFiles, ...], seed: int) -> dict[str, Any]:
    return study.run("linenet", seed, name=name.replace(" ", "-"), flights=flights, split="none")[1]


def _baseline(study: Study, name: str, flights: tuple[FlightFiles, ...]) -> tuple[float, str]:
    if not (kept := study.folder / f"baseline-{name}.json").exists():
        sides: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {"train": [], "test": []}
        for files in flights:
            cube = open_cube(files.cube).read()
            sides[files.role].append((cube, np.load(files.labels)))
            if files.test_labels:
                sides["test"].append((cube, np.load(files.test_labels)))
        kept.write_text(json.dumps(best_baseline(sides["train"], sides["test"])))
    return tuple(json.loads(kept.read_text()))


HEADER = ("Case", "`linenet`", "Best baseline", "Which", "Refused as unknown", "Seconds to train")


def rows(study: Study, folder: Path, seeds: range) -> Iterator[list[str]]:
    every = cases(study, folder)
    runs = on_every_core(
        [partial(_scores, study, *case, s) for case in every.items() for s in seeds]
    )
    baselines = on_every_core([partial(_baseline, study, *case) for case in every.items()])
    for n, (name, (baseline, which)) in enumerate(zip(every, baselines, strict=True)):
        own = runs[n * len(seeds) :][: len(seeds)]
        refused = percent([float(np.mean([run["unknown_share"] for run in own]))])
        seconds = f"{max(run['seconds'] for run in own):.0f}"
        yield [
            name,
            percent(run["oa"] for run in own),
            percent([baseline]),
            which,
            refused,
            seconds,
        ]
    means = [float(np.mean([run["oa"] for run in runs[s :: len(seeds)]])) for s in seeds]
    yield [
        "**Mean**",
        percent(means),
        percent([float(np.mean([p for p, _ in baselines]))]),
        "",
        "",
        "",
    ]
