"""CSV files, as spreadsheets save them: any separator, decimal commas, and stray blanks."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.text import MAX_TEXT_BYTES, read_text


@dataclass(frozen=True)
class Table:
    """Each column's cells, by its name in lower case; and each row's line in the file."""

    path: Path
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.lines)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for a blank."""
        values = np.empty(len(self))
        for row, cell in enumerate(self.columns[name]):
            if (value := _number(cell)) is None:
                raise InputError(
                    f"{self.path}, line {self.lines[row]}: its {name} is '{cell[:40]}', which is "
                    "not a number. Correct it."
                )
            values[row] = value
        return values


def read_table(path: Path, unnamed: Sequence[str] = (), limit: int = MAX_TEXT_BYTES) -> Table:
    """`unnamed` are the columns of a file whose first row is already numbers."""
    text = read_text(path, limit)
    text = re.sub(r'^(?:"?sep=.?"?|#.*|```.*)$', "", text, flags=re.MULTILINE)
    first = text.lstrip().partition("\n")[0]
    separator = next((s for s in "\t;," if s in first), " ")
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        stripped = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
        rows = [(line, row) for line, row in stripped if any(row)]
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Save it as CSV.") from None
    named = rows and not (unnamed and rows[0][1][0] and _number(rows[0][1][0]) is not None)
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name in rows.pop(0)[1]] if named else unnamed
    if not rows:
        raise InputError(f"{path}: has no rows. Check that it is the right file.")
    if long := [line for line, row in rows if any(row[len(names) :])]:
        raise InputError(
            f"{path}, line {long[0]}: has more cells than there are columns. Put quotes around a "
            "cell that holds the separator."
        )
    columns: dict[str, Sequence[str]] = {
        name: [row[n] if n < len(row) else "" for _, row in rows]
        for n, name in enumerate(names)
        if name
    }
    return Table(path, columns, [line for line, _ in rows])


def _number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
    except ValueError:
        return None
    return None if math.isinf(value) else value
