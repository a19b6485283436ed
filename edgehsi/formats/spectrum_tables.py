"""A table of spectra, with a column for each or a row for each, as numbers under headings."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files import numerals
from edgehsi.files.table_lines import (
    comment_text,
    is_blank,
    is_number,
    is_setting,
    is_word,
    split_cells,
    without_unit,
)
from edgehsi.files.tables import Table, read_table
from edgehsi.formats.spectrum_headings import Heading

LAYOUT = "Give a table with the wavelengths in its first column, and a column for each target."

_FEWEST_VALUES = 3
_SHORTEST_NM = 200  # a heading below this may be a plot's number
_WAVELENGTH = re.compile(r"wave|lambda|λ|^(wl|wvl|nm|[uµμ]m)\b", re.IGNORECASE)
# R writes 350 as X350.
_BAND_HEADING = re.compile(r"[a-z_]*(\d[\d.,]*(e[-+]?\d+)?) ?(nm|[uµμ]m)?", re.IGNORECASE)
_ENVI_PLOT_COLUMN = re.compile(r"Column \d+: *(.*?)\s*")
_SPECTRA_VISTA_COLUMNS = ("Wavelength", "Rad. (Ref.)", "Rad. (Target)", "Reflectance %")
_RADIANCE_NOTE = re.compile(
    r"\W*((y ?)?units|measurement|wavelength|data ?type|quantity)\b.*\b(radiance|sr)\b"
    r"|\W*(spectral )?radiance\W*([(\[].*)?$",
    re.IGNORECASE,
)
_MOST_REPEATED = 0.25  # of the wavelengths: an instrument's detectors overlap by far less


@dataclass(frozen=True, eq=False)
class SpectrumColumns:
    """What a file has at each wavelength, whether or not it is a spectrum to seek.

    Attributes:
        wavelengths: In the file's own unit.
        values: (headings, wavelengths), with NaN where one is missing.
    """

    wavelengths: list[float]
    headings: list[Heading]
    values: np.ndarray


def read_spectrum_table(path: Path) -> SpectrumColumns:
    table = _with_declared_headings(read_table(path, amid_notes=True))
    if found := _from_rows(table):
        return found
    if len(table) < _FEWEST_VALUES:
        raise InputError(f"{path}: holds no spectra. {LAYOUT}")
    return _from_columns(table)


def _with_declared_headings(table: Table) -> Table:
    """An ENVI plot names its columns in its notes, and a Spectra Vista .sig's are always alike."""
    declared = [found[1] for line in table.notes if (found := _ENVI_PLOT_COLUMN.fullmatch(line))]
    if table.notes and table.notes[0].startswith("/*** Spectra Vista"):
        declared = list(_SPECTRA_VISTA_COLUMNS)
    width = len(table.headings)
    if declared and not any(map(any, table.cells[len(declared) :])):
        return replace(table, headings=[*declared, *[""] * width][:width])
    # A remark of two or three words is no row of headings.
    last = [line for line in table.notes if line.strip()][-1:]
    is_remark = any(comment_text(line) and table.separator not in line for line in last)
    if is_remark and not any(map(_WAVELENGTH.search, table.headings)):
        return replace(table, headings=[""] * width)
    return table


def _from_columns(table: Table) -> SpectrumColumns:
    """The wavelengths are named so, or else come first. Before them is usually only an index."""
    numeric = [n for n, cells in enumerate(table.cells) if any(map(is_number, cells))]
    if len(numeric) == 1 and not _WAVELENGTH.search(table.headings[numeric[0]]):
        raise InputError(f"{table.path}: has values, but no wavelengths. {LAYOUT}")
    _check_heading_count(table, len(numeric))
    first = next((n for n in numeric if _WAVELENGTH.search(table.headings[n])), 0)
    others = [n for n in numeric if n > first]
    others = others or [n for n in numeric if n < first and table.headings[n]]
    if not others:
        raise InputError(f"{table.path}: holds no spectra. {LAYOUT}")
    if any(_WAVELENGTH.match(table.headings[n]) for n in others):
        raise InputError(f"{table.path}: cannot tell which columns are spectra. {LAYOUT}")
    numbers = _numbers(table, [first, *others])
    wavelengths = numbers[0]
    values = numbers[1:]
    if (unplaced := np.isnan(wavelengths) & ~np.isnan(values).all(axis=0)).any():
        line = table.lines[int(unplaced.argmax())]
        raise InputError(f"{table.path}, line {line}: has values, but no wavelength. Correct it.")
    noted = "radiance" if any(map(_RADIANCE_NOTE.match, table.notes)) else ""
    headings = [Heading(table.headings[n], _unit(table, n)) for n in others]
    if noted and not any(each.quantity or each.in_percent for each in headings):
        headings = [replace(each, unit=noted) for each in headings]
    known = ~np.isnan(wavelengths)
    _refuse_stacked_spectra(table, wavelengths[known])
    return SpectrumColumns(wavelengths[known].tolist(), headings, values[:, known])


