"""A recipe: everything that decides what `train` produces."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from edgehsi.errors import require_that
from edgehsi.files.records import from_plain, override, to_plain
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.models.network import Defaults, Loss, Schedule
from edgehsi.models.registry import is_custom, network_class
from edgehsi.radiometry.correction import Correction

Split = Literal["blocks", "random", "none"]

_BLOCKS_TRAIN_FRACTION = 0.5  # the papers' few percent would leave classes without a block


@dataclass(frozen=True)
class FlightFiles:
    """The files of one labelled flight, as a recipe lists them.

    Attributes:
        role: "test" holds the whole flight out.
        test_labels: Held-out labels of the same cube. All of `labels` is then trained on.
        correction: This flight's own references. Default: the recipe's.
    """

    cube: Path
    labels: Path
    role: Literal["train", "test"] = "train"
    test_labels: Path | None = None
    correction: Correction | None = None


@dataclass(frozen=True)
class Recipe:
    """The training settings, as in a recipe's YAML file. None means the model's default.

    Attributes:
        network: The model's own options: patch, width, and the modules to switch off.
        components: How many principal components to keep; 0 standardises the bands instead.
        decorrelate: Where every band is kept, also take out most of what the bands share.
        train_fraction: The share of labelled pixels on the training side of the split.
        validation_fraction: The share of the training side that is set aside to fit the
            temperature, weigh classes and choose the best epoch.
        fewest_of_a_class: In a random split, the fewest of its pixels on the training side.
        schedule: "step" multiplies the learning rate by 0.6 every ten epochs.
        keep: Whether the last epoch is kept, or the one with the best validation accuracy.
        augment: Turn and mirror each training patch at random.
        relight: Show each training pixel or patch as another flight might see it.
    """

    model: str = "linenet"
    network: dict[str, Any] = field(default_factory=dict)
    components: int | None = None
    decorrelate: bool | None = None
    split: Split | None = None
    train_fraction: float | None = None
    validation_fraction: float | None = None
    fewest_of_a_class: int | None = None
    epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    schedule: Schedule | None = None
    weight_decay: float | None = None
    loss: Loss | None = None
    keep: Literal["last", "best"] | None = None
    augment: bool | None = None
    relight: bool | None = None
    seed: int = 0
    device: Literal["auto", "cpu", "cuda"] = "auto"
    class_names: dict[int, str] = field(default_factory=dict)
    reading: ReadOptions = field(default_factory=ReadOptions)
    correction: Correction = field(default_factory=Correction)
    flights: tuple[FlightFiles, ...] = ()

    def __post_init__(self) -> None:
        minima = {"epochs": 1, "batch_size": 2, "components": 0, "seed": 0, "fewest_of_a_class": 1}
        for name, lowest in minima.items():
            value = getattr(self, name)
            require_that(
                value is None or lowest <= value < 2**31, f"'{name}' must be {lowest} or more."
            )
        rate = self.learning_rate
        decay = self.weight_decay
        require_that(rate is None or rate > 0, "'learning_rate' must be above 0.")
        require_that(decay is None or decay >= 0, "'weight_decay' cannot be negative.")
        train = self.train_fraction
        validation = self.validation_fraction
        require_that(
            train is None or 0 < train < 1,
            "'train_fraction' must lie between 0 and 1. To train on all, use --split none.",
        )
        require_that(
            validation is None or 0 <= validation < 1, "'validation_fraction' must be 0 to below 1."
        )
        if not is_custom(self.model):
            object.__setattr__(self, "model", self.model.lower())
        network_class(self.model)

    def options(self, source: Path | str | None = None) -> Any:
        """The `network` section, as the model's own dataclass. Errors name `source`."""
        kind = network_class(self.model).Options
        return from_plain(kind, self.network, f"{source or 'recipe'} ({self.model})", "network")

    def settings(self) -> Defaults:
        """The model's defaults, with what this recipe changes."""
        given = {f.name: getattr(self, f.name) for f in dataclasses.fields(Defaults)}
        if given["train_fraction"] is None and self.split_kind() == "blocks":
            given["train_fraction"] = _BLOCKS_TRAIN_FRACTION
        return override(network_class(self.model).defaults, **given)

    def split_kind(self) -> Split:
        holds_out = any(flight.role == "test" or flight.test_labels for flight in self.flights)
        return self.split or ("none" if holds_out else "blocks")

    def resolved(self) -> "Recipe":
        """The same recipe with nothing left to a default, as a run stores it."""
        return dataclasses.replace(
            self, network=to_plain(self.options()), split=self.split_kind(), **vars(self.settings())
        )
