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
                found = np.isnan(part) if np.isnan(fill) else part == fill
                if (found := found.all(axis=2) if fill == 0 else found).any():
                    part[found] = self.value or 0
        if self._range and (outside := (part < self._range[0]) | (part > self._range[1])).any():
            if (unmarked := part[outside & (part != (self.value or 0))]).size:
                self._board.set(
                    AlarmKind.ODD_FILE,
                    f"{self._path}: has values such as {unmarked[0]:g} outside its valid range, "
                    f"{self._range[0]:g} to {self._range[1]:g}. Those pixels are taken as no data. "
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
    own = replace(variable, inherited={})
    dtype = variable.stored_type(stored)
    bounds = own.numbers("valid_range") or [
        *(own.numbers("valid_min") or [-np.inf]),
        *(own.numbers("valid_max") or [np.inf]),
    ]
    if dtype.kind == "b" or not np.isfinite(bounds).any():
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            bounds = np.array(bounds).astype(dtype).tolist()
    elif all(isinstance(bound, float) for bound in bounds):
        bounds = _packed(bounds, variable, dtype)
    elif dtype.kind == "u" and stored.kind == "i":
        bounds = [b % 2 ** (8 * dtype.itemsize) if isinstance(b, int) else b for b in bounds]
    if len(bounds) != 2 or not bounds[0] < bounds[1]:
        AlarmKind.ODD_FILE.report(f"{path}: ignoring its valid range, which makes no sense.")
        return None
    if dtype.kind != "f" and bounds[0] <= _ends(dtype)[0] and bounds[1] >= _ends(dtype)[1]:
        return None
    return bounds[0], bounds[1]


def _packed(bounds: list[float], variable: Variable, dtype: np.dtype) -> list[float]:
    """CF gives the range in stored values, but many files give it, as floats, in scaled ones."""
    scale = variable.numbers("scale_factor") or [1]
    offset = variable.numbers("add_offset") or [0]
    if len(scale + offset) != 2 or not scale[0]:
        return bounds
    packed = np.round((np.array(bounds) - offset[0]) / scale[0])
    low, high = _ends(dtype)
    fits = all(low - 1 <= each <= high + 1 for each in packed[np.isfinite(packed)])
    return packed[:: 1 if scale[0] > 0 else -1].tolist() if fits else bounds
