"""The settings that turn a camera's counts into reflectance, and the events of doing so."""

import math
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np

from edgehsi.errors import require_that
from edgehsi.events import EventKind, Severity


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
        require_that(0 < self.exposure_ratio < np.inf, "'exposure_ratio' must be above 0.")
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


class CorrectionEvent(EventKind):
    """What can be wrong with a flight's references, or with its spectra once they are corrected."""

    REFERENCES_UNUSED = Severity.WARNING, "References unused. Set dark and white"
    REFERENCES_UNLIKE_TRAINING = Severity.CRITICAL, "References: {cause}"
    REFERENCE_STALE = Severity.WARNING, "{what} reference is old. Retake it"
    REFERENCE_OTHER_CAMERA = Severity.WARNING, "{what} is of another camera. Retake it"
    REFERENCE_OTHER_GAIN = Severity.WARNING, "{what} is at another gain. Retake it"
    REFERENCE_OTHER_EXPOSURE = Severity.WARNING, "{what} is at another exposure. Retake it"
    REFERENCE_OTHER_DEPTH = Severity.WARNING, "{what} has another bit depth. Retake it"
    EXPOSURE_UNKNOWN = Severity.WARNING, "Exposure may not be the white's. Fix it"
    WRONG_EXPOSURE_RATIO = Severity.WARNING, "exposure_ratio is wrong. Leave it out"
    EXPOSURE_CHANGED = Severity.WARNING, "Exposure changes. Set dark and white"
    EXPOSURE_UNRECORDED = Severity.WARNING, "A file has no exposure. Check its header"
    GAIN_CHANGED = Severity.WARNING, "Gain changes. Classify each part alone"
    DARK_HAS_LIGHT = Severity.CRITICAL, "Dark has light in it. Retake it covered"
    NO_WAVELENGTHS = Severity.WARNING, "No wavelengths. Add them to the header"
    BANDS_GUESSED = Severity.WARNING, "Too many bad bands. Check bad_bands"
    WHITE_CROPPED = Severity.WARNING, "White is cropped. Vignetting stays in"
    WHITE_SATURATED = Severity.WARNING, "White is saturated. Retake it shorter"
    WHITE_UNLIT = Severity.CRITICAL, "White has no light. Retake it uncovered"
    WHITE_PARTIAL = Severity.WARNING, "White panel too small. Retake it closer"
    DEAD_CELLS = Severity.WARNING, "Dead cells filled. Check the references"
    BAND_STUCK = Severity.WARNING, "Band {band} is stuck. Check the camera"
    BAND_SATURATED = Severity.WARNING, "Band {band} is saturated. Shorten exposure"
    LEVEL_UNLIKE_TRAINING = Severity.CRITICAL, "Odd values: {cause}"
