"""Finding a table's separator, headings, units and first row, from the top of its file."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from edgehsi.files import numerals
from edgehsi.files.table_lines import (
    RowShape,
    comment_text,
    filled_width,
    is_content,
    is_number,
    is_setting,
    is_word,
    split_cells,
)

_SEPARATORS = "\t;,| "  # the earlier ones are less likely to be part of a cell
_BLOCK_ROWS = 3  # so many rows of numbers alone are a table, however long the notes around them

_Rows = dict[int, list[str]]  # each line's cells, by its index in the file


@dataclass(frozen=True)
class Expected:
    """What a caller knows of a table before it is read.

    Attributes:
        unnamed: Its columns, if it turns out to have no headings.
        commented_headings: Whether a comment may hold its headings, as NumPy writes them.
        amid_notes: It is two or more columns of numbers, with anything above and below them, as
            an instrument writes. Only the line just above them can then be their headings.
    """

    unnamed: Sequence[str] = ()
    commented_headings: bool = True
    amid_notes: bool = False


@dataclass(frozen=True)
class Layout:
    """How a table is written.

    Attributes:
        start: The index of the line from which its rows are read.
        widest: The most cells that one of its first rows fills.
        headings, units: Empty if it has none.
    """

    shape: RowShape
    start: int
    widest: int
    headings: Sequence[str] = ()
    units: Sequence[str] = ()


@dataclass(frozen=True)
class _Line:
    """A line above the rows, which may hold their headings or units."""

    index: int
    cells: list[str]
    commented: bool

    @property
    def words(self) -> int:
        return sum(bool(cell) and not is_number(cell) for cell in self.cells)


def find_layout(top: Sequence[str], expected: Expected) -> Layout:
    """The first separator that parts the rows, or better, one that parts headings too."""
    layouts = []
    for separator, rows, sample in _plausible_splits(top):
        layouts.append(_layout_of(top, rows, _shape_of(separator, sample), expected))
        if expected.amid_notes:
            return _or_first_row(layouts[0], top)
        if _parts_headings(layouts[-1], top):
            return layouts[-1]
    if layouts and not _has_decimal_commas(layouts[0], top, expected):
        return _or_first_row(layouts[0], top)
    rows = _split(top, "\t")
    has_numbers = any(is_number(cells[0]) for cells in rows.values())
    one_column = RowShape("\t", 1, frozenset([0] if has_numbers else []))
    return _or_first_row(_layout_of(top, rows, one_column, expected), top)


def _split(top: Sequence[str], separator: str) -> _Rows:
    rows = {n: split_cells(line, separator) for n, line in enumerate(top) if is_content(line)}
    return {n: cells for n, cells in rows.items() if any(cells)}


def _plausible_splits(top: Sequence[str]) -> list[tuple[str, _Rows, list[list[str]]]]:
    """Each separator that could be the table's, with the lines so split and a sample of rows."""
    splits = {separator: _split(top, separator) for separator in _SEPARATORS}
    samples = {separator: _block_of_numbers(rows) for separator, rows in splits.items()}
    if longest := max(map(len, samples.values())):
        chosen = [separator for separator in splits if len(samples[separator]) == longest]
    else:
        samples = {separator: _lower_half(rows) for separator, rows in splits.items()}
        chosen = [separator for separator in splits if _mostly_parted(samples[separator])]
    return [(separator, splits[separator], samples[separator]) for separator in chosen]


def _block_of_numbers(rows: _Rows) -> list[list[str]]:
    """The rows that hold only numbers, unless they are too few to be the table."""
    block = [
        n
        for n, cells in rows.items()
        if len(cells) > 1 and not any(map(is_word, cells)) and sum(map(is_number, cells)) > 1
    ]
    if len(block) < _BLOCK_ROWS or sum(n > block[-1] for n in rows) > 4 * len(block):
        return []
    return [rows[n] for n in block]


