"""The one reader of tables of text, as spreadsheets, scripts and instruments save them.

Any separator will do. A title, comments, a row of units and a footer are never taken for rows.
"""

import csv
import itertools
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.files import numerals
from edgehsi.files.table_layout import Expected, Layout, find_layout
from edgehsi.files.table_lines import RowShape, is_content, is_setting, is_word
from edgehsi.files.text import MAX_TEXT_BYTES, one_line, read_lines

log = logging.getLogger(__name__)

MAX_LONG_ROWS = 5_000_000  # `georef` holds some hundreds of bytes a row, and must fit in 2 GB
_LONG_BYTES = 2**29  # a line log has a row for every line of a flight
_CELLS_AT_ONCE = 2**17  # bounds the memory for cells held as text
_TOP_LINES = 300  # the layout is judged by so many, besides comments and settings
_MAX_TOP_LINES = 20_000  # and by no more than so many in all
_MAX_FOOTER_LINES = 1_000

_Row = tuple[int, list[str]]  # a line's number in the file, and its cells


def column_key(heading: str) -> str:
    """A heading as `Table.columns` has it: in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", heading.strip().lower())


@dataclass(frozen=True)
class Table:
    """A table's cells, column by column.

    Attributes:
        headings, units: One for each column, as written. Blank where the file has none.
        cells: Each column's.
        lines: Each row's line number in the file.
        notes: The lines above the rows.
    """

    path: Path
    headings: Sequence[str]
    units: Sequence[str]
    cells: Sequence[Sequence[str]]
    lines: Sequence[int]
    separator: str
    notes: Sequence[str]

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def columns(self) -> dict[str, Sequence[str]]:
        """The cells of each column that has a heading, by its `column_key`."""
        return {name: self.cells[index] for name, index in self._indices.items()}

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {column_key(name): index for index, name in enumerate(self.headings) if name}

    @cached_property
    def _decimal_mark(self) -> str | None:
        return numerals.decimal_mark(itertools.chain(*self.cells))

    def numbers(self, column: str | int, points_are_decimal: bool = False) -> np.ndarray:
        """A column, by key or index, as floats. A blank or missing value, such as NA, is NaN.

        A number that could be a decimal or thousands is refused.
        """
        index = self._only_index(column) if isinstance(column, str) else column
        cells = self.cells[index]
        # A spreadsheet that writes a thousand as 1.000 uses semicolons, or tabs and whole numbers.
        points_may_group = not points_are_decimal and (
            self.separator == ";" or (self.separator == "\t" and any(map(str.isdigit, cells)))
        )
        if not (points_may_group and numerals.points_could_group(cells)):
            with suppress(ValueError):
                values = np.array([float(cell or "nan") for cell in cells])
                if not np.isinf(values).any():
                    return values
        mark = numerals.decimal_mark(cells) or self._decimal_mark
        found = []
        for line, cell in zip(self.lines, cells, strict=True):
            if not mark and numerals.is_ambiguous(cell) and (points_may_group or "," in cell):
                raise InputError(
                    f"{self._cell_named(index, line, cell)}, which could be a decimal or "
                    "thousands. Save the table with no thousands separator, and with commas "
                    "between its cells and points for decimals."
                )
            value = np.nan if cell in numerals.MISSING else numerals.parse(cell, mark or ".")
            if value is None:
                raise InputError(
                    f"{self._cell_named(index, line, cell)}, which is not a number. Correct it."
                )
            found.append(value)
        return np.array(found)

    def unit(self, column: str) -> str:
        """What a row of units has under a column, by key: in lower case, with no brackets."""
        return self.units[self._indices[column]].strip("()[]").lower()

    def _only_index(self, column: str) -> int:
        index = self._indices[column]
        for heading, cells in zip(self.headings, self.cells, strict=True):
            if column_key(heading) == column and cells != self.cells[index]:
                raise InputError(
                    f"{self.path}: has two columns called '{one_line(heading)}', which differ. "
                    "Delete the wrong one."
                )
        return index

    def _cell_named(self, index: int, line: int, cell: str) -> str:
        name = column_key(self.headings[index]) or f"column {index + 1}"
        return f"{self.path}, line {line}: its {name} is '{one_line(cell[:40])}'"


def read_table(path: Path, unnamed: Sequence[str] = (), *, amid_notes: bool = False) -> Table:
    """A whole table. `Expected` says what the arguments mean."""
    parts = _parts(path, Expected(unnamed, amid_notes=amid_notes), long=False)
    first = next(parts)
    columns = [list(cells) for cells in first.cells]
    lines = list(first.lines)
    for part in parts:
        lines += part.lines
        if len(lines) * len(columns) > MAX_TEXT_BYTES:  # only short rows can come to more
            raise InputError(f"{path}: has far more columns than its rows fill. Check the file.")
        for column, cells in zip(columns, part.cells, strict=True):
            column += cells
    return replace(first, cells=columns, lines=lines)


def read_long_table(path: Path, unnamed: Sequence[str] = ()) -> Iterator[Table]:
    """A table with a row for each line of a flight, some thousands of rows at a time.

    With `unnamed` the order of the columns is fixed, so no comment is taken for headings. A last
    row that a power cut tore is left out.
    """
    rows = 0
    for part in _parts(path, Expected(unnamed, commented_headings=not unnamed), long=True):
        rows += len(part)
        if rows > MAX_LONG_ROWS:
            raise InputError(
                f"{path}: has over {MAX_LONG_ROWS:,} rows, the limit for such a file. Keep only "
                "the rows that are needed, or split the flight."
            )
        yield part


def _parts(path: Path, expected: Expected, long: bool) -> Iterator[Table]:
    lines = read_lines(path, _LONG_BYTES if long else MAX_TEXT_BYTES)
    try:
        top = _top_lines(path, lines)
        layout = find_layout(top, expected)
        empty = _empty_table(path, layout, top, expected)
        width = len(empty.headings)
        body = itertools.chain(top[layout.start :], lines)
        rows = _rows(body, layout, whole_row=width if long else 0)
        rows = _without_footer(path, rows, layout.shape, expected.amid_notes)
        at_once = max(1, _CELLS_AT_ONCE // width)
        if not (part := list(itertools.islice(rows, at_once))):
            raise InputError(f"{path}: has no rows. Check that it is the right file.")
        while part:
            yield _with_rows(empty, part)
            part = list(itertools.islice(rows, at_once))
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Save it as CSV.") from None


def _top_lines(path: Path, lines: Iterator[str]) -> list[str]:
    top = []
    counted = 0
    for line in itertools.islice(lines, _MAX_TOP_LINES):
        top.append(line)
        counted += is_content(line) and not is_setting(line)
        if counted == _TOP_LINES:
            break
    if top and "\x00" in top[0]:
        raise InputError(
            f"{path}: is not text. Save a spreadsheet as CSV, and export an instrument's own file, "
            "such as a binary .asd, as text with its maker's software."
        )
    return top


def _empty_table(path: Path, layout: Layout, top: Sequence[str], expected: Expected) -> Table:
    """The table's columns, with no rows yet."""
    unnamed = expected.unnamed
    if unnamed and not layout.headings and layout.shape.width > len(unnamed) < layout.widest:
        raise InputError(
            f"{path}: has no header row, so the order of its {layout.widest} columns cannot be "
            f"known. Add a first row that names them, or give only {listing(unnamed)}."
        )
    headings = layout.headings or unnamed or [""] * max(layout.widest, layout.shape.width)
    units = [*layout.units, *[""] * len(headings)][: len(headings)]
    return Table(path, headings, units, (), (), layout.shape.separator, top[: layout.start])