def _refuse_stacked_spectra(table: Table, wavelengths: np.ndarray) -> None:
    """Resampling would average them. Wavelengths that were only rounded repeat side by side."""
    distinct = len(np.unique(wavelengths))
    if distinct >= (1 - _MOST_REPEATED) * len(wavelengths):
        return
    runs = 1 + np.count_nonzero(np.diff(wavelengths))
    has_names = any(len(set(filter(is_word, cells))) > 1 for cells in table.cells)
    if runs > distinct or has_names:
        raise InputError(
            f"{table.path}: repeats its wavelengths, so it has several spectra in one column. "
            f"{LAYOUT}"
        )


def _unit(table: Table, column: int) -> str:
    return "%" if any(cell.endswith("%") for cell in table.cells[column]) else table.units[column]


def _check_heading_count(table: Table, columns: int) -> None:
    """Headings that do not fit the rows were taken for a note. Decimal commas can do that."""
    last = next((line for line in reversed(table.notes) if line.strip()), None)
    if last is None or is_setting(last) or any(table.headings):
        return
    cells = split_cells(comment_text(last) or last, table.separator)
    if len(cells) > 1 and _WAVELENGTH.match(cells[0]):
        raise InputError(
            f"{table.path}: has {len(cells)} headings for {columns} columns. Save it as CSV, with "
            "quotes around any cell that holds the separator."
        )


def _from_rows(table: Table) -> SpectrumColumns | None:
    """A row for each spectrum, under headings that are wavelengths. None for any other table.

    Of the other columns, the first that holds words has the names.
    """
    if not any(table.headings) and any(is_word(cells[0]) for cells in table.cells):
        table = replace(
            table,
            headings=[cells[0] for cells in table.cells],
            cells=[cells[1:] for cells in table.cells],
            lines=table.lines[1:],
        )
    bands = _band_columns(table)
    if len(bands) < _FEWEST_VALUES or len(bands) == len(table.cells):
        return None
    texts = [_BAND_HEADING.sub(r"\1", table.headings[n]) for n in bands]
    mark = numerals.decimal_mark(itertools.chain(texts, *table.cells)) or "."
    wavelengths = [numerals.parse(text, mark) or 0.0 for text in texts]
    others = [n for n in range(len(table.cells)) if n not in bands]
    worded = [n for n in others if any(map(is_word, table.cells[n]))]
    if not worded and _could_be_by_columns(table, wavelengths):
        return None
    names = table.cells[(worded or others)[0]]
    rows = zip(*(table.cells[n] for n in bands), strict=True)
    units = ["%" if any(cell.endswith("%") for cell in row) else "" for row in rows]
    headings = [Heading(name, unit) for name, unit in zip(names, units, strict=True)]
    return SpectrumColumns(wavelengths, headings, _numbers(table, bands).T)


def _band_columns(table: Table) -> list[int]:
    """The longest run of columns that hold numbers, under headings that could be wavelengths."""

    def is_band(n: int) -> bool:
        named_so = _BAND_HEADING.fullmatch(table.headings[n])
        return bool(named_so) and not all(map(is_word, table.cells[n]))

    groups = itertools.groupby(range(len(table.cells)), is_band)
    return max((list(run) for are_bands, run in groups if are_bands), key=len, default=[])


def _could_be_by_columns(table: Table, headed: Sequence[float]) -> bool:
    """Whether a table of numbers alone has a column for each spectrum, as in "nm,101,102"."""
    rows_are_numbered = all(cell.isdecimal() for cell in table.cells[0]) and (
        int(table.cells[0][0]) < _SHORTEST_NM
    )
    if rows_are_numbered and min(headed) >= _SHORTEST_NM:
        return False
    if any(map(_WAVELENGTH.search, table.headings)):
        return True
    return len(table) >= len(headed)


def _numbers(table: Table, columns: Sequence[int]) -> np.ndarray:
    """(columns, rows). A ratio that failed, as where a panel reads 0, is a missing value."""
    cells = [
        ["" if is_blank(cell) else without_unit(cell) for cell in each] for each in table.cells
    ]
    bare = replace(table, cells=cells)
    return np.array([bare.numbers(n, points_are_decimal=True) for n in columns])
