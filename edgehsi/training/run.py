"""The run: the folder that holds a trained model, and how it came to be."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from edgehsi import __version__
from edgehsi.errors import InputError
from edgehsi.evaluation.predict import Predictor
from edgehsi.files.records import read_settings, to_checked_json, to_plain
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.artefacts.run_record import (
    FORMAT_VERSION,
    RECORD,
    RunRecord,
    SplitReport,
    read_run_record,
)
from edgehsi.formats.classes import ClassInfo
from edgehsi.formats.cubes.cube import reporting_damage
from edgehsi.models.linenet import LineNetFormat1
from edgehsi.models.model import Model
from edgehsi.models.network import Projection
from edgehsi.models.novelty import NoveltyModel
from edgehsi.models.registry import build_model, is_custom
from edgehsi.radiometry.scene import Scene
from edgehsi.training.flights import SplitFlight
from edgehsi.training.recipe import Recipe

_RECIPE = "recipe.yaml"
_SAMPLE_LINES = 40  # of the sample that export checks its graph on; several steps of a stream
_SAMPLE_WIDTH = 32  # samples; small, since every run stores it
# Recipes of format 1 lack these options, whose defaults have changed since.
_FORMAT_1_READINGS: dict[str, dict[str, object]] = {
    "dessa": {"reading": "cropped"},
    "ssfan": {"gate": "every_token"},
    "acas2f2n": {"pooled_norm": False},
}


@dataclass(frozen=True)
class Run:
    """A stored training run, from which the model, recipe and split are loaded."""

    path: Path
    record: RunRecord

    def recipe(self) -> Recipe:
        """The settings that it was trained with. One whose design has been edited is refused."""
        recipe = read_settings(Recipe, self.path / _RECIPE)
        self._check_design(recipe)
        if self.record.format_version == 1:
            network = _FORMAT_1_READINGS.get(recipe.model, {}) | recipe.network
            return replace(recipe, network=network)
        return recipe

    def _check_design(self, recipe: Recipe) -> None:
        """Many options change what a network computes, and leave its weights' shapes alone."""
        if not (trained := self.record.design):
            return
        # These options would make no sense to another model.
        found = _design(recipe) if recipe.model == trained["model"] else {"model": recipe.model}
        for key, value in trained.items():
            if found.get(key) != value:
                raise InputError(
                    f"{self.path / _RECIPE}: has been edited. Its '{key}' is "
                    f"{json.dumps(found.get(key))}, but the weights were trained with "
                    f"{json.dumps(value)}. Put that back. For another design, train again with "
                    "--config and an edited copy."
                )

    def load_model(self, trusted: str | None = None) -> Model:
        """The trained model. A user's own class is imported only if `trusted` names it again."""
        record = self.record
        if is_custom(record.model) and trusted != record.model:
            raise InputError(
                f"{self.path}: was trained with the class {record.model}, and opening a run "
                f"imports no code unasked. If you trust it, add --model {record.model}"
            )
        recipe = self.recipe()
        bands = record.input.bands
        classes = len(record.classes)
        if record.format_version == 1 and record.model == "linenet":
            network = LineNetFormat1(classes, recipe.options())
            model = Model(Projection(bands, record.features), network)
        else:
            model = build_model(record.model, recipe.options(), bands, record.features, classes)
        if record.format_version > 1 and not model.has_novelty:
            model.add_novelty(NoveltyModel(bands, classes, model.network.reach, not recipe.relight))
        weights = self._arrays("weights.npz")
        with reporting_damage(self.path / "weights.npz"):
            model.load_state_dict({name: torch.from_numpy(w) for name, w in weights.items()})
        return model.eval()

    def predictor(self, device: torch.device, trusted: str | None = None) -> Predictor:
        model = self.load_model(trusted)
        return as_predictor(model, self.record.input, self.record.classes, device)

    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """A corner of a training flight: (lines, bands, samples) values, and its good pixels."""
        arrays = self._arrays("sample.npz")
        return arrays["values"], arrays["valid"]

    def split_of(self, scene: Scene) -> tuple[np.ndarray, np.ndarray] | None:
        """The training side's labels and the test labels, if this run was trained on that cube."""
        if (fingerprint := scene.fingerprint()) not in self.record.cubes:
            return None
        arrays = self._arrays("split.npz")
        n = self.record.cubes.index(fingerprint)
        return arrays[f"train_{n}"] + arrays[f"validation_{n}"], arrays[f"test_{n}"]

    def _arrays(self, name: str) -> dict[str, np.ndarray]:
        with reporting_damage(self.path / name), np.load(self.path / name) as arrays:
            return dict(arrays)


def _design(recipe: Recipe) -> dict[str, Any]:
    """All that `load_model` takes from a recipe, as JSON holds it."""
    options = {f"network.{key}": value for key, value in to_plain(recipe.options()).items()}
    design = {"model": recipe.model, "relight": recipe.relight} | options
    return dict(json.loads(json.dumps(design)))


def open_run(path: Path | str) -> Run:
    """Read a run's record."""
    return Run(Path(path), read_run_record(Path(path)))


def save_run(
    folder: Path,
    model: Model,
    recipe: Recipe,
    spec: InputSpec,
    classes: tuple[ClassInfo, ...],
    flights: list[SplitFlight],
    split: SplitReport,
) -> None:
    """Write everything but the metrics and the pictures."""
    cubes = tuple(flight.scene.fingerprint() for flight in flights)
    features = model.projection.features
    writer = f"edgehsi {__version__}"
    settings = to_plain(recipe.resolved(), folder)
    (folder / _RECIPE).write_text(yaml.safe_dump(settings, sort_keys=False))
    design = _design(read_settings(Recipe, folder / _RECIPE))  # just as it will be read
    record = RunRecord(
        FORMAT_VERSION, writer, recipe.model, features, spec, classes, split, cubes, design
    )
    (folder / RECORD).write_text(to_checked_json(record))
    weights = {name: tensor.cpu().numpy() for name, tensor in model.state_dict().items()}
    np.savez(folder / "weights.npz", **weights)
    parts = ("train", "validation", "test")
    maps = {f"{part}_{n}": getattr(f, part) for n, f in enumerate(flights) for part in parts}
    np.savez_compressed(folder / "split.npz", **maps)

    # Export checks its graph on real lines; keeping some here spares it the cube.
    first = flights[0]
    labelled = np.argwhere(first.train if first.train.any() else ~first.hidden)
    candidates = labelled[:: 1 + len(labelled) // 32]
    windows = (first.train[y:, x:][:_SAMPLE_LINES, :_SAMPLE_WIDTH] for y, x in candidates)
    # The more classes meet there, the more the check can catch.
    line, sample = candidates[np.argmax([len(np.unique(window)) for window in windows])]
    line = max(0, min(line, first.scene.cube.lines - _SAMPLE_LINES))
    sample = max(0, min(sample, first.scene.cube.samples - _SAMPLE_WIDTH))
    values, valid = first.scene.read(line, line + _SAMPLE_LINES)
    columns = slice(sample, sample + _SAMPLE_WIDTH)
    np.savez_compressed(folder / "sample.npz", values=values[..., columns], valid=valid[:, columns])


def as_predictor(
    model: Model, spec: InputSpec, classes: tuple[ClassInfo, ...], device: torch.device
) -> Predictor:
    """Wrap a torch model for evaluation."""

    def infer(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits, novelty = model.to(device).infer(*(torch.from_numpy(a).to(device) for a in arrays))
        return logits.cpu().numpy(), novelty.cpu().numpy()

    return Predictor(spec, classes, model.network.reach, model.macs_per_pixel(), infer)
