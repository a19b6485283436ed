"""Named spectra, from a spectrometer's or a spreadsheet's table, or an ENVI spectral library."""

import csv
import re
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files import numerals
from edgehsi.files.text import one_line, read_text
from edgehsi.formats.cubes.envi import find_data, find_header, headers_of, read_layout
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.wavelengths import to_nanometres

_SEPARATORS = "\t;, "
_FEWEST_VALUES = 3
_DELETED = 1e30  # the USGS library marks a deleted value as -1.23e34
_WAVELENGTH_COLUMN = re.compile(r"wave|lambda|λ|^(wl|wvl|nm|[uµμ]m)\b", re.IGNORECASE)
# What an instrument saves beside a spectrum.
_OTHER_COLUMN = re.compile(r"(rad\.|irrad|fwhm|std|(band|channel|index)$)", re.IGNORECASE)
# A heading that says what was measured, and not of what.
_QUANTITY = re.compile(r"(refl\w*|radiance|intensity|counts|values?|dn|y)?\W*", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]?(nm|[uµμ]m|%|-)?[)\]]?", re.IGNORECASE)
_BAND_HEADING = re.compile(r"[a-z_]*(\d[\d.,]*) ?(nm|[uµμ]m)?", re.IGNORECASE)  # R writes X350
_PERCENT_CELL = re.compile(r"(?<=\d) ?%")
_ENVI_PLOT_COLUMN = re.compile(r"^Column \d+: *(.*?)(?:~~\d+)?\s*$", re.MULTILINE)
_SPECTRA_VISTA_COLUMNS = ["wavelength", "rad. of the panel", "rad. of the target", "reflectance %"]
_LAYOUT = "Give a table with the wavelengths in its first column, and a column for each target."


@dataclass(frozen=True, eq=False)
class Spectra:
    """The spectra of one file.

    Attributes:
        values: (spectra, wavelengths), with NaN where one is missing.
        wavelengths_nm: None if the file only numbers its bands.
        reflectance_scale: The value of a perfect reflector, if the file says.
    """

    path: Path
    names: tuple[str, ...]
    values: np.ndarray
    wavelengths_nm: tuple[float, ...] | None
    reflectance_scale: float | None = None


def read_spectra(path: Path) -> Spectra:
    """Read a table of spectra, or an ENVI spectral library by its header or its data."""
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    suffix = path.suffix.lower()
    is_library = suffix in (".hdr", ".sli") or (suffix in ("", ".lib", ".spl") and headers_of(path))
    spectra = _read_library(path) if is_library else _read_table(path)
    spectra.values[~(np.abs(spectra.values) < _DELETED)] = np.nan
    return spectra


def _read_library(path: Path) -> Spectra:
    header = read_header(find_header(path))
    layout, count = read_layout(header), header.integer("lines")
    if layout.bands != 1 or not count:
        raise InputError(f"{header.path}: is not an ENVI spectral library. {_LAYOUT}")
    data, offset = find_data(path), header.integer("header offset", 0)
    if data.stat().st_size < offset + count * layout.line_bytes:
        raise InputError(f"{data}: is shorter than its header says. Copy it again.")
    stored = np.fromfile(data, layout.dtype, count * layout.samples, offset=offset)
    values = stored.reshape(count, -1).astype(float)
    values[values == header.optional("data ignore value")] = np.nan
    if len(good := header.numbers("bbl", layout.samples)) == layout.samples:
        values[:, np.equal(good, 0)] = np.nan
    if len(names := header.words("spectra names")) != count:
        header.ignore("spectra names", f"does not name its {count} spectra")
        names = [""] * count
    centres = header.numbers("wavelength", layout.samples)
    centres_nm = to_nanometres(centres, layout.samples, path, header.word("wavelength units"))
    scale = header.optional("reflectance scale factor")
    return Spectra(
        path, _named(path, names), values, centres_nm, scale if scale and scale > 0 else None
    )


