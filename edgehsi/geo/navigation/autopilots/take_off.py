"""The altitude of take-off for one map, which may span more than one flight."""

import logging
from pathlib import Path

import numpy as np

from edgehsi.geo.navigation.poses import take_off_altitude

log = logging.getLogger(__name__)

AIRBORNE_METRES = 10.0  # above take-off: more than a parked aircraft's altitude drifts

_SAME_HOME_METRES = 1.0  # from 40 m, this much changes a swath's width by 2.5%
_STRAY_PERCENT = 2  # of the readings, since `armed` lags by up to a heartbeat


def checked_take_off(
    source: Path, altitude: np.ndarray, height: np.ndarray, armed: np.ndarray
) -> float | None:
    """As `take_off_altitude`, with a warning if the autopilot's home did not stay the same."""
    homes = (altitude - height)[(armed == 1) | (height > AIRBORNE_METRES)]
    homes = homes[np.isfinite(homes)]
    if homes.size:
        low, high = np.percentile(homes, (_STRAY_PERCENT, 100 - _STRAY_PERCENT))
        if high - low > _SAME_HOME_METRES:
            log.warning(
                f"{source}: has take-offs from {low:.1f} to {high:.1f} m within one map, as when "
                "the aircraft is armed again, so part of the mosaic may have the wrong width. If "
                "the ground differs that much, give --dem. If not, the altitude drifted: fly with "
                "'capture: armed', which gives each flight its own map and height."
            )
    return take_off_altitude(altitude, height, armed)
