"""Cubes stored as arrays: NumPy and MATLAB files, and pictures of labels."""

import math
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from edgehsi.errors import InputError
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
from edgehsi.formats.cubes.hierarchical import hdf5_variables
from edgehsi.formats.cubes.variable_cube import sliced
from edgehsi.formats.cubes.variable_place import Placement
from edgehsi.formats.cubes.variables import Variable

PICTURE_SUFFIXES = (".png", ".bmp", ".gif")
_PICTURE_FORMATS = (
    "PNG",
    "BMP",
    "GIF",
    "TIFF",
    "JPEG",
    "WEBP",
)  # for some others, PIL runs a program
_MATLAB_NUMBERS = {"double", "single", "logical"}
_MATLAB_NUMBERS |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def open_npy(path: Path, reading: ReadOptions) -> Cube:
    """Open a .npy file, lazily."""
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    lines, samples, bands = _as_cube(path, shape, reading)
    layout = Layout(samples, bands, dtype, "bsq" if reading.bands_first else "bip")
    layout.check(path)
    size = path.stat().st_size
    expected = offset + lines * layout.line_bytes
    if size < expected:
        raise InputError(
            f"{path}: has {size} bytes, but its array needs {expected}. Save it again."
        )
    if fortran:
        variable = Variable(shape, partial(np.load, path, mmap_mode="r"))
        order = [1, 2, 0] if reading.bands_first and len(shape) == 3 else list(range(len(shape)))
        return sliced(path, variable, order, Metadata(), Placement())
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
    if require("h5py").is_hdf5(path):
        return {
            name: replace(each, shape=each.shape[::-1], dimensions=(), reversed_axes=True)
            for name, each in hdf5_variables(path).items()
            if "/" not in name and each.text("MATLAB_class") != "char"
        }
    io = require("scipy.io")

    def load(name: str) -> np.ndarray:
        check_expansion(path, math.prod(next(shape for n, shape, _ in listed if n == name)))
        return io.loadmat(path, variable_names=[name])[name]

    listed = io.whosmat(path)
    return {n: Variable(s, partial(load, n)) for n, s, kind in listed if kind in _MATLAB_NUMBERS}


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


def open_picture(path: Path, reading: ReadOptions) -> Cube:
    """Open a picture as one band of grey or palette indices, or three of colour, then any alpha."""
    pil = require("PIL.Image")
    try:
        opened = pil.open(path, formats=_PICTURE_FORMATS)
    except pil.DecompressionBombError:
        raise InputError(
            f"{path}: has over {2 * pil.MAX_IMAGE_PIXELS:,} pixels, the limit for a picture. Save "
            "it as a GeoTIFF or in ENVI's format."
        ) from None
    with opened as image:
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
