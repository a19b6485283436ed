"""The settings of `edgehsi georef`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edgehsi.errors import require_that
from edgehsi.files.records import check_above_zero
from edgehsi.formats.outputs.line_log import Mount

Triple = tuple[float, float, float]

_RIVALS = ({"fov", "view_angles"}, {"ground", "dem"})


@dataclass(frozen=True)
class GeorefSettings:
    """The settings of `georef`: the keys of its --config file, which flags override.

    Attributes:
        fov: Degrees between the outer edges of a pinhole line, whose sample 0 is to port.
        view_angles: A table of each sample's angles, in place of `fov`.
        flip: The samples run the other way across the track.
        mount: How the camera is held: fixed, nadir (stabilised to look straight down), or by a
            gimbal that gives its angles. Default: what the line log says, or else fixed.
        boresight: The camera's roll, pitch and yaw on its mount, in degrees.
        lever_arm: Metres forward, right and down, from where the position is measured to the lens.
        time_offset: Seconds to add to a line's time, to find its pose.
        ground: The height of flat ground in metres, in the datum of the altitude.
        dem: A raster of such heights, in place of `ground`.
        nav: Navigation files, in place of each map's line log.
        resolution: The side of a cell in metres. Default: a pixel's width under the aircraft.
        crs: Default: the local UTM zone.
        max_bank: Leave out lines with more degrees of roll.
        max_turn: Leave out lines on which the heading changes by more degrees a second.
        min_area: Leave patches of fewer square metres out of the vectors.
    """

    fov: float | None = None
    view_angles: Path | None = None
    flip: bool = False
    boresight: Triple = (0.0, 0.0, 0.0)
    lever_arm: Triple = (0.0, 0.0, 0.0)
    time_offset: float = 0.0
    ground: float | None = None
    dem: Path | None = None
    nav: tuple[Path, ...] = ()
    resolution: float | None = None
    crs: str | None = None
    max_bank: float | None = None
    max_turn: float | None = None
    min_area: float = 0.0
    mount: Mount | None = None

    def __post_init__(self) -> None:
        require_that(self.fov is None or 0 < self.fov < 150, "'fov' must be 0 to 150 degrees.")
        for name in ("resolution", "max_bank", "max_turn"):
            check_above_zero(f"'{name}'", getattr(self, name), 1e6)
        for name in ("ground", "time_offset"):
            require_that(math.isfinite(getattr(self, name) or 0), f"'{name}' must be a number.")
        require_that(self.min_area >= 0, "'min_area' cannot be negative.")
        require_that(not (self.fov and self.view_angles), "give 'fov' or 'view_angles', not both.")
        require_that(self.ground is None or not self.dem, "give 'ground' or 'dem', not both.")


@dataclass(frozen=True)
class GivenSettings:
    """Settings, and the `keys` among them that the user gave. A flight's record has the others."""

    settings: GeorefSettings
    keys: frozenset[str] = frozenset()


def with_rivals(keys: Iterable[str]) -> frozenset[str]:
    """The keys, and any that one of them stands in place of."""
    named = frozenset(keys)
    return named.union(*(pair for pair in _RIVALS if named & pair))
