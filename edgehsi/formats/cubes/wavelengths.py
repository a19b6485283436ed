"""Band centres in nanometres, from files that state their units wrongly or not at all."""

import re
from collections.abc import Sequence

import numpy as np

from edgehsi.alarms.kinds import AlarmKind

_NOT_LENGTHS = ("index", "wavenumber", "ghz", "mhz", "cm-1", "cm^-1", "1/cm")
_NANOMETRES_IN = {"angstrom": 0.1, "angstroms": 0.1, "å": 0.1, "mm": 1e6, "cm": 1e7}
_NUMBER = r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_WITH_UNIT = re.compile(rf"(?<![\d.]){_NUMBER} ?(?:nm|nanomet|[uµμ]m|micro)", re.IGNORECASE)
_ALONE = re.compile(rf"(?:^|\(){_NUMBER}\)?$", re.IGNORECASE)


def to_nanometres(
    values: Sequence[float], bands: int, source: object, units: str = ""
) -> tuple[float, ...] | None:
    """The values as nanometres, or None where they are not wavelengths.

    Size decides the unit, as no camera works below 100 nm or above 100 micrometres. Only
    the rare units that size cannot tell are taken as stated.
    """
    centres = np.asarray(values, float) * _NANOMETRES_IN.get(units, 1)
    if not centres.size:
        return None
    if centres.size != bands:
        AlarmKind.ODD_FILE.report(
            f"{source}: ignoring its {centres.size} wavelengths, as it has {bands} bands."
        )
        return None
    numbered = np.array_equal(centres, np.arange(1, bands + 1))
    if units in _NOT_LENGTHS or numbered or not ((centres > 0) & (centres < 1e6)).all():
        return None
    scale = _nanometres_in_unit(float(np.median(centres)))
    return tuple(round(float(centre) * scale, 6) for centre in centres)


def _nanometres_in_unit(typical: float) -> float:
    if typical < 1e-4:
        return 1e9  # metres
    return 1000 if typical < 100 else 1  # micrometres, or nanometres


def from_band_names(names: Sequence[str]) -> list[float]:
    """The numbers in names like '450.2', '450.2 nm' or 'Band 7 (0.45 Micrometers)'."""
    found = [_WITH_UNIT.search(name[:200]) or _ALONE.search(name[:200]) for name in names]
    values = [float(match[1]) for match in found if match]
    return values if len(values) == len(names) else []
