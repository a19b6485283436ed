"""CSV files, as spreadsheets save them: any separator, decimal commas, and stray blanks."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.text import MAX_TEXT_BYTES, read_text

_LONG_BYTES = 2**29  # a line log has a row for every line of a flight
_ROWS_AT_ONCE = 8192  # bounds the memory for cells held as text


@dataclass(frozen=True)
class Table:
    """A CSV file's cells by lower-case column name, with each row's line number in the file."""

    path: Path
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.lines)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for a blank."""
        with suppress(ValueError):
            values = np.array([float(cell or "nan") for cell in self.columns[name]])
            if not np.isinf(values).any():
                return values
        found = [_number(cell) for cell in self.columns[name]]
        if None in found:
            row = found.index(None)
            raise InputError(
                f"{self.path}, line {self.lines[row]}: its {name} is "
                f"'{self.columns[name][row][:40]}', which is not a number. Correct it."
            )
        return np.array(found)


def read_table(path: Path, unnamed: Sequence[str] = ()) -> Table:
    """`unnamed` are the columns of a file whose first row is already numbers."""
    return next(_parts(path, unnamed, MAX_TEXT_BYTES, None))


def read_long_table(path: Path, unnamed: Sequence[str] = ()) -> Iterator[Table]:
    """A table with a row for each line of a flight, some thousands of rows at a time."""
    return _parts(path, unnamed, _LONG_BYTES, _ROWS_AT_ONCE)


def _parts(path: Path, unnamed: Sequence[str], limit: int, most: int | None) -> Iterator[Table]:
    rows = _rows(path, read_text(path, limit))
    first = list(itertools.islice(rows, 1))
    named = first and not (unnamed and first[0][1][0] and _number(first[0][1][0]) is not None)
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name in first.pop()[1]] if named else unnamed
    if not (part := first + list(itertools.islice(rows, most))):
        raise InputError(f"{path}: has no rows. Check that it is the right file.")
    while part:
        if long := [line for line, row in part if any(row[len(names) :])]:
            raise InputError(
                f"{path}, line {long[0]}: has more cells than its {len(names)} columns. Put quotes "
                "around a cell that holds the separator."
            )
        columns: dict[str, Sequence[str]] = {
            name: [row[n] if n < len(row) else "" for _, row in part]
            for n, name in enumerate(names)
            if name
        }
        yield Table(path, columns, [line for line, _ in part])
        part = list(itertools.islice(rows, most))


def _rows(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line in the file."""
    text = re.sub(r'^(?:"?sep=.?"?|#.*|```.*)$', "", text, flags=re.MULTILINE)
    first = re.search(r"\S.*", text)
    separator = next((s for s in "\t;," if first and s in first[0]), " ")
    lines = (line[0] for line in re.finditer(r".*\n?", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Save it as CSV.") from None


def _number(cell: str) -> float | None:
    try:
        value = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") or "nan")
    except ValueError:
        return None
    return None if math.isinf(value) else value
