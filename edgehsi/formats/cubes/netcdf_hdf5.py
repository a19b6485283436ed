"""NetCDF, classic or 4, and HDF5."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.extras import require
from edgehsi.formats.cubes.arrays import Variable

# What a variable's attributes are called here, and in the files.
_ATTRIBUTES = {
    "gain": ("scale_factor",),
    "offset": ("add_offset",),
    "no_data": ("_FillValue", "missing_value", "Data_Ignore_Value"),
    "reflectance_scale": ("Scale_Factor",),
    "wavelengths": ("wavelength", "wavelengths"),
}


def hierarchical_variables(path: Path) -> dict[str, Variable]:
    """The numeric arrays of a file, by their paths within it. None is loaded yet."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    return _classic(path) if classic else _hdf5(path)


def _classic(path: Path) -> dict[str, Variable]:
    with warnings.catch_warnings():  # that the arrays outlive the file, which they may
        warnings.simplefilter("ignore", RuntimeWarning)
        with require("scipy.io").netcdf_file(path, mmap=True) as file:
            return {
                name: Variable(
                    v.shape, partial(np.asarray, v.data), False, v.dimensions, _known(vars(v))
                )
                for name, v in file.variables.items()
                if v.data.dtype.kind in "iuf"
            }


def _hdf5(path: Path) -> dict[str, Variable]:
    h5py, variables = require("h5py"), {}
    file = h5py.File(path, "r")

    def visit(name: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "buif"
        if numeric and not (item.external or item.is_virtual):  # those would read other files
            axes = tuple(
                d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in item.dims
            )
            attributes = _known(file.attrs) | _known(item.attrs)
            variables[name] = Variable(item.shape, partial(file.get, name), False, axes, attributes)

    file.visititems(visit)
    return variables


def _known(attributes: Any) -> dict[str, list[float]]:
    found = {
        ours: np.ravel(attributes[theirs])
        for ours, names in _ATTRIBUTES.items()
        for theirs in names
        if theirs in attributes
    }
    return {name: values.tolist() for name, values in found.items() if values.dtype.kind in "iuf"}
