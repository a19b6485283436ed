"""Long tables of numbers, and the file of line times that several formats share."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.tables import read_long_table


def read_unnamed(path: Path, names: Sequence[str], needed: int) -> np.ndarray:
    """(rows, needed): the first columns of a file that has no heading."""
    parts = []
    for table in read_long_table(path, names):
        if list(table.columns) != list(names):
            raise InputError(
                f"{path}: does not begin with a row of {len(names)} numbers. Give the file as the "
                "camera's software wrote it."
            )
        parts.append(np.column_stack([table.numbers(name) for name in names[:needed]]))
    rows = np.concatenate(parts)
    if np.isnan(rows).any(axis=1).all():
        raise InputError(f"{path}: no row has {', '.join(names[:needed])}. Check the file.")
    return rows


def read_times(path: Path) -> np.ndarray:
    """Seconds, a row for each line."""
    return read_unnamed(path, ("time",), 1)[:, 0]


def times_beside(path: Path) -> Path | None:
    """x.times or x.bil.times, for a file x.lcf."""
    names = (f"{path.stem}{middle}.times" for middle in ("", ".bil", ".bip", ".bsq", path.suffix))
    return next(filter(Path.is_file, map(path.with_name, names)), None)
