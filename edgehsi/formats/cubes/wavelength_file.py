"""Band centres from a file of their own, for a cube or a live source that has none."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.table_lines import is_content, is_number, without_unit
from edgehsi.files.tables import column_key, read_table
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.cube import Cube, Metadata
from edgehsi.formats.cubes.envi import read_wavelengths
from edgehsi.formats.cubes.envi_header import Header, header_entries
from edgehsi.formats.cubes.wavelengths import to_nanometres

_MAX_BYTES = 2**21  # ample for the most bands, with other columns or keys beside them
_STEADY_SHARE = 0.75  # of the steps go one way: centres turn back only where detectors overlap
_SAME_NM = 0.5  # centres this near differ only by rounding
_HEADER_KEY = re.compile(r"^\s*(ENVI\s*$|wavelengths?\s*=\s*\{)", re.IGNORECASE | re.MULTILINE)
_UNIT = re.compile(r"(?<=\d) ?(nm|[uµμ]m)\b", re.IGNORECASE)
_BRACKETS = re.compile(r"[\[\](){}\"']")
_CENTRE_COLUMN = re.compile(r"wave|cent(re|er)|lambda|λ|^(c?wl|wvl|nm|[uµμ]m)(\b|_)")
_OTHER_COLUMN = re.compile(r"fwhm|width|number|good|min|max")


def give_wavelengths(cube: Cube, path: Path | None) -> Cube:
    """The cube, with the band centres in `path` unless it has its own."""
    if path:
        cube.metadata = with_wavelengths(cube.metadata, cube.bands, cube.path, path)
        cube.wavelengths_nm = cube.metadata.wavelengths_nm
        cube.files += (path,)
    return cube


def with_wavelengths(metadata: Metadata, bands: int, source: object, path: Path | None) -> Metadata:
    """The metadata of `source`, with the band centres in `path` unless it has its own."""
    if path is None:
        return metadata
    given = read_wavelength_file(path, bands)
    if own := metadata.wavelengths_nm:
        if len(given) != bands or not np.allclose(own, given, rtol=0, atol=_SAME_NM):
            AlarmKind.ODD_FILE.report(
                f"{source}: has wavelengths of its own, {own[0]:g} to {own[-1]:g} nm, so those in "
                f"{path} are not used. If its own are wrong, correct them there."
            )
        return metadata
    if len(given) != bands:
        raise InputError(
            f"{path}: has {len(given)} wavelengths, but {source} has {bands} bands. Give one for "
            "each band, or add --bands-first if the array is (bands, lines, samples)."
        )
    return replace(metadata, wavelengths_nm=given)


def read_wavelength_file(path: Path, bands: int) -> tuple[float, ...]:
    """Nanometres from a list, a table or an ENVI header. `bands` tells decimal commas apart."""
    text = read_text(path, _MAX_BYTES)
    if _HEADER_KEY.search(text):
        header = Header(path, dict(header_entries(path, text)))
        listed = len(header.words("wavelength"))
        centres = read_wavelengths(header, header.integer("bands", listed or bands))
    elif "\x00" in text:
        centres = None
    else:
        values = _plain_list(text) or _column_of_centres(path)
        centres = to_nanometres(values, len(values), path)
    if centres is None:
        raise InputError(
            f"{path}: holds no wavelengths. Give a text file with each band's centre on a line, in "
            "nm or micrometres, or an ENVI header that lists them."
        )
    return centres


def _plain_list(text: str) -> list[float]:
    """The numbers of a list, however it is wrapped. Empty for a table."""
    content = "\n".join(filter(is_content, text.split("\n")))
    bare = _BRACKETS.sub("", _UNIT.sub("", content))
    lines = [line for each in bare.split("\n") if (line := each.strip(" \t,;"))]
    if _begin_with_band_numbers(lines):
        return []
    cells = [re.split(r",?[\s;]+", line) for line in lines]
    commas_separate = "." in bare or any(cell.count(",") > 1 for row in cells for cell in row)
    if commas_separate:
        cells = [re.split(r"[,;\s]+", line) for line in lines]
    try:
        values = [float(cell.replace(",", ".")) for row in cells for cell in row]
    except ValueError:
        return []
    has_columns = 1 < len(cells) < len(values) and len(set(map(len, cells))) == 1
    return [] if has_columns and not _is_steady(values) else values


def _begin_with_band_numbers(lines: list[str]) -> bool:
    """Whether they are like 1,400 and 2,410, whose commas are not decimal ones."""
    numbers = [int(found[1]) for line in lines if (found := re.match(r"(\d{1,9}),", line))]
    return len(numbers) == len(lines) and _are_band_numbers(np.array(numbers))


def _column_of_centres(path: Path) -> list[float]:
    """The column that is named so, or else the only one that could be."""
    table = read_table(path)
    table = replace(table, cells=[list(map(without_unit, cells)) for cells in table.cells])
    keys = [column_key(heading) for heading in table.headings]
    possible = [n for n, key in enumerate(keys) if not _OTHER_COLUMN.search(key)]
    named = [n for n in possible if _CENTRE_COLUMN.search(keys[n])]
    if len(named) == 1 or len(keys) == 1:
        return table.numbers(named[0] if named else 0).tolist()
    numeric = [n for n in named or possible if is_number(table.cells[n][0])]
    columns = [table.numbers(n, points_are_decimal=not any(keys)) for n in numeric]
    return _only_centres(path, columns)


def _only_centres(path: Path, columns: list[np.ndarray]) -> list[float]:
    fitting = [
        each for each in columns if _is_steady(each.tolist()) and not _are_band_numbers(each)
    ]
    if len(fitting) != 1:
        raise InputError(
            f"{path}: cannot tell which column holds the band centres. Add a first row that names "
            "the columns, with that one called wavelength."
        )
    return fitting[0].tolist()


def _is_steady(values: list[float]) -> bool:
    steps = np.diff(values)
    return bool(max(np.sum(steps > 0), np.sum(steps < 0)) >= _STEADY_SHARE * len(steps))


def _are_band_numbers(values: np.ndarray) -> bool:
    """They may skip the bands that were removed."""
    return bool(len(values) > 1 and values[0] < 100 and np.median(np.diff(values)) == 1)
