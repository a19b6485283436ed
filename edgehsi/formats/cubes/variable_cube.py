"""A cube from one variable of a file: which variable, which axis is which, what its values mean."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError, listing, suggest
from edgehsi.formats.cubes.cube import Cube, Layout, Metadata, ReadOptions, SlicedCube
from edgehsi.formats.cubes.variable_bands import (
    BAND_AXIS,
    BandCentres,
    describe_bands,
    possible_centres,
)
from edgehsi.formats.cubes.variable_no_data import NoData
from edgehsi.formats.cubes.variable_place import Placement, direction_of, find_placement
from edgehsi.formats.cubes.variables import Variable, nearest_first
from edgehsi.formats.cubes.wavelength_file import read_wavelength_file

_AXIS_WORDS = ("first", "second", "last")


def open_variable(
    path: Path, variables: dict[str, Variable], name: str | None, reading: ReadOptions, labels: bool
) -> Cube:
    """Open the named variable, or else the only one that fits a cube or a label map."""
    arrays = {key: each for key, each in variables.items() if each.numeric and each.shape}
    name = _only_fitting(path, arrays, labels) if name is None else name.lstrip("/")
    if name not in arrays:
        raise InputError(f"{path}: has no array called '{name}'. {suggest(name, arrays)}")
    variable = arrays[name]
    others = nearest_first(name, variables)
    lists = possible_centres(name, variable, others)
    order = _axis_order(path, variable, others, lists, reading)
    bands = _cube_shape(path, variable, order)[2]
    centres = next((each for each in lists if len(each.values) == bands), None)
    wavelengths, bad_bands = describe_bands(path, name, variable, others, centres, bands)
    placement = find_placement(path, variable, others, order[:2])
    scale = variable.numbers("Scale_Factor") or [100 if variable.units in ("%", "percent") else 0]
    metadata = Metadata(
        wavelengths,
        bad_bands,
        reflectance_scale=scale[0] if scale[0] > 0 else None,
        georeference=placement.georeference,
        class_names=_class_names(variable),
    )
    gains = variable.numbers("scale_factor")
    offsets = variable.numbers("add_offset")
    return sliced(
        path, variable, order, metadata.with_gains(gains, offsets, bands, path), placement
    )


def _only_fitting(path: Path, arrays: dict[str, Variable], labels: bool) -> str:
    fitting = _fitting_names(arrays, labels)
    if len(fitting) != 1:
        held = listing(f"{name} {arrays[name].shape}" for name in fitting or arrays) or "no arrays"
        raise InputError(
            f"{path}: cannot tell which variable is the {'label map' if labels else 'cube'}. "
            f"It holds {held}. Name one, as in {path.name}:{next(iter(fitting), 'NAME')}"
        )
    return fitting[0]


def _fitting_names(arrays: dict[str, Variable], labels: bool) -> list[str]:
    """The flat images for labels. For a cube: those with wavelengths, with bands, or else flat."""
    if len(arrays) == 1:
        return list(arrays)
    flat = []
    deep = []
    for name, variable in arrays.items():
        shape = [variable.shape[axis] for axis in _image_axes(variable)]
        is_image = sum(size > 1 for size in shape) > 1
        if is_image and shape[2:] in ([], [1]):
            flat.append(name)
        elif len(shape) == 3:
            deep.append(name)
    if labels:
        return flat
    spectral = [name for name in deep if possible_centres(name, arrays[name], arrays)]
    return spectral or deep or flat


def _image_axes(variable: Variable) -> list[int]:
    """Its axes, less any that only holds one time or one band."""
    single = {
        axis
        for axis, name in enumerate(variable.dimensions)
        if variable.shape[axis] == 1
        and (name.lower() in ("time", "band") or len(variable.shape) > 3)
    }
    return [axis for axis in range(len(variable.shape)) if axis not in single]


def _axis_order(
    path: Path,
    variable: Variable,
    others: Mapping[str, Variable],
    lists: list[BandCentres],
    reading: ReadOptions,
) -> list[int]:
    """The axes of the lines, the samples and, unless it is flat, the bands."""
    axes = _image_axes(variable)
    names = [name.lower() for name in variable.dimensions] or [""] * len(variable.shape)
    directions = [direction_of(name, others) for name in names]
    if len(axes) == 3:
        named = _axes_named_as_bands(axes, names, lists)
        not_on_the_ground = [axis for axis in axes if not directions[axis]]
        if reading.bands_first:
            band = axes[0]
        elif named:
            band = named[-1]
        elif len(not_on_the_ground) == 1:
            band = not_on_the_ground[0]
        else:
            band = _band_axis_by_length(path, variable, axes, lists, reading)
        axes = [*(axis for axis in axes if axis != band), band]
    if len(axes) > 1 and directions[axes[0]] == "x":
        axes[:2] = axes[1], axes[0]
    return axes


def _axes_named_as_bands(axes: list[int], names: list[str], lists: list[BandCentres]) -> list[int]:
    """Those along which a list of wavelengths runs, or else those with a name such as "band"."""
    of_centres = {each.dimension for each in lists if each.dimension}
    with_centres = [axis for axis in axes if names[axis] in of_centres]
    return with_centres or [axis for axis in axes if BAND_AXIS.fullmatch(names[axis])]


def _band_axis_by_length(
    path: Path, variable: Variable, axes: list[int], lists: list[BandCentres], reading: ReadOptions
) -> int:
    counts = {len(each.values) for each in lists}
    if reading.wavelengths and not counts:
        counts = {len(read_wavelength_file(reading.wavelengths, variable.shape[-1]))}
    fitting = [axis for axis in axes if variable.shape[axis] in counts]
    band = (fitting or axes)[-1]
    # MATLAB and NumPy arrays never name their axes, and have the bands last by custom.
    if len(fitting) != 1 and (variable.dimensions or band != axes[-1]):
        AlarmKind.ODD_FILE.report(
            f"{path}: nothing tells which axis of {variable.shape} is the bands, so the order is a "
            f"guess: the {_AXIS_WORDS[axes.index(band)]} is taken. If that is wrong, add "
            "--wavelengths or --bands-first."
        )
    return band


def _class_names(variable: Variable) -> dict[int, str]:
    values = variable.numbers("flag_values")
    names = variable.text("flag_meanings").split()
    pairs = zip(values, names, strict=True) if len(values) == len(names) else ()
    return {int(n): name.replace("_", " ") for n, name in pairs if n >= 0}


def _cube_shape(path: Path, variable: Variable, order: list[int]) -> tuple[int, ...]:
    if len(order) not in (2, 3):
        raise InputError(
            f"{path}: its array is {variable.shape}. Save it as (lines, samples, bands)."
        )
    shape = (*(variable.shape[axis] for axis in order), 1)[:3]
    Layout(shape[1], shape[2], np.dtype("u1")).check(path)
    return shape


def sliced(
    path: Path, variable: Variable, order: list[int], metadata: Metadata, placement: Placement
) -> Cube:
    """A cube that slices the variable, whose axes in `order` are its lines, samples and bands."""
    shape = _cube_shape(path, variable, order)
    array = variable.load()
    dtype = variable.stored_type(array.dtype)
    no_data = NoData(path, variable, array.dtype, labels=shape[2] == 1)

    def fetch(start: int, stop: int) -> np.ndarray:
        index: list[int | slice] = [slice(None) if a in order else 0 for a in range(array.ndim)]
        if placement.reverse_lines:
            start, stop = shape[0] - stop, shape[0] - start
        index[order[0]] = slice(start, stop)
        part = array[tuple(index[::-1])].T if variable.reversed_axes else array[tuple(index)]
        part = np.atleast_3d(part.transpose(np.argsort(np.argsort(order)))).view(dtype)
        part = part[::-1] if placement.reverse_lines else part
        part = np.array(part[:, ::-1] if placement.reverse_samples else part)
        no_data.mark(part)
        return part

    return SlicedCube(path, shape, dtype, replace(metadata, no_data=no_data.value), fetch)
