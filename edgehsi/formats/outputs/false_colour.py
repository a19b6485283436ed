"""The rules of every colour picture of a cube: which bands it shows, and their contrast."""

from collections.abc import Sequence

import numpy as np

# Shown as red, green and blue. False colour has near infrared as red, so that plants are red.
TRUE_COLOUR_NM = (640.0, 550.0, 460.0)
FALSE_COLOUR_NM = (850.0, 650.0, 550.0)
_STRETCH = (2, 98)  # percentiles, so that glints and shadows do not set the contrast


def nearest_bands(
    wavelengths_nm: Sequence[float] | None,
    usable: np.ndarray,
    wanted_nm: Sequence[float],
    furthest_nm: float = np.inf,
) -> list[int]:
    """The usable band nearest to each wavelength; or none at all, if one has none near."""
    if not wavelengths_nm:
        return []
    distances = abs(np.array(wavelengths_nm)[usable, None] - wanted_nm)
    if distances.min(axis=0).max() > furthest_nm:
        return []
    return usable[distances.argmin(axis=0)].tolist()


def shown_bands(
    wavelengths_nm: Sequence[float] | None,
    usable: np.ndarray,
    choices: Sequence[Sequence[float]] = (FALSE_COLOUR_NM,),
    furthest_nm: float = np.inf,
) -> list[int]:
    """Red, green and blue: the first choice that has three bands, or else three spread evenly."""
    for wanted_nm in choices:
        bands = nearest_bands(wavelengths_nm, usable, wanted_nm, furthest_nm)
        if len(set(bands)) == 3:
            return bands
    return [int(usable[len(usable) * quarter // 4]) for quarter in (3, 2, 1)]


def stretch_limits(pixels: np.ndarray) -> np.ndarray:
    """(2, 3): the values of (pixels, 3) that are shown darkest, and brightest."""
    return np.percentile(pixels, _STRETCH, axis=0)
