"""A detector's part of a manifest: its targets, and the settings that it flies with."""

import math
from dataclasses import dataclass
from typing import Literal

from edgehsi.errors import require_that

DEFAULT_SIZE_PIXELS = 60  # a car, from a drone
MAX_SIZE_PIXELS = 190  # its ring then needs nearly all the look-ahead that a bundle may have
MAX_LOOKAHEAD = 256  # lines, for a bundle of any kind
MAX_TARGETS = 32  # each adds false alarms, and four bytes to every pixel of the map
_LINES_AHEAD = 40  # enough to judge 32 lines at a time, and to outline what they hold


@dataclass(frozen=True)
class BackgroundSpec:
    """How one search learns its background, and what stands out from it.

    The thresholds are empirical. Real ground is far from Gaussian, so those of the chi-square law
    would flag much of it.

    Attributes:
        bins: Neighbouring bands are averaged into at most this many.
        memory_lines: The background is that of so many lines, and of the look-ahead.
        threshold: The contrast with its surroundings above which a cell may be part of an object.
        least_evidence: What an object's cells must have above that in all, in thresholds.
    """

    bins: int
    memory_lines: int
    threshold: float
    least_evidence: float = 0.0

    def __post_init__(self) -> None:
        require_that(
            self.bins > 0 and self.memory_lines > 1 and self.threshold > 0,
            "a detector's 'bins' and 'threshold' must be above 0, and 'memory_lines' above 1.",
        )
        require_that(self.least_evidence >= 0, "'least_evidence' cannot be negative.")


@dataclass(frozen=True)
class DetectorSpec:
    """What a detector seeks, and how. `detector_for` makes one; the defaults are format 3's.

    Attributes:
        size: The largest anomaly's width, in pixels.
        targets: Each target's spectrum, at the manifest's bands and in its units.
        lines_ahead: The look-ahead, beyond what the largest anomaly and its surroundings need.
        anomaly, wide_anomaly: For single pixels, and for cells of several. They share their bins.
        self_test_tolerance: The mean error in probability allowed on the stored lines.
    """

    size: int = 5
    targets: tuple[tuple[float, ...], ...] = ()
    lines_ahead: int = 3
    anomaly: BackgroundSpec = BackgroundSpec(12, 30, math.log(20))
    wide_anomaly: BackgroundSpec = BackgroundSpec(12, 300, math.log(4.5), 2.5)
    target: BackgroundSpec = BackgroundSpec(32, 300, 3.5)
    precision: Literal["fp32"] = "fp32"
    self_test_tolerance: float = 1e-4

    def __post_init__(self) -> None:
        require_that(0 < self.size <= MAX_SIZE_PIXELS, f"'size' must be 1 to {MAX_SIZE_PIXELS}.")
        require_that(self.lines_ahead >= 0, "'lines_ahead' cannot be negative.")
        require_that(
            len(self.targets) <= MAX_TARGETS,
            f"{len(self.targets)} targets are more than {MAX_TARGETS}. Keep those that you seek.",
        )

    def check_fits(self, bands: int, classes: int, lookahead_lines: int) -> None:
        """Refuse a manifest whose other values are not this detector's."""
        require_that(
            all(len(target) == bands for target in self.targets)
            and (classes, lookahead_lines) == (2 + len(self.targets), self.lookahead_lines),
            "the detector disagrees with the bands, the classes or 'lookahead_lines'.",
        )

    @property
    def judges_specks(self) -> bool:
        """Whether it weighs even the smallest objects. One of format 3 flags any strange pixel."""
        return self.anomaly.least_evidence > 0

    @property
    def lookahead_lines(self) -> int:
        return self.lines_ahead + _surroundings_lines(self.size)


def detector_for(size: int, targets: tuple[tuple[float, ...], ...]) -> DetectorSpec:
    """With today's settings, whose reasons are in docs/detection.md."""
    return DetectorSpec(
        size,
        targets,
        lines_ahead=min(_LINES_AHEAD, MAX_LOOKAHEAD - _surroundings_lines(size)),
        anomaly=BackgroundSpec(12, 300, math.log(20), 0.75),
        target=BackgroundSpec(32, 300, 3.5, 0.5),
    )


def _surroundings_lines(size: int) -> int:
    """From an object's first line: the rest of it, and ground a third as long."""
    return size - 1 + max(3, size // 3)
