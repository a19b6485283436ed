"""Tables of text, as spreadsheets and scripts save them: any separator, a title, stray blanks."""

import csv
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files import numerals
from edgehsi.files.text import MAX_TEXT_BYTES, one_line, read_lines

MAX_LONG_ROWS = 5_000_000  # `georef` holds some hundreds of bytes a row, and must fit in 2 GB
_LONG_BYTES = 2**29  # a line log has a row for every line of a flight
_CELLS_AT_ONCE = 2**17  # bounds the memory for cells held as text
_TOP_LINES = 200  # the header is looked for in these, below any title
_SEPARATORS = "\t;,| "  # the earlier ones are less likely to be part of a cell
_NO_ROW = re.compile(r'\s*("?sep=.?"?[\t;,]*|```.*)?\s*')
# A spreadsheet's error, such as #DIV/0! or #N/A, begins a row and not a comment.
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A)(#|%|//)+ *")


@dataclass(frozen=True)
class Table:
    """A table's cells by lower-case column name, with each row's line number in the file."""

    path: Path
    columns: dict[str, Sequence[str]]
    lines: Sequence[int]
    separator: str = ","

    def __len__(self) -> int:
        return len(self.lines)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for a blank. An ambiguous number is refused."""
        cells = self.columns[name]
        # A spreadsheet that writes a thousand as 1.000 uses semicolons, or tabs and whole numbers.
        points_may_group = self.separator == ";" or (
            self.separator == "\t" and any(map(str.isdigit, cells))
        )
        if not (points_may_group and numerals.points_could_group(cells)):
            with suppress(ValueError):
                values = np.array([float(cell or "nan") for cell in cells])
                if not np.isinf(values).any():
                    return values
        mark = numerals.decimal_mark(cells) or numerals.decimal_mark(
            itertools.chain(*self.columns.values())
        )
        found = []
        for line, cell in zip(self.lines, cells, strict=True):
            if not mark and numerals.is_ambiguous(cell) and (points_may_group or "," in cell):
                raise InputError(
                    f"{self.path}, line {line}: its {name} is '{cell}', which could be a decimal "
                    "or thousands. Save the table with no thousands separator, and with commas "
                    "between its cells and points for decimals."
                )
            if (value := numerals.parse(cell, mark or ".")) is None:
                raise InputError(
                    f"{self.path}, line {line}: its {name} is '{one_line(cell[:40])}', which is "
                    "not a number. Correct it."
                )
            found.append(value)
        return np.array(found)


def read_table(path: Path, unnamed: Sequence[str] = ()) -> Table:
    """`unnamed` are the columns of a file that has no header."""
    parts = _parts(path, unnamed, long=False)
    first = next(parts)
    columns = {name: list(cells) for name, cells in first.columns.items()}
    lines = list(first.lines)
    for part in parts:
        lines += part.lines
        if len(lines) * len(columns) > MAX_TEXT_BYTES:  # only short rows can come to more
            raise InputError(f"{path}: has far more columns than its rows fill. Check the file.")
        for name, cells in part.columns.items():
            columns[name] += cells
    return Table(path, dict(columns), lines, first.separator)


def read_long_table(path: Path, unnamed: Sequence[str] = ()) -> Iterator[Table]:
    """A table with a row for each line of a flight, some thousands of rows at a time.

    With `unnamed` the order of the columns is fixed, so no comment is taken for a header. A last
    row that a power cut tore is left out.
    """
    rows = 0
    for part in _parts(path, unnamed, long=True):
        if (rows := rows + len(part)) > MAX_LONG_ROWS:
            raise InputError(
                f"{path}: has over {MAX_LONG_ROWS:,} rows, the limit for such a file. Keep only "
                "the rows that are needed, or split the flight."
            )
        yield part


@dataclass(frozen=True)
class _Layout:
    """How a table is written: its separator, its header if any, and the lines above its rows."""

    separator: str
    header: Sequence[str]
    above: int


def _parts(path: Path, unnamed: Sequence[str], long: bool) -> Iterator[Table]:
    lines = read_lines(path, _LONG_BYTES if long else MAX_TEXT_BYTES)
    try:
        top = list(itertools.islice(lines, _TOP_LINES))
        passed = 0
        while top and not any(map(_is_row, top)):  # a long comment, which may end in the header
            if not (more := list(itertools.islice(lines, _TOP_LINES))):
                break
            passed, top = passed + len(top) - 1, top[-1:] + more
        layout = _layout(top, unnamed, commented=not (long and unnamed))
        names = [re.sub(r"[\s-]+", "_", name.lower()) for name in layout.header] or list(unnamed)
        body = itertools.chain(top[layout.above :], lines)
        rows = _rows(body, layout.separator, passed + layout.above, len(names) if long else 0)
        at_once = max(1, _CELLS_AT_ONCE // max(1, len(names)))
        if not (part := list(itertools.islice(rows, at_once))):
            raise InputError(f"{path}: has no rows. Check that it is the right file.")
        while part:
            yield _table(path, names, part, layout.separator)
            part = list(itertools.islice(rows, at_once))
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Save it as CSV.") from None


def _table(
    path: Path, names: Sequence[str], rows: Sequence[tuple[int, list[str]]], separator: str
) -> Table:
    for line, row in rows:
        if len(row) > len(names) and any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}: has more cells than its {len(names)} columns. Put quotes "
                "around a cell that holds the separator."
            )
    cells = itertools.zip_longest(*(row for _, row in rows), fillvalue="")
    padded = itertools.chain(cells, itertools.repeat(("",) * len(rows)))
    columns: dict[str, Sequence[str]] = {
        name: column for name, column in zip(names, padded, strict=False) if name
    }
    return Table(path, columns, [line for line, _ in rows], separator)


def _rows(
    lines: Iterable[str], separator: str, above: int, whole_row: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, each with its line in the file.

    With `whole_row`, a last line with no line end is torn, and left out, if it has fewer cells
    than that, or ends before the decimal point that the row above has.
    """
    last, before = "", [""]

    def uncommented() -> Iterator[str]:
        nonlocal last
        for last in lines:
            if not (last[0].isdigit() or _is_row(last)):
                yield ""
            else:
                yield last.replace("\t", " ").lstrip() if separator == " " else last

    reader = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True)
    for number, row in enumerate(reader):
        if not any(cells := list(map(str.strip, row))):
            continue
        if whole_row and number and not last.endswith("\n"):
            cut = cells[-1].lstrip("+-").isdigit() and re.search(r"[.,]", before[-1])
            if len(cells) < whole_row or last[-1] == "-" or cut:
                return
        yield above + reader.line_num, (before := cells)


