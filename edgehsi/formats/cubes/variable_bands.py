"""What a NetCDF, HDF5, MATLAB or NumPy file says of a cube's bands: centres, and which are bad."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.formats.cubes.cube import MAX_BANDS
from edgehsi.formats.cubes.variables import Variable, as_text, own_name
from edgehsi.formats.cubes.wavelengths import to_nanometres

BAND_AXIS = re.compile(
    r"(n_?|num_|number_of_)?(bands?|channels?|spectral|wavelengths?|wl|wvl|lambda)(_\w+)?"
)
_CENTRES = re.compile(
    r"((band_)?cent(er|re|ral)_?)?(wavelengths?|wl|wvl|lambda)(_(nm|um|\dd|cent(er|re)s?))?|"
    r"band_cent(er|re)s?"
)
_STANDARD_NAMES = ("radiation_wavelength", "sensor_band_central_radiation_wavelength")
_WAVELENGTH_UNIT = re.compile(r"nm|nanomet.*|[uµμ]m|micro(n|met).*")
_GOOD_FLAGS = ("good_wavelengths", "good_bands", "bbl", "bad_band_list")  # 1 is good, in all
_WATER_WINDOWS = ("Band_Window_1_Nanometers", "Band_Window_2_Nanometers")  # NEON's
_SHORTEST_NM = 300  # a band coordinate with no unit and lower values only numbers the bands


@dataclass(frozen=True)
class BandCentres:
    """A list in the file that may be the cube's wavelengths, and the axis that it names, if any."""

    values: np.ndarray
    units: str = ""
    dimension: str = ""


def possible_centres(
    name: str, cube: Variable, others: Mapping[str, Variable]
) -> list[BandCentres]:
    """The lists of wavelengths that are as long as some axis of the cube, the likeliest first."""
    found = []
    for key in ("wavelength", "wavelengths", _prisma_list(name)):
        units = cube.text("wavelength_units") or as_text(cube.inherited.get("wavelength_units", ""))
        found.append(BandCentres(np.array(cube.numbers(key)), units.lower()))
    axes = [axis.lower() for axis in cube.dimensions]
    for key, each in others.items():
        if _is_list(each) and math.prod(each.shape) in cube.shape and _is_centres(key, each, axes):
            dimension = each.dimensions[0].lower() if len(each.dimensions) == 1 else ""
            found.append(BandCentres(each.values(), each.units, dimension))
    fitting = [each for each in found if each.values.size and each.values.size in cube.shape]
    return sorted(fitting, key=lambda each: not (each.dimension and each.dimension in axes))


def _prisma_list(name: str) -> str:
    return "List_Cw_Swir" if "swir" in own_name(name) else "List_Cw_Vnir"


def _is_list(variable: Variable) -> bool:
    size = math.prod(variable.shape)
    return variable.numeric and size in variable.shape and size <= MAX_BANDS


def _is_centres(name: str, variable: Variable, axes: list[str]) -> bool:
    own = own_name(name)
    if _CENTRES.fullmatch(own) or variable.text("standard_name") in _STANDARD_NAMES:
        return True
    if own not in axes or own in ("x", "y"):  # a microscope's are in micrometres too
        return False
    if variable.units or not BAND_AXIS.fullmatch(own):
        return bool(_WAVELENGTH_UNIT.fullmatch(variable.units))
    return bool(variable.values().min() >= _SHORTEST_NM)


def describe_bands(
    path: Path,
    name: str,
    cube: Variable,
    others: Mapping[str, Variable],
    centres: BandCentres | None,
    bands: int,
) -> tuple[tuple[float, ...] | None, tuple[int, ...]]:
    """The wavelengths in nanometres, if it has any, and the bad bands."""
    flags = [cube.numbers(*_GOOD_FLAGS, f"{_prisma_list(name)}_Flags")]
    flags += [
        each.values().tolist()
        for key, each in others.items()
        if own_name(key) in _GOOD_FLAGS and _is_list(each)
    ]
    bad = np.equal(next((each for each in flags if len(each) == bands), [1] * bands), 0)
    if centres is None:
        return None, tuple(np.flatnonzero(bad).tolist())
    values = centres.values.astype(float)
    unused = centres.values == 0
    if unused.any() and np.count_nonzero(~unused) > 1 and values.max() > _SHORTEST_NM > bands:
        values = _continued(values, unused)
        bad = bad | unused
    wavelengths = to_nanometres(values.tolist(), bands, path, centres.units)
    for window in map(cube.numbers, _WATER_WINDOWS):
        if wavelengths and len(window) == 2:
            bad |= np.greater_equal(wavelengths, window[0]) & np.less_equal(wavelengths, window[1])
    return wavelengths, tuple(np.flatnonzero(bad).tolist())


def _continued(values: np.ndarray, unused: np.ndarray) -> np.ndarray:
    """PRISMA gives its unused bands a centre of 0. They get the place that the others leave."""
    bands = np.arange(len(values))
    known = np.flatnonzero(~unused)
    step = (values[known[-1]] - values[known[0]]) / (known[-1] - known[0])
    return np.interp(bands, known, values[known]) + step * (bands - bands.clip(*known[[0, -1]]))
