"""The board profile: how to calibrate a bundle, and how to build its engine."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from edgehsi.errors import InputError, require_that
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.cubes.cube import MAX_SAMPLES, ReadOptions
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.backends.choice import MAX_BLOCK
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.kinds import open_source

log = logging.getLogger(__name__)

Method = Literal["minmax", "percentile", "entropy"]


@dataclass(frozen=True)
class BoardProfile:
    """Settings for quantising a bundle and building its engine: the keys of calib/*.yaml.

    Attributes:
        precision: Default: `calibrate` makes every one; `build` takes FP16 if there is one.
        method: How an activation's INT8 range is chosen.
        exclude: Shell-style patterns of layers to leave in FP32.
        max_oa_loss: With labels, the percentage points of overall accuracy that may be lost.
        min_agreement: Without labels, the fraction of pixels that must match FP32.
        samples: The camera's line width, which an engine is built for.
        block: The most lines that the engine takes in one step.
    """

    precision: Precision | None = None
    method: Method = "percentile"
    percentile: float = 99.99
    exclude: tuple[str, ...] = ()
    max_oa_loss: float = 0.5
    min_agreement: float = 0.99
    samples: int = 640
    block: int = 16
    workspace_mib: int = 1024
    reading: ReadOptions = field(default_factory=ReadOptions)
    correction: Correction = field(default_factory=Correction)

    def __post_init__(self) -> None:
        require_that(50 < self.percentile < 100, "'percentile' must lie between 50 and 100.")
        require_that(0 <= self.max_oa_loss <= 100, "'max_oa_loss' must be from 0 to 100 points.")
        require_that(0 <= self.min_agreement <= 1, "'min_agreement' must be from 0 to 1.")
        require_that(0 < self.samples <= MAX_SAMPLES, f"'samples' must be 1 to {MAX_SAMPLES}.")
        require_that(0 < self.block <= MAX_BLOCK, f"'block' must be 1 to {MAX_BLOCK}.")
        require_that(self.workspace_mib > 0, "'workspace_mib' must be above 0.")


def fitted_to_flight(
    profile: BoardProfile, flight: FlightProfile, path: Path, bundle: Bundle
) -> tuple[BoardProfile, Source]:
    """The profile with the line width of the flight at `path`, and its unread source."""
    if not flight.source:
        raise InputError(f"{path}: has no 'source', so the line's width is not known. Add one.")
    if flight.bundle and flight.bundle.resolve() != bundle.path.resolve():
        log.warning("%s: flies %s, so it will not use what is built here.", path, flight.bundle)
    source = open_source(flight.source, flight)
    flown = None if flight.precision == "int16" else flight.precision  # no engine is in int16
    precision = profile.precision or flown
    return replace(profile, samples=source.layout.samples, precision=precision), source
