"""The values of a NetCDF or HDF5 variable that are no data: fills, and any outside its range."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.cubes.variables import Variable

_FILLS = ("_FillValue", "missing_value", "Data_Ignore_Value")


class NoData:
    """Gives all of a variable's missing values the one value that a cube's metadata can name.

    Attributes:
        value: That value, or None if nothing is missing.
    """

    def __init__(self, path: Path, variable: Variable, stored: np.dtype, labels: bool) -> None:
        self._path = path
        self._board = current_board()
        dtype = variable.stored_type(stored)
        fills = list(dict.fromkeys(value for name in _FILLS for value in variable.numbers(name)))
        if dtype != stored:
            fills = np.array(fills).astype(np.int64).astype(dtype).tolist()
        self._fills = fills
        self._range = _valid_range(path, variable, stored)
        # A map that names a value for no label may have 0 as a class, so none is made up for one.
        # In a cube, 0 marks a pixel only if it is in every band, so any other value comes first.
        marks = fills if labels else [*filter(None, fills), *self._outside(dtype), *fills]
        self.value = next((each for each in marks if _holds(dtype, each)), None)

    def _outside(self, dtype: np.dtype) -> list[float]:
        if self._range is None:
            return []
        if dtype.kind == "f":
            return [np.nan]
        low, high = self._range
        return [end for end in _ends(dtype) if end and not low <= end <= high] or [_ends(dtype)[1]]

    def mark(self, part: np.ndarray) -> None:
        """Put `value` for each missing one in (lines, samples, bands), in place."""
        for fill in self._fills:
            if fill != self.value:
                self._mark_fill(part, fill)
        if self._range:
            self._mark_outside(part, *self._range)

    def _mark_fill(self, part: np.ndarray, fill: float) -> None:
        found = np.isnan(part) if np.isnan(fill) else part == fill
        if fill == 0:  # it marks a pixel only if it is in every band
            found = found.all(axis=2)
        if found.any():
            part[found] = self.value or 0

    def _mark_outside(self, part: np.ndarray, low: float, high: float) -> None:
        outside = (part < low) | (part > high)
        if not outside.any():
            return
        unmarked = part[outside & (part != (self.value or 0))]
        if unmarked.size:
            self._board.set(
                AlarmKind.ODD_FILE,
                f"{self._path}: has values such as {unmarked[0]:g} outside its valid range, "
                f"{low:g} to {high:g}. Those pixels are taken as no data. "
                "If they are sound, remove its valid_range, valid_min or valid_max.",
                about=f"{self._path}'s valid range",
            )
        part[outside] = self.value or 0


def _ends(dtype: np.dtype) -> tuple[float, float]:
    limits = np.iinfo(dtype)
    return limits.min, limits.max


def _holds(dtype: np.dtype, value: float) -> bool:
    if dtype.kind not in "iu":
        return True
    return _ends(dtype)[0] <= value <= _ends(dtype)[1] and value == int(value)


def _valid_range(path: Path, variable: Variable, stored: np.dtype) -> tuple[float, float] | None:
    """The lowest and the highest valid value, as they are stored. None if every value is valid."""
    dtype = variable.stored_type(stored)
    bounds = _stated_bounds(variable)
    if dtype.kind == "b" or not np.isfinite(bounds).any():
        return None
    bounds = _as_stored(bounds, variable, stored)
    if len(bounds) != 2 or not bounds[0] < bounds[1]:
        AlarmKind.ODD_FILE.report(f"{path}: ignoring its valid range, which makes no sense.")
        return None
    low, high = bounds
    if dtype.kind != "f":
        least, most = _ends(dtype)
        if low <= least and high >= most:
            return None
    return low, high


def _stated_bounds(variable: Variable) -> list[float]:
    own = replace(variable, inherited={})
    low = own.numbers("valid_min") or [-np.inf]
    high = own.numbers("valid_max") or [np.inf]
    return own.numbers("valid_range") or low + high


def _as_stored(bounds: list[float], variable: Variable, stored: np.dtype) -> list[float]:
    dtype = variable.stored_type(stored)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.array(bounds).astype(dtype).tolist()
    if all(isinstance(bound, float) for bound in bounds):
        return _packed(bounds, variable, dtype)
    if dtype.kind == "u" and stored.kind == "i":  # the bounds are written as signed too
        values = 2 ** (8 * dtype.itemsize)
        return [bound % values if isinstance(bound, int) else bound for bound in bounds]
    return bounds


def _packed(bounds: list[float], variable: Variable, dtype: np.dtype) -> list[float]:
    """CF gives the range in stored values, but many files give it, as floats, in scaled ones."""
    scale = variable.numbers("scale_factor") or [1]
    offset = variable.numbers("add_offset") or [0]
    if len(scale + offset) != 2 or not scale[0]:
        return bounds
    packed = np.round((np.array(bounds) - offset[0]) / scale[0])
    low, high = _ends(dtype)
    fits = all(low - 1 <= each <= high + 1 for each in packed[np.isfinite(packed)])
    if not fits:
        return bounds
    return (packed if scale[0] > 0 else packed[::-1]).tolist()
