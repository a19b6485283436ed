"""A detector's part of a manifest: its targets, and the settings that it flies with."""

import math
from dataclasses import dataclass
from typing import Literal

from edgehsi.errors import require_that

MAX_SIZE_PIXELS = 190  # its ring then needs nearly all the look-ahead that a bundle may have
MAX_TARGETS = 32  # each adds false alarms, and four bytes to every pixel of the map
# An anomaly has this many times the squared distance of the ground around it. Real ground is far
# from Gaussian, so a threshold from the chi-square law would flag much of it.
ANOMALY_RATIO = 20


@dataclass(frozen=True)
class BackgroundSpec:
    """How a running background is learnt.

    Attributes:
        bins: Neighbouring bands are averaged into at most this many.
        memory_lines: A line's weight falls by about e over so many later lines.
        threshold: The contrast with its surroundings at which a pixel scores 1.
    """

    bins: int
    memory_lines: int
    threshold: float

    def __post_init__(self) -> None:
        require_that(
            self.bins > 0 and self.memory_lines > 1 and self.threshold > 0,
            "a detector's 'bins' and 'threshold' must be above 0, and 'memory_lines' above 1.",
        )


@dataclass(frozen=True)
class DetectorSpec:
    """What a detector seeks, and how. The reasons for the defaults are in docs/detection.md.

    Attributes:
        size: The largest object's width, in pixels.
        targets: Each target's spectrum, at the manifest's bands and in its units.
        lines_ahead: The background holds so many lines beyond the one that is scored.
        self_test_tolerance: The mean error in probability allowed on the stored lines.
    """

    size: int = 5
    targets: tuple[tuple[float, ...], ...] = ()
    lines_ahead: int = 3
    anomaly: BackgroundSpec = BackgroundSpec(12, 30, math.log(ANOMALY_RATIO))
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
    def guard_radius(self) -> int:
        """Pixels this near may be the same object, and are left out of its surroundings."""
        return self.size - 1

    @property
    def ring_radius(self) -> int:
        """The surroundings are a square ring, a third of `size` thick and at least 3 pixels."""
        return self.guard_radius + max(3, self.size // 3)

    @property
    def lookahead_lines(self) -> int:
        return self.lines_ahead + self.ring_radius
