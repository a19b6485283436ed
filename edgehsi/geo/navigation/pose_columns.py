"""The columns of a line log or a navigation CSV, as arrays that take little memory."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.tables import Table, read_long_table
from edgehsi.formats.outputs.line_log import (
    ARMED,
    ATTITUDE,
    BOOT_TIME,
    CLOCK_STEP,
    GIMBAL,
    MOUNT,
    POSITION,
    SPAN,
    UTC_TIME,
    Mount,
)

AGES = ("position_age_ms", "attitude_age_ms")

_EXACT = ("line", "time", BOOT_TIME, UTC_TIME, CLOCK_STEP)
_COARSE = ("height_m", "latency_ms", SPAN, ARMED, *AGES)  # four bytes are enough for these
_TRIPLES = {"position": POSITION, "attitude": ATTITUDE, "gimbal": GIMBAL}
_OTHER_UNITS = {"rad", "radian", "radians", "mrad", "gon", "ft", "feet", "km", "cm", "mm"}


@dataclass(frozen=True, eq=False)
class PoseColumns:
    """What was read from a table of poses.

    Attributes:
        arrays: (rows,) by the line log's names, all NaN for a column that the file lacks. Besides
            those, "position", "attitude" and "gimbal" are the (rows, 3) that their columns are
            views of, and "lost" and "restart" are the flags, as booleans.
        headings: Those that the file has.
        mount: How the camera was held, if the flight's profile said.
    """

    arrays: dict[str, np.ndarray]
    headings: frozenset[str]
    mount: Mount | None


def read_pose_columns(path: Path) -> PoseColumns:
    growing: dict[str, _GrowingColumn] = defaultdict(_GrowingColumn)
    headings: frozenset[str] = frozenset()
    mount: Mount | None = None
    for part in read_long_table(path):
        headings = frozenset(part.columns)
        _check_units(part)
        for name, values in _arrays(part).items():
            growing[name].append(values)
        mount = _mount_in(part) or mount
    arrays = {name: column.array() for name, column in growing.items()}
    for triple, names in _TRIPLES.items():
        arrays |= dict(zip(names, arrays[triple].T, strict=True))
    return PoseColumns(arrays, headings, mount)


def _check_units(part: Table) -> None:
    """A heading names its unit, which a row of units must not contradict."""
    for name in *POSITION, *ATTITUDE, *GIMBAL, "height_m":
        if name in part.columns and part.unit(name) in _OTHER_UNITS:
            raise InputError(
                f"{part.path}: its row of units has '{part.unit(name)}' under {name}. Convert "
                "angles to degrees, and heights to metres."
            )


def _mount_in(part: Table) -> Mount | None:
    written = set(part.columns.get(MOUNT, ()))
    return next((each for each in get_args(Mount) if each in written), None)


def _arrays(part: Table) -> dict[str, np.ndarray]:
    flags = part.columns.get("flags") or [""] * len(part)
    return {
        **{name: _numbers(part, (name,), np.float64)[:, 0] for name in _EXACT},
        **{name: _numbers(part, (name,), np.float32)[:, 0] for name in _COARSE},
        "position": _numbers(part, POSITION, np.float64),
        "attitude": _numbers(part, ATTITUDE, np.float32),
        "gimbal": _numbers(part, GIMBAL, np.float32),
        "lost": np.array([flag in ("dropped", "missing") for flag in flags]),
        "restart": np.array([flag == "restart" for flag in flags]),
    }


def _numbers(part: Table, names: tuple[str, ...], dtype: type) -> np.ndarray:
    """(rows, names). If all are blank it is a read-only view of one NaN, and takes no memory."""
    blank = np.broadcast_to(dtype(np.nan), (len(part), len(names)))
    if not any(any(part.columns.get(name, ())) for name in names):
        return blank
    columns = [part.numbers(name) if name in part.columns else blank[:, 0] for name in names]
    return np.column_stack(columns).astype(dtype)


class _GrowingColumn:
    """Joins the parts that `_arrays` gives as they come, so that none is held twice."""

    def __init__(self) -> None:
        self._data = bytearray()  # empty for as long as every part has been blank
        self._rows = 0

    def append(self, values: np.ndarray) -> None:
        self._first_row = values[:1].copy()
        is_blank = not values.flags.writeable
        if not is_blank and not self._data:
            earlier = np.full((self._rows, *values.shape[1:]), np.nan, values.dtype)
            self._data += earlier.tobytes()
        if not is_blank or self._data:
            self._data += values.tobytes()
        self._rows += len(values)

    def array(self) -> np.ndarray:
        shape = (self._rows, *self._first_row.shape[1:])
        if not self._data:
            return np.broadcast_to(self._first_row, shape)
        return np.frombuffer(self._data, self._first_row.dtype).reshape(shape)
