"""What the accuracy benchmarks share: the scene, the folds, and runs that are trained only once."""

import argparse
import json
import logging
import multiprocessing
import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from edgehsi import open_cube
from edgehsi.demo.indian_pines import write_indian_pines
from edgehsi.files.records import override, read_settings
from edgehsi.results import as_json
from edgehsi.training import splits
from edgehsi.training.recipe import Recipe
from edgehsi.training.trainer import train_recipe, with_flight

logging.basicConfig(level=logging.ERROR)

RECIPES = Path(__file__).parent.parent / "export"

Fold = tuple[Path, Path]
T = TypeVar("T")

_FOLD_SHARE = 0.35  # of each field; leaves room for the gap and a test side
_FOLD_GAP = 7  # pixels, so that a test pixel's smoothing sees no training pixel
_ENDS = {"top": (0, False), "right": (1, True), "bottom": (0, True), "left": (1, False)}


def arguments(about: str | None, seeds: int = 1) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--out", type=Path, default=Path("results"), help="runs here are reused")
    parser.add_argument("--seeds", type=int, default=seeds)
    return parser


class Study:
    """A folder with Indian Pines and the runs trained so far."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.cube = folder / "indian_pines.hdr"
        self.labels = folder / "indian_pines_labels.hdr"
        if not self.labels.exists():
            write_indian_pines(folder)
        if not self.bare_cube().exists():
            np.save(self.bare_cube(), open_cube(self.cube).read())

    def ids(self) -> np.ndarray:
        return open_cube(self.labels).read()[..., 0]

    def bare_cube(self) -> Path:
        """The same values as an array, which has no wavelengths."""
        return self.folder / "indian_pines_bare.npy"

    def fold(self, name: str, train: np.ndarray, test: np.ndarray) -> Fold:
        files = self.folder / f"{name}.npy", self.folder / f"{name}-test.npy"
        for path, ids in zip(files, (train, test), strict=True):
            if not path.exists():
                np.save(path, ids)
        return files

    def unseen_ends(self) -> list[Fold]:
        """Train on 35% of each field, from each of its four ends; test over 7 pixels from that."""
        ids = self.ids()
        folds = []
        for name, (axis, reverse) in _ENDS.items():
            train = splits.field_starts(ids, _FOLD_SHARE, axis, reverse)
            folds.append(self.fold(name, ids * train, ids * ~splits.near(train, _FOLD_GAP)))
        return folds

    def run(
        self,
        recipe: str,
        seed: int,
        fold: Fold | None = None,
        name: str = "",
        **changes: Any,
    ) -> tuple[Path, dict[str, Any]]:
        """Train on a fold, or else under the model's random protocol. Gives the run and scores."""
        changes = {"seed": seed, "split": "random"} | changes
        out = (
            self.folder / f"{recipe}-{name or (fold[0].stem if fold else changes['split'])}-{seed}"
        )
        if not out.exists():
            settings = read_settings(Recipe, RECIPES / f"{recipe}.yaml")
            settings = override(settings, **changes)
            labels, test = fold or (self.labels, None)
            if not settings.flights:
                settings = with_flight(settings, self.cube, labels, test)
            result = train_recipe(settings, out, True, False)
            (out / "result.json").write_text(json.dumps(as_json(result)))
        return out, json.loads((out / "result.json").read_text())


def on_every_core(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """A process to a core, each with one thread: small networks gain little from more."""
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]


def percent(shares: Iterable[float]) -> str:
    """The mean in percent, with the standard deviation if there are several."""
    values = [100 * share for share in shares]
    spread = f" ± {statistics.stdev(values):.1f}" if len(values) > 1 else ""
    return f"{statistics.mean(values):.1f}{spread}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
