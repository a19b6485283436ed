"""The settings that turn a camera's counts into reflectance."""

import math
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path

from edgehsi.errors import require_that
from edgehsi.files.records import check_above_zero


@dataclass(frozen=True)
class Correction:
    """How to turn a camera's counts into reflectance, and which of them to distrust.

    reflectance = (counts - dark) / (white - white_dark) * panel_reflectance / exposure_ratio

    Attributes:
        dark: A recording with the lens covered, at the flight's exposure; or a number, the
            count that every cell reads in the dark.
        white: A recording of the reference panel.
        white_dark: A dark recording at the panel's exposure, if that differs. Default: `dark`.
        panel_reflectance: The panel's reflectance, from 0 to 1.
        exposure_ratio: The flight's exposure time over the panel's. Left at 1, it is worked out
            if both record theirs.
        bad_bands: Camera bands to leave out, from 0, besides those of the header's `bbl`.
        saturation: The count at which the detector is full. Default: the header's `ceiling`, or
            the top of an integer type.
        no_data: The value that marks a missing pixel. Default: the header's.
    """

    dark: Path | float | None = None
    white: Path | None = None
    white_dark: Path | float | None = None
    panel_reflectance: float = 1.0
    exposure_ratio: float = 1.0
    bad_bands: tuple[int, ...] = ()
    saturation: float | None = None
    no_data: float | None = None

    def __post_init__(self) -> None:
        require_that(
            0 < self.panel_reflectance <= 1, "'panel_reflectance' must be above 0 and at most 1."
        )
        check_above_zero("'exposure_ratio'", self.exposure_ratio, 1e9)
        require_that(
            self.white is not None
            or (self.panel_reflectance, self.exposure_ratio, self.white_dark) == (1, 1, None),
            "'panel_reflectance', 'exposure_ratio' and 'white_dark' need a white reference. "
            "Add --white.",
        )
        darks: tuple[object, ...] = (self.dark, self.white_dark)
        levels = [float(dark) for dark in darks if isinstance(dark, Real)]
        require_that(all(map(math.isfinite, levels)), "a dark level must be a finite number.")

    def references(self) -> list[Path]:
        """The recordings that it names."""
        named = (self.dark, self.white, self.white_dark)
        return [Path(each) for each in named if each and isinstance(each, str | PathLike)]
