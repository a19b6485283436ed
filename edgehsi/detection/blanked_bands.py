"""Finding where a spectrum was blanked with zeros or a fill value, as its noisy parts often are."""

import numpy as np

_FILL_VALUES = (99, 255, 999, 9999, 99_999, 32_767, 32_768, 65_535)  # of either sign
_LEAST_JUMP = 0.02  # of the spectrum's level: a real one reaches zero in smaller steps
_MOST_DECIMALS = 6


def blanked(values: np.ndarray) -> np.ndarray:
    """(wavelengths,) bool: the runs of such a value to which the spectrum jumps.

    So water, which falls to zero and stays there, is not blanked.
    """
    is_fill = np.isin(abs(values), _FILL_VALUES)
    measured = values[(values > 0) & ~is_fill]
    found = np.zeros(len(values), bool)
    if not measured.size:
        return found
    level = np.percentile(measured, 90)
    suspect = np.isin(values, (0, -1)) | (values < -level)
    suspect |= is_fill & ((values < 0) | (values > 2 * level))
    least_jump = max(_LEAST_JUMP * level, 2 * _rounding(measured))
    known = np.flatnonzero(~np.isnan(values))
    edges = np.flatnonzero(np.diff(suspect[known], prepend=False, append=False))
    for start, stop in edges.reshape(-1, 2):
        with_neighbours = known[max(0, start - 1) : stop + 1]
        if abs(np.diff(values[with_neighbours])).max() > least_jump:
            found[known[start:stop]] = True
    return found


def _rounding(values: np.ndarray) -> float:
    """The step to which they seem to have been rounded."""
    for decimals in range(_MOST_DECIMALS):
        if np.allclose(values, values.round(decimals), rtol=1e-6, atol=0):
            return 10.0**-decimals
    return 0.0