def _read_table(path: Path) -> Spectra:
    """Whatever an instrument writes before the numbers or after them is passed over."""
    text = read_text(path)
    if "\x00" in text:
        raise InputError(f"{path}: is not text. Export it as CSV. {_LAYOUT}")
    readings = [_rows(path, text, separator) for separator in _SEPARATORS]
    rows = max(readings + [_turned(each) for each in readings], key=_count_of_data)
    if _count_of_data(rows) < _FEWEST_VALUES:
        raise InputError(f"{path}: holds no spectra. {_LAYOUT}")
    data = [n for n, row in enumerate(rows) if _is_data(row)]
    body = rows[data[0] : data[-1] + 1]
    if wrong := [row for row in body if not _is_data(row)]:
        raise InputError(f"{path}: '{' '.join(wrong[0])[:60]}' is not all numbers. Correct it.")
    headings = _headings(path, _declared_columns(text) or _heading_row(rows[: data[0]]), body)
    width = len(headings)
    mark = numerals.decimal_mark(cell.rstrip(" %") for row in body for cell in row) or "."
    padded = ((row + [""] * width)[:width] for row in body)
    columns = np.array([[_number(cell, mark) for cell in row] for row in padded]).T
    first = next((n for n, name in enumerate(headings) if _WAVELENGTH_COLUMN.search(name)), 0)
    kept = [
        n
        for n in range(first + 1, width)
        if not (_OTHER_COLUMN.match(headings[n]) or np.isnan(columns[n]).all())
    ]
    if not kept or any(_WAVELENGTH_COLUMN.match(headings[n]) for n in kept):
        raise InputError(f"{path}: cannot tell which columns are spectra. {_LAYOUT}")
    centres_nm = to_nanometres(columns[first].tolist(), len(body), path)
    in_percent = {n for row in (headings, *body) for n, cell in enumerate(row) if "%" in cell}
    scale = 100.0 if in_percent >= set(kept) else None
    names = _named(path, [re.sub(r"[(\[]?%[)\]]?", "", headings[n]) for n in kept])
    return Spectra(path, names, columns[kept], centres_nm, scale)


def _declared_columns(text: str) -> list[str]:
    """The columns of a file that has no row of headings: an ENVI plot, or a Spectra Vista .sig."""
    if text.startswith("/*** Spectra Vista"):
        return _SPECTRA_VISTA_COLUMNS
    return _ENVI_PLOT_COLUMN.findall(text)


def _heading_row(above: list[list[str]]) -> list[str]:
    """The last of the rows above the numbers. A row of units is joined to the names over it."""
    if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1])):
        pairs = zip_longest(*above[-2:], fillvalue="")
        return [f"{name} %" if "%" in unit else name for name, unit in pairs]
    return above[-1] if above else []


def _headings(path: Path, above: list[str], body: list[list[str]]) -> list[str]:
    """A name or a blank for each column. The row `above` the numbers may be only a note."""
    width = max(n + 1 for row in body for n, cell in enumerate(row) if cell)
    if len(above) >= width and not any(above[max(map(len, body)) :]):
        return above
    if above[1:] and _WAVELENGTH_COLUMN.match(above[0]):
        raise InputError(
            f"{path}: has {len(above)} headings for {width} columns. Save it as CSV, with quotes "
            "around any cell that holds the separator."
        )
    return [""] * width


def _rows(path: Path, text: str, separator: str) -> list[list[str]]:
    """Each line by itself, since a stray quote in an instrument's notes would swallow the rest."""
    lines = (line.lstrip("# ").rstrip() for line in text.split("\n") if line.strip(_SEPARATORS))
    split = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    try:
        rows = [next(split([line])) for line in lines if line]
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error}). Save it as CSV.") from None
    return [[cell.strip() for cell in row] for row in rows]


def _turned(rows: list[list[str]]) -> list[list[str]]:
    """A table with a row for each spectrum, as one with a column for each. Otherwise empty.

    Of the columns before the wavelengths, the first that holds words has the names.
    """
    if len(set(map(len, rows))) != 1 or _is_data(rows[0]):
        return []
    columns, bands = [list(column) for column in zip(*rows, strict=True)], list[list[str]]()
    while len(columns) > 1 and (heading := _BAND_HEADING.fullmatch(columns[-1][0])):
        bands.append([heading[1], *columns.pop()[1:]])
    worded = (each for each in columns if any(_number(cell) is None for cell in each[1:]))
    return [next(worded, columns[0]), *reversed(bands)]


def _number(cell: str, mark: str = ".") -> float | None:
    return numerals.parse(_PERCENT_CELL.sub("", cell), mark)


def _is_data(row: list[str]) -> bool:
    numbers = all(_number(cell) is not None for cell in row)
    return len(row) > 1 and bool(row[0]) and numbers


def _count_of_data(rows: list[list[str]]) -> int:
    return sum(map(_is_data, rows))


def _named(path: Path, names: list[str]) -> tuple[str, ...]:
    """A spectrum with no name of its own takes the file's."""
    stand_ins = [f"{path.stem} {n + 1}" for n in range(len(names))] if names[1:] else [path.stem]
    return tuple(
        one_line(stand_in if _QUANTITY.fullmatch(name) else name)
        for name, stand_in in zip(names, stand_ins, strict=True)
    )