def _with_rows(empty: Table, rows: Sequence[_Row]) -> Table:
    width = len(empty.headings)
    for line, cells in rows:
        if len(cells) > width and any(cells[width:]):
            raise InputError(
                f"{empty.path}, line {line}: has more cells than its {width} columns. Put quotes "
                "around a cell that holds the separator, such as a number with a decimal comma."
            )
    columns = list(itertools.zip_longest(*(cells for _, cells in rows), fillvalue=""))[:width]
    columns += [("",) * len(rows)] * (width - len(columns))
    return replace(empty, cells=columns, lines=[line for line, _ in rows])


def _rows(lines: Iterable[str], layout: Layout, whole_row: int) -> Iterator[_Row]:
    """The rows that are not blank. With `whole_row`, a count of cells, a torn last one is not."""
    separator = layout.shape.separator
    line = ""

    def uncommented() -> Iterator[str]:
        nonlocal line
        for line in lines:
            if not (line[0].isdigit() or is_content(line)):
                yield ""
            elif separator == " ":
                yield line.replace("\t", " ").lstrip()
            else:
                yield line

    reader = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True)
    previous = [""]
    for number, row in enumerate(reader):
        cells = list(map(str.strip, row))
        if not any(cells):
            continue
        unfinished = whole_row and number and not line.endswith("\n")
        if unfinished and _is_torn(line, cells, previous, whole_row):
            return
        yield layout.start + reader.line_num, cells
        previous = cells


def _is_torn(line: str, cells: Sequence[str], previous: Sequence[str], whole_row: int) -> bool:
    """Whether it lacks cells, or ends before the decimal point that the row above it has."""
    lacks_decimals = cells[-1].lstrip("+-").isdigit() and re.search(r"[.,]", previous[-1])
    return bool(len(cells) < whole_row or line.endswith("-") or lacks_decimals)


def _without_footer(
    path: Path, rows: Iterable[_Row], shape: RowShape, amid_notes: bool
) -> Iterator[_Row]:
    """A line that could be a footer waits, and is a row after all if a row follows it."""
    ends_at_a_word = amid_notes and 0 in shape.numeric
    waiting: list[_Row] = []
    for row in rows:
        cells = row[1]
        could_be_footer = shape.could_be_footer(cells) or (ends_at_a_word and is_word(cells[0]))
        if could_be_footer and len(waiting) < _MAX_FOOTER_LINES:
            waiting.append(row)
            continue
        if waiting:
            yield from waiting
            waiting = []
        yield row
    if waiting:
        line, cells = waiting[0]
        text = one_line(" ".join(cells))[:40]
        log.info("%s: from line %d ('%s') is taken as a footer.", path, line, text)
