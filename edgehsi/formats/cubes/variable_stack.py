"""One cube from the variables Band1, Band2 and so on, as GDAL writes a cube to NetCDF."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from edgehsi.formats.cubes.variables import Variable
from edgehsi.formats.cubes.wavelengths import from_band_names

_OF_EACH_BAND = {"scale_factor": 1, "add_offset": 0}  # with what a band that has none means


def stacked_bands(variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Those variables as one, called `bands`. Empty if there are none, or they are not alike."""
    names = itertools.takewhile(variables.__contains__, (f"Band{n}" for n in itertools.count(1)))
    bands = [variables[name] for name in names]
    kinds = {(b.shape, b.dimensions, b.numeric, b.text("_FillValue")) for b in bands}
    if len(bands) < 2 or len(kinds) > 1 or len(bands[0].shape) != 2 or "bands" in variables:
        return {}
    first = bands[0]
    attributes = dict(first.attributes)
    for name, otherwise in _OF_EACH_BAND.items():
        attributes[name] = [(band.numbers(name) or [otherwise])[0] for band in bands]
    attributes["wavelength"] = from_band_names([b.text("wavelength", "long_name") for b in bands])
    shape = (*first.shape, len(bands))
    dimensions = (*first.dimensions, "band")
    stack = Variable(
        shape, lambda: _Stack(bands), dimensions, attributes, first.inherited, numeric=first.numeric
    )
    return {"bands": stack}


class _Stack:
    """Flat arrays, sliced as one whose last axis is all of them."""

    ndim = 3

    def __init__(self, bands: Sequence[Variable]) -> None:
        self._arrays = [band.load() for band in bands]
        self.dtype = np.result_type(*(array.dtype for array in self._arrays))

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        parts = [array[index[:2]] for array in self._arrays[index[2]]]
        return np.stack(parts, axis=-1, dtype=self.dtype)
