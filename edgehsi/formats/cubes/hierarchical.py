"""Listing the variables of NetCDF and HDF5 files."""

import warnings
from collections import ChainMap
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats.cubes.gdal_files import is_stored_elsewhere
from edgehsi.formats.cubes.variable_stack import stacked_bands
from edgehsi.formats.cubes.variables import Variable, as_text, own_name

_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def hierarchical_variables(path: Path) -> dict[str, Variable]:
    """The variables of a NetCDF or HDF5 file, by their paths within it. None is loaded yet."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        raise InputError(
            f"{path}: is NetCDF's 64-bit data format (CDF-5), and is not read here. Convert it "
            "with: nccopy -k nc4 IN OUT.nc"
        )
    variables = _netcdf3_variables(path) if start.startswith(b"CDF") else hdf5_variables(path)
    return variables | stacked_bands(variables)


def _netcdf3_variables(path: Path) -> dict[str, Variable]:
    with warnings.catch_warnings():  # that the arrays outlive the file, which they may
        warnings.simplefilter("ignore", RuntimeWarning)
        with require("scipy.io").netcdf_file(path, mmap=True) as file:
            return {
                name: Variable(
                    v.shape,
                    partial(np.asarray, v.data),
                    v.dimensions,
                    v._attributes,
                    file._attributes,
                    numeric=v.data.dtype.kind in "iuf",
                )
                for name, v in file.variables.items()
            }


def hdf5_variables(path: Path) -> dict[str, Variable]:
    """The datasets whose values are in the file itself. No link out of it is followed."""
    h5py = require("h5py")
    variables = {}
    file = h5py.File(path, "r")

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset):
            return
        if is_stored_elsewhere(item):
            AlarmKind.ODD_FILE.report(f"{path}: ignoring '{name}', which is kept in other files.")
        elif not as_text(item.attrs.get("NAME", "")).startswith(_ONLY_A_DIMENSION):
            groups = (file[f"/{group}".rstrip(".")].attrs for group in PurePosixPath(name).parents)
            variables[name] = Variable(
                item.shape or (),
                partial(file.get, name),
                _dimensions(name, item) if item.shape else (),
                item.attrs,
                ChainMap(*groups),
                numeric=item.dtype.kind in "buif",
            )

    file.visititems(visit)
    return variables


def _dimensions(name: str, item: Any) -> tuple[str, ...]:
    if item.is_scale and item.ndim == 1:
        return (own_name(name),)
    return tuple(map(_axis_name, item.dims))


def _axis_name(axis: Any) -> str:
    """Its label, or else its scale's name. One that NetCDF's library made up is no name."""
    name = axis.label
    if not name and len(axis):
        name = own_name(axis[0].name)
    return "" if name.startswith("phony_dim") else name
