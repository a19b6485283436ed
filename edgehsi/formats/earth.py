"""The Earth's size, for short distances. A map's own coordinates come from PROJ."""

import math

_EQUATOR_RADIUS_METRES = 6_378_137.0  # of WGS 84
_ECCENTRICITY_SQUARED = 6.694_379_99e-3  # likewise

# A sphere of this radius gives any short distance to about half a percent.
MEAN_RADIUS_METRES = 6_371_000
MEAN_METRES_A_DEGREE = math.radians(MEAN_RADIUS_METRES)
EQUATOR_METRES_A_DEGREE = math.radians(_EQUATOR_RADIUS_METRES)


def metres_a_degree(latitude: float) -> tuple[float, float]:
    """Of latitude and of longitude, on WGS 84."""
    squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(math.radians(latitude)) ** 2
    across = EQUATOR_METRES_A_DEGREE / math.sqrt(squeeze)
    return across * (1 - _ECCENTRICITY_SQUARED) / squeeze, across * math.cos(math.radians(latitude))
