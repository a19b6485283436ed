"""Cubes stored as arrays: NumPy, MATLAB, NetCDF and HDF5 files, and pictures of labels."""

import math
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from edgehsi.errors import InputError, listing, suggest
from edgehsi.extras import require
from edgehsi.formats.cubes.cube import (
    Cube,
    Layout,
    Metadata,
    RawCube,
    ReadOptions,
    SlicedCube,
    check_expansion,
)
from edgehsi.formats.cubes.wavelengths import to_nanometres

PICTURE_SUFFIXES = (".png", ".bmp", ".gif")
_WAVELENGTH_NAMES = {"wavelength", "wavelengths", "wavelengths_nm", "wl", "wvl", "lambda"}
_BAND_AXES = {*_WAVELENGTH_NAMES, "band", "bands", "channel", "channels", "spectral"}
_ACROSS_AXES = {"x", "crosstrack", "cross_track", "column", "lon", "longitude", "easting"}
_MATLAB_NUMBERS = {"double", "single", "logical"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# What a variable's attributes are called here, and in the files.
_ATTRIBUTES = {
    "gain": ("scale_factor",),
    "offset": ("add_offset",),
    "no_data": ("_FillValue", "missing_value", "Data_Ignore_Value"),
    "reflectance_scale": ("Scale_Factor",),
    "wavelengths": ("wavelength", "wavelengths"),
}


@dataclass(frozen=True)
class Variable:
    """A named array in a MATLAB, NumPy, NetCDF or HDF5 file, not loaded yet.

    Attributes:
        load: Gives something to slice, whose axes are reversed if `reversed_axes` is set.
        dimensions: The name of each axis, or "", in a format that has such names.
        attributes: Any of gain, offset, no_data, reflectance_scale and wavelengths.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    dimensions: tuple[str, ...] = ()
    attributes: dict[str, list[float]] = field(default_factory=dict)
    reversed_axes: bool = False


def open_npy(path: Path, reading: ReadOptions) -> Cube:
    """Open a .npy file, lazily."""
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    lines, samples, bands = _as_cube(path, shape, reading)
    layout = Layout(samples, bands, dtype, "bsq" if reading.bands_first else "bip")
    layout.check(path)
    size, expected = path.stat().st_size, offset + lines * layout.line_bytes
    if size < expected:
        raise InputError(
            f"{path}: has {size} bytes, but its array needs {expected}. Save it again."
        )
    if fortran:
        variable = Variable(shape, partial(np.load, path, mmap_mode="r"))
        return _sliced(path, variable, _axis_order(variable, reading, set()), Metadata())
    return RawCube(path, lines, layout, Metadata(), offset)


def npz_variables(path: Path) -> dict[str, Variable]:
    """The numeric arrays of a .npz file, none of them loaded yet."""

    def load(member: str) -> np.ndarray:
        with np.load(path) as arrays:
            check_expansion(path, arrays.zip.getinfo(member).file_size)
            return arrays[member]

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shape, _, dtype = _npy_header(file)
            if dtype.kind in "buif":
                variables[member.removesuffix(".npy")] = Variable(shape, partial(load, member))
    return variables


def mat_variables(path: Path) -> dict[str, Variable]:
    """The numeric arrays of a MATLAB file, with their shapes as MATLAB shows them."""
    h5py = require("h5py")
    if h5py.is_hdf5(path):
        file = h5py.File(path, "r")
        return {
            name: Variable(item.shape[::-1], partial(file.get, name), reversed_axes=True)
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and item.dtype.kind in "buif"
            and item.attrs.get("MATLAB_class") != b"char"
        }
    io = require("scipy.io")

    def load(name: str) -> np.ndarray:
        check_expansion(path, math.prod(next(shape for n, shape, _ in listed if n == name)))
        return io.loadmat(path, variable_names=[name])[name]

    listed = io.whosmat(path)
    return {n: Variable(s, partial(load, n)) for n, s, kind in listed if kind in _MATLAB_NUMBERS}


def open_variable(
    path: Path, variables: dict[str, Variable], name: str | None, reading: ReadOptions, labels: bool
) -> Cube:
    """Open the named variable, or else the only one that fits a cube or a label map."""
    if name is None:
        images = {n: v.shape for n, v in variables.items() if sum(s > 1 for s in v.shape) > 1}
        flat = [n for n, shape in images.items() if len(shape) == 2 or shape[2:] == (1,)]
        deep = [n for n, v in variables.items() if len(v.shape) == 3 and n not in flat]
        fitting = flat if labels else deep or flat
        if len(variables) == 1:
            fitting = list(variables)
        if len(fitting) != 1:
            held = listing(f"{n} {v.shape}" for n, v in variables.items()) or "no arrays"
            raise InputError(
                f"{path}: cannot tell which variable is the {'label map' if labels else 'cube'}. "
                f"It holds {held}. Name one, as in {path.name}:{next(iter(fitting), 'NAME')}"
            )
        name = fitting[0]
    if name not in variables:
        raise InputError(f"{path}: has no array called '{name}'. {suggest(name, variables)}")
    variable = variables[name]
    lists = [
        np.ravel(each.load()).tolist()
        for key, each in variables.items()
        if key.rpartition("/")[2].lower() in _WAVELENGTH_NAMES
        and math.prod(each.shape) in variable.shape
    ]
    lists += filter(None, [variable.attributes.get("wavelengths")])
    order = _axis_order(variable, reading, set(map(len, lists)))
    bands = variable.shape[order[2]] if len(order) == 3 else 1
    centres: list[float] = next((each for each in reversed(lists) if len(each) == bands), [])
    gains, offsets, no_data, scale = (
        variable.attributes.get(key, [])
        for key in ("gain", "offset", "no_data", "reflectance_scale")
    )
    metadata = Metadata(
        to_nanometres(centres, bands, path),
        no_data=no_data[0] if no_data else None,
        reflectance_scale=scale[0] if scale and scale[0] > 0 else None,
    )
    return _sliced(path, variable, order, metadata.with_gains(gains, offsets, bands, path))


def _axis_order(variable: Variable, reading: ReadOptions, band_counts: set[int]) -> list[int]:
    """Which axes are the lines, the samples and the bands. Only names and wavelengths can tell."""
    axes, names = list(range(len(variable.shape))), [name.lower() for name in variable.dimensions]
    if len(axes) == 3:
        named = [axis for axis, name in enumerate(names) if name in _BAND_AXES]
        sized = [axis for axis, _ in enumerate(names) if variable.shape[axis] in band_counts]
        axes.append(axes.pop(0 if reading.bands_first else [2, *sized, *named][-1]))
    if len(names) > 1 and names[axes[0]] in _ACROSS_AXES:
        axes[:2] = axes[1], axes[0]
    return axes


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def _as_cube(path: Path, shape: tuple[int, ...], reading: ReadOptions) -> tuple[int, ...]:
    if len(shape) == 2:
        return (*shape, 1)
    if len(shape) != 3:
        raise InputError(f"{path}: its array is {shape}. Save it as (lines, samples, bands).")
    return (*shape[1:], shape[0]) if reading.bands_first else shape


def _sliced(path: Path, variable: Variable, order: list[int], metadata: Metadata) -> Cube:
    shape = _as_cube(path, tuple(variable.shape[axis] for axis in order), ReadOptions())
    Layout(shape[1], shape[2], np.dtype("u1")).check(path)
    array = variable.load()

    def fetch(start: int, stop: int) -> np.ndarray:
        index = [slice(None)] * len(order)
        index[order[0]] = slice(start, stop)
        part = array[tuple(index[::-1])].T if variable.reversed_axes else array[tuple(index)]
        return np.array(np.atleast_3d(part.transpose(order)))

    return SlicedCube(path, shape, array.dtype, metadata, fetch)


def hierarchical_variables(path: Path) -> dict[str, Variable]:
    """The numeric arrays of a NetCDF or HDF5 file, by their paths within it. None is loaded yet."""
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    return _netcdf3_variables(path) if classic else _hdf5_variables(path)


def _netcdf3_variables(path: Path) -> dict[str, Variable]:
    with warnings.catch_warnings():  # that the arrays outlive the file, which they may
        warnings.simplefilter("ignore", RuntimeWarning)
        with require("scipy.io").netcdf_file(path, mmap=True) as file:
            return {
                name: Variable(
                    v.shape, partial(np.asarray, v.data), v.dimensions, _known_attributes(vars(v))
                )
                for name, v in file.variables.items()
                if v.data.dtype.kind in "iuf"
            }


def _hdf5_variables(path: Path) -> dict[str, Variable]:
    h5py, variables = require("h5py"), {}
    file = h5py.File(path, "r")

    def visit(name: str, item: Any) -> None:
        numeric = isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "buif"
        if numeric and not (item.external or item.is_virtual):  # those would read other files
            axes = tuple(
                d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in item.dims
            )
            attributes = _known_attributes(file.attrs) | _known_attributes(item.attrs)
            variables[name] = Variable(item.shape, partial(file.get, name), axes, attributes)

    file.visititems(visit)
    return variables


def _known_attributes(attributes: Any) -> dict[str, list[float]]:
    found = {
        ours: np.ravel(attributes[theirs])
        for ours, names in _ATTRIBUTES.items()
        for theirs in names
        if theirs in attributes
    }
    return {name: values.tolist() for name, values in found.items() if values.dtype.kind in "iuf"}


def open_picture(path: Path, reading: ReadOptions) -> Cube:
    """Open a picture as one band of grey or palette indices, or three of colour, then any alpha."""
    with require("PIL.Image").open(path) as image:
        palette = image.getpalette() if image.mode == "P" else []
        clear = image.info.get("transparency", ())
        keyed = image.mode in ("L", "RGB") and clear != ()  # one colour stands for transparent
        pixels = np.atleast_3d(np.array(image.convert(f"{image.mode}A") if keyed else image))
    if isinstance(clear, bytes):
        clear = [index for index, alpha in enumerate(clear) if not alpha]
    metadata = Metadata(
        class_colours=dict(enumerate(zip(palette[::3], palette[1::3], palette[2::3], strict=True))),
        transparent=tuple(np.ravel(clear).tolist()) if palette else (),
    )
    return SlicedCube(path, pixels.shape, pixels.dtype, metadata, lambda a, b: pixels[a:b])
