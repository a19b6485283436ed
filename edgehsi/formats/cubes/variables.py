"""The named arrays of a MATLAB, NumPy, NetCDF or HDF5 file, and what the file says of each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Variable:
    """A named array, not loaded yet.

    Attributes:
        load: Gives something to slice, whose axes are reversed if `reversed_axes` is set.
        dimensions: The name of each axis, or "", in a format that has such names.
        inherited: The attributes of the groups that hold it, and of the file.
        numeric: It holds real numbers. Others describe those that do.
    """

    shape: tuple[int, ...]
    load: Callable[[], Any]
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
    inherited: Mapping[str, Any] = field(default_factory=dict)
    reversed_axes: bool = False
    numeric: bool = True

    def numbers(self, *names: str) -> list[float]:
        """The first of those attributes that holds numbers, its own or inherited. Else empty."""
        for attributes in (self.attributes, self.inherited):
            for values in (np.ravel(attributes[name]) for name in names if name in attributes):
                if values.dtype.kind in "biuf":
                    return values.tolist()
        return []

    def text(self, *names: str) -> str:
        """The first of those attributes of its own, as text. Empty if it has none."""
        return next((as_text(self.attributes[n]) for n in names if n in self.attributes), "")

    @property
    def units(self) -> str:
        return self.text("units", "Units", "unit").lower()

    def stored_type(self, dtype: np.dtype) -> np.dtype:
        """Classic NetCDF has only signed types, and marks the values that are meant unsigned."""
        kind = {"true": "u", "false": "i"}.get(self.text("_Unsigned").lower())
        if kind and dtype.kind in "iu":
            return np.dtype(f"{dtype.str[0]}{kind}{dtype.itemsize}")
        return dtype

    def values(self) -> np.ndarray:
        """All of a small array in one row, unpacked by its own scale and offset."""
        stored = np.ravel(self.load())
        stored = stored.view(self.stored_type(stored.dtype))
        if not {"scale_factor", "add_offset"} & set(self.attributes):
            return stored
        scale = self.numbers("scale_factor") or [1]
        offset = self.numbers("add_offset") or [0]
        return stored.astype(float) * scale[0] + offset[0]


def as_text(value: Any) -> str:
    parts = np.ravel(value).tolist()
    words = (part.decode(errors="replace") if isinstance(part, bytes) else part for part in parts)
    return " ".join(map(str, words)).strip(" \x00")


def own_name(path: str) -> str:
    """A variable's name without its groups, in lower case."""
    return path.rpartition("/")[2].lower()


def nearest_first(name: str, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """The other variables, beginning with those that share the most groups with the named one."""

    def groups_shared(other: str) -> int:
        return len(set(PurePosixPath(name).parents) & set(PurePosixPath(other).parents))

    others = sorted(variables, key=lambda other: (-groups_shared(other), other.count("/")))
    return {other: variables[other] for other in others if other != name}
