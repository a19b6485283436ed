"""`run.json`: what a run says about itself."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.files.records import read_versioned
from edgehsi.formats.artefacts.bundle import MANIFEST
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.classes import ClassInfo

FORMAT_VERSION = 4
RECORD = "run.json"


@dataclass(frozen=True)
class SplitReport:
    """How the labelled pixels were split into training, validation and test sets.

    Attributes:
        window_overlap: The share of test pixels whose window holds a training pixel.
    """

    kind: str
    train_pixels: int
    validation_pixels: int
    test_pixels: int
    window_overlap: float
    untested_classes: tuple[int, ...]

    @property
    def title(self) -> str:
        """The protocol, as it should be named beside any accuracy."""
        return {
            "blocks": "unseen ground (spatial blocks)",
            "held_out": "held-out labels",
            "random": "random pixels (optimistic)",
            "none": "no test pixels",
        }[self.kind]


@dataclass(frozen=True)
class RunRecord:
    """A training run's `run.json`.

    Attributes:
        cubes: Fingerprints of the flights in `split.npz`.
        design: The settings of `recipe.yaml` that shape the network, by their dotted keys. They are
            repeated here so that the record's checksum covers them. Empty before format 4.
    """

    format_version: int
    written_by: str
    model: str
    features: int
    input: InputSpec
    classes: tuple[ClassInfo, ...]
    split: SplitReport
    cubes: tuple[str, ...]
    design: dict[str, Any] = field(default_factory=dict)


def read_run_record(path: Path) -> RunRecord:
    """The record of the run in a folder."""
    if (path / MANIFEST).is_file() and not (path / RECORD).exists():
        raise InputError(
            f"{path}: is a bundle, so it is not a run. Give the folder that train wrote. An "
            "imported model or a detector has none, so export makes no sense for it."
        )
    if not (path / RECORD).is_file():
        cause = f"has no {RECORD}, so it is not a run" if path.exists() else "no such folder"
        raise InputError(f"{path}: {cause}. Make a run with: edgehsi train CUBE LABELS --out RUN")
    remedy = "Copy the run again, or train it again."
    return read_versioned(RunRecord, path / RECORD, FORMAT_VERSION, remedy)