def _is_row(line: str) -> bool:
    return not (_NO_ROW.fullmatch(line) or _COMMENT.match(line))


def _cells(line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line
    row = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _layout(top: Sequence[str], unnamed: Sequence[str], commented: bool) -> _Layout:
    """The first separator that parts most rows, or better, one that parts a header too."""
    found = []
    for separator in _SEPARATORS:
        rows = {n: _cells(line, separator) for n, line in enumerate(top) if _is_row(line)}
        rows = {n: row for n, row in rows.items() if any(row)}
        lower = list(rows.values())[len(rows) // 2 :]
        if 2 * sum(len(row) > 1 for row in lower) > len(lower):
            found.append(_layout_by(separator, top, rows, unnamed, commented))
    for layout in found:
        if layout.header and layout.separator in top[layout.above - 1].replace("\t", "\t "):
            return layout
    if found and not _is_one_column(found[0], top, unnamed):
        return _or_first_row(found[0], top, unnamed)
    return _or_first_row(_Layout("\t", (), 0), top, unnamed)


def _is_one_column(layout: _Layout, top: Sequence[str], unnamed: Sequence[str]) -> bool:
    """Whether the commas are decimal ones, under one name."""
    rows = filter(_is_row, top[layout.above :])
    one_name = not layout.header and (any(map(_is_row, top[: layout.above])) or len(unnamed) == 1)
    return one_name and all(_is_number(row.strip()) for row in rows)


def _or_first_row(layout: _Layout, top: Sequence[str], unnamed: Sequence[str]) -> _Layout:
    """Where nothing looks like a header, the first row is one, unless it can be `unnamed`."""
    first = next((n for n in range(layout.above, len(top)) if _is_row(top[n])), None)
    if layout.header or first is None:
        return layout
    cells = _cells(top[first], layout.separator)
    if unnamed and _is_number(cells[0]):
        return layout
    return _Layout(layout.separator, cells, first + 1)


def _layout_by(
    separator: str,
    top: Sequence[str],
    rows: dict[int, list[str]],
    unnamed: Sequence[str],
    commented: bool,
) -> _Layout:
    """The header is the line above the first row of numbers that is most like one."""
    lower = list(rows.values())[len(rows) // 2 :]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    numeric = {n for row in lower for n, cell in enumerate(row) if _is_number(cell)}

    def is_data(row: Sequence[str]) -> bool:
        numbers = [_is_number(cell) for n, cell in enumerate(row) if cell and n in numeric]
        return _is_number(row[0]) or (2 * sum(numbers) > len(numbers) and 2 * len(row) > width)

    def is_plainly_data(row: Sequence[str]) -> bool:
        numbers = (_is_number(cell) for n, cell in enumerate(row) if cell and n in numeric)
        return is_data(row) and 2 * len(row) > width and all(numbers)

    # A title with a date in it can pass for data, but a header then parts it from the true rows.
    runs = [list(run) for data, run in itertools.groupby(rows, lambda n: is_data(rows[n])) if data]
    if not runs:
        return _Layout(separator, (), 0)
    first = next((run for run in runs if any(is_plainly_data(rows[n]) for n in run)), runs[0])[0]
    candidates = []
    for n, line in enumerate(top[:first]):
        comment = _COMMENT.match(line)
        if _NO_ROW.fullmatch(line) or (comment and not commented):
            continue
        text = line[comment.end() :] if comment else line
        cells = _cells(text, separator)
        if comment and len(cells) == 1:  # NumPy writes a header as it was typed
            cells = re.split(r"[\s,;]+", text.strip())
        names = {cell for cell in cells if cell}
        prose = len(cells) != width or any(" " in name or _is_number(name) for name in names)
        if len(names) > 1 and 2 * len(names) >= width and not (comment and unnamed and prose):
            words = sum(not _is_number(name) for name in names)
            candidates.append((min(words, width), len(cells) == width, not comment, n, cells))
    if not candidates:
        return _Layout(separator, (), first)
    *_, line_number, header = max(candidates)
    return _Layout(separator, header, line_number + 1)


def _is_number(cell: str) -> bool:
    value = numerals.parse(cell, ".")
    return value is not None and not math.isnan(value)
