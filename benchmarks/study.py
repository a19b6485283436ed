"""What the accuracy benchmarks share: the scene, the folds, and runs that are trained only once."""

import argparse
import json
import logging
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from edgehsi.demo.indian_pines import write_indian_pines
from edgehsi.formats.records import override
from edgehsi.formats.settings import read_settings
from edgehsi.training.recipe import Recipe
from edgehsi.training.trainer import train_recipe, with_flight

RECIPES = Path(__file__).parent.parent / "export"

Fold = tuple[Path, Path]


def arguments(about: str | None, seeds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("--out", type=Path, default=Path("results"), help="runs here are reused")
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument(
        "--fold",
        nargs=2,
        type=Path,
        action="append",
        default=[],
        metavar=("TRAIN", "TEST"),
        help="label files of an unseen-ground fold of Indian Pines; may be repeated",
    )
    return parser


class Study:
    """A folder with Indian Pines and the runs trained so far."""

    def __init__(self, folder: Path) -> None:
        logging.basicConfig(level=logging.ERROR)
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.cube, self.labels = folder / "indian_pines.hdr", folder / "indian_pines_labels.hdr"
        if not self.labels.exists():
            write_indian_pines(folder)

    def run(
        self,
        recipe: str,
        seed: int,
        fold: Fold | None = None,
        cube: Path | None = None,
        **changes: Any,
    ) -> tuple[Path, dict[str, Any]]:
        """Train on a fold, or else under the model's random protocol. Gives the run and scores."""
        changes = {"seed": seed, "split": "random"} | changes
        out = self.folder / f"{recipe}-{fold[0].stem if fold else changes['split']}-{seed}"
        if not out.exists():
            settings = read_settings(Recipe, RECIPES / f"{recipe}.yaml")
            settings = override(settings, **changes)
            labels, test = fold or (self.labels, None)
            train_recipe(with_flight(settings, cube or self.cube, labels, test), out, True, False)
        return out, json.loads((out / "metrics.json").read_text())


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