def _lower_half(rows: _Rows) -> list[list[str]]:
    """Lines that are below any title, and above any footer of words."""
    lines = list(rows.values())
    numbered = (n for n in reversed(range(len(lines))) if any(map(is_number, lines[n])))
    end = next(numbered, 0) + 1
    if 2 * end > len(lines):
        lines = lines[:end]
    return lines[len(lines) // 2 :]


def _mostly_parted(sample: Sequence[Sequence[str]]) -> bool:
    return 2 * sum(len(cells) > 1 for cells in sample) > len(sample)


def _shape_of(separator: str, sample: Sequence[Sequence[str]]) -> RowShape:
    width = Counter(map(len, sample)).most_common(1)[0][0]
    columns = itertools.zip_longest(*sample, fillvalue="")
    numeric = frozenset(n for n, cells in enumerate(columns) if any(map(is_number, cells)))
    return RowShape(separator, width, numeric)


def _layout_of(top: Sequence[str], rows: _Rows, shape: RowShape, expected: Expected) -> Layout:
    """The headings are the line above the first row that is most like them."""
    if not (run := _first_run(rows, shape, expected.amid_notes)):
        return Layout(shape, 0, shape.width)
    first = run[0]
    widest = max(filled_width(rows[n]) for n in run)
    above = _lines_above(top[:first], shape, expected)
    if expected.amid_notes:
        longest = max(len(rows[n]) for n in run)
        candidates = [
            line
            for line in _nearest(above, shape)
            if len(line.cells) >= widest and filled_width(line.cells) <= longest
        ]
    else:
        candidates = [line for line in above if _names_enough(line, shape)]
    if not candidates:
        return Layout(shape, first, widest)
    heading = _best_headings(candidates, shape)
    # Columns may be headed by numbers, as in "nm,101,102", and that line passes for a row.
    is_weak = heading.words < shape.width - 1 and not expected.amid_notes
    if is_weak and 0 in shape.numeric and is_word(rows[first][0]):
        return Layout(shape, first + 1, widest, rows[first])
    below = next((line for line in above if line.index > heading.index), None)
    if below and shape.is_units(below.cells):
        return Layout(shape, below.index + 1, widest, heading.cells, below.cells)
    return Layout(shape, heading.index + 1, widest, heading.cells)


def _first_run(rows: _Rows, shape: RowShape, amid_notes: bool) -> list[int]:
    """A title with a date in it can pass for a row, but headings then part it from true rows."""

    def could_be_row(n: int) -> bool:
        cells = rows[n]
        if not (amid_notes and 0 in shape.numeric):
            return shape.could_be_row(cells)
        is_prose = shape.separator == " " and not shape.is_surely_row(cells)
        return is_number(cells[0]) and len(cells) > 1 and not is_prose

    groups = itertools.groupby(rows, could_be_row)
    runs = [list(run) for are_rows, run in groups if are_rows]
    sure = (run for run in runs if any(shape.is_surely_row(rows[n]) for n in run))
    return next(sure, runs[0] if runs else [])


def _lines_above(lines: Sequence[str], shape: RowShape, expected: Expected) -> list[_Line]:
    """Those that are not empty, less the comments that can be neither headings nor units."""
    found = []
    for index, line in enumerate(lines):
        if is_content(line):
            cells = split_cells(line, shape.separator)
            if is_setting(line) and (shape.separator == " " or any(map(is_number, cells))):
                cells = [line.strip()]
            if any(cells):
                found.append(_Line(index, cells, commented=False))
        elif cells := _cells_of_comment(line, shape, expected):
            found.append(_Line(index, cells, commented=True))
    return found


def _cells_of_comment(line: str, shape: RowShape, expected: Expected) -> list[str]:
    """Empty for a remark, and for a row that was commented out."""
    text = (comment_text(line) or "").strip("\n ")
    if not (text and expected.commented_headings and shape.width > 1):
        return []
    if len(cells := split_cells(text, shape.separator)) == 1:
        cells = re.split(r"[\s,;]+", text.strip())  # NumPy writes headings as they were typed
    if shape.could_be_row(cells) and not _are_numbered_headings(cells, shape):
        return []
    is_prose = len(cells) != shape.width or any(" " in cell or is_number(cell) for cell in cells)
    return [] if expected.unnamed and is_prose else cells


def _are_numbered_headings(cells: Sequence[str], shape: RowShape) -> bool:
    """Whether they are like "nm,101,102" over numbers, or "name,400,410,420" over names."""
    numbers = [numerals.parse(cell, ".") or 0 for cell in cells[1:]]
    rising = len(numbers) > 2 and all(a < b for a, b in itertools.pairwise(numbers))
    return not is_number(cells[0]) and (0 in shape.numeric or rising)


def _nearest(above: Sequence[_Line], shape: RowShape) -> list[_Line]:
    """The last line that is neither a comment nor units, and all below it."""
    stops = [
        n for n, line in enumerate(above) if not (line.commented or shape.is_units(line.cells))
    ]
    return [line for line in above[stops[-1] if stops else 0 :] if not is_number(line.cells[0])]


def _names_enough(line: _Line, shape: RowShape) -> bool:
    names = set(filter(None, line.cells))
    return len(names) >= min(2, shape.width) and 2 * len(names) >= shape.width


def _best_headings(candidates: Sequence[_Line], shape: RowShape) -> _Line:
    """Units serve as headings, as in "nm,%", only where no names that fit stand above them."""

    def likeness(line: _Line) -> tuple[int, ...]:
        fits = len(line.cells) == shape.width
        return min(line.words, shape.width), fits, not line.commented, line.index

    best = max(candidates, key=likeness)
    if not shape.is_units(best.cells):
        return best
    names = [
        line
        for line in candidates
        if line.index < best.index and filled_width(line.cells) >= filled_width(best.cells)
    ]
    return max(names, key=likeness, default=best)


def _parts_headings(layout: Layout, top: Sequence[str]) -> bool:
    """Whether it found headings that have its separator between them."""
    if not layout.headings:
        return False
    return layout.shape.separator in top[layout.start - 1].replace("\t", "\t ")


def _has_decimal_commas(layout: Layout, top: Sequence[str], expected: Expected) -> bool:
    """Whether what seemed to be two columns is one column of numbers, under one name."""
    if layout.headings or layout.shape.separator not in ", ":
        return False
    has_one_name = any(map(is_content, top[: layout.start])) or len(expected.unnamed) == 1
    lines = [line.strip() for line in top[layout.start :] if is_content(line)]
    while lines and layout.shape.could_be_footer(split_cells(lines[-1], layout.shape.separator)):
        lines.pop()
    return has_one_name and not any(map(is_word, lines))


def _or_first_row(layout: Layout, top: Sequence[str]) -> Layout:
    """Where no line looks like headings, the first row is, unless it begins with a number."""
    first = next((n for n in range(layout.start, len(top)) if is_content(top[n])), None)
    if layout.headings or first is None:
        return layout
    cells = split_cells(top[first], layout.shape.separator)
    if is_number(cells[0]):
        return layout
    return replace(layout, start=first + 1, headings=cells)
