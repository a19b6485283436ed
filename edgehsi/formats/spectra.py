"""Named spectra, from a table, an ENVI spectral library or an ENVI cube of one pixel."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing, suggest
from edgehsi.files.text import one_line
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.cubes.envi import find_data, find_header, headers_of, open_envi, read_layout
from edgehsi.formats.cubes.envi_header import Header, read_header
from edgehsi.formats.cubes.wavelengths import to_nanometres
from edgehsi.formats.labels.naming import name_key
from edgehsi.formats.spectrum_headings import (
    Heading,
    Quantity,
    has_a_sunlit_panel,
    spectra_among,
    without_plot_style,
)
from edgehsi.formats.spectrum_tables import LAYOUT, read_spectrum_table

log = logging.getLogger(__name__)

_DELETED = 1e30  # the USGS library marks a deleted value as -1.23e34
_ENVI_SUFFIXES = (".hdr", ".sli")
_PERHAPS_ENVI_SUFFIXES = ("", ".lib", ".spl", ".spec")  # if there is a header beside it


@dataclass(frozen=True, eq=False)
class Spectra:
    """The spectra of one file.

    Attributes:
        values: (spectra, wavelengths), with NaN where one is missing.
        wavelengths_nm: None if the file only numbers its bands.
        quantities: What the file says that each is, if it does.
        reflectance_scale: The value of a perfect reflector, if the file says.
    """

    path: Path
    names: tuple[str, ...]
    values: np.ndarray
    wavelengths_nm: tuple[float, ...] | None
    quantities: tuple[Quantity | None, ...]
    reflectance_scale: float | None = None


def read_spectra(given: Path) -> Spectra:
    """A file's spectra, or the one that is named after a colon, as in library.sli:tarp."""
    path, wanted = _file_and_name(given)
    suffix = path.suffix.lower()
    if suffix in _ENVI_SUFFIXES or (suffix in _PERHAPS_ENVI_SUFFIXES and headers_of(path)):
        spectra = _read_envi(path, wanted)
    else:
        spectra = _read_table(path, wanted)
    spectra.values[~(np.abs(spectra.values) < _DELETED)] = np.nan
    return spectra


def _file_and_name(given: Path) -> tuple[Path, str | None]:
    """A folder's name may hold a colon, and so may a spectrum's."""
    text = str(given)
    for end in (len(text), *(n for n, character in enumerate(text) if character == ":")):
        if (path := Path(text[:end])).is_file():
            return path, text[end + 1 :] or None
    raise InputError(f"{given}: no such file. Check the path.")


def _read_table(path: Path, wanted: str | None) -> Spectra:
    table = read_spectrum_table(path)
    filled = [n for n, row in enumerate(table.values) if not np.isnan(row).all()]
    headings = [table.headings[n] for n in filled]
    values = table.values[filled]
    kept = spectra_among(headings, values)
    names = dict(zip(kept, _names(path.stem, [headings[n] for n in kept]), strict=True))
    if wanted:  # even a column that would be left out, by its heading
        names = {n: names.get(n, one_line(each.text)) for n, each in enumerate(headings)}
        kept = [_index_of(path, wanted, list(names.values()))]
    elif not kept:
        found = listing(each.text for each in headings) or "none"
        raise InputError(f"{path}: no column is a target's spectrum: it has {found}. {LAYOUT}")
    elif left_out := [f"'{each.text}'" for n, each in enumerate(headings) if n not in kept]:
        log.info("%s: by their headings, these are not targets: %s.", path, listing(left_out))
    quantities = tuple(headings[n].quantity for n in kept)
    in_percent = all(headings[n].in_percent for n in kept)
    is_unstated = not (any(quantities) or in_percent)
    if is_unstated and len(kept) < len(headings) and has_a_sunlit_panel(headings, values):
        quantities = tuple("radiance" for _ in kept)
    return Spectra(
        path,
        tuple(names[n] for n in kept),
        values[kept],
        to_nanometres(table.wavelengths, len(table.wavelengths), path),
        quantities,
        100.0 if in_percent else None,
    )


def _read_envi(path: Path, wanted: str | None) -> Spectra:
    header = read_header(find_header(path))
    layout = read_layout(header)
    lines = header.integer("lines")
    if layout.bands == 1 and lines:
        spectra = _read_library(path, header)
    elif layout.samples == lines == 1:
        spectra = _read_pixel(path, header)
    else:
        raise InputError(
            f"{header.path}: is not an ENVI spectral library, nor a cube of one pixel. {LAYOUT}"
        )
    if not wanted:
        return spectra
    n = _index_of(path, wanted, spectra.names)
    one = slice(n, n + 1)
    return replace(
        spectra,
        names=spectra.names[one],
        values=spectra.values[one],
        quantities=spectra.quantities[one],
    )


def _read_library(path: Path, header: Header) -> Spectra:
    """A library has a line for each spectrum, and a sample for each wavelength."""
    layout = read_layout(header)
    count = header.integer("lines")
    data = find_data(path)
    offset = header.integer("header offset", 0)
    if data.stat().st_size < offset + count * layout.line_bytes:
        raise InputError(f"{data}: is shorter than its header says. Copy it again.")
    stored = np.fromfile(data, layout.dtype, count * layout.samples, offset=offset)
    values = stored.reshape(count, -1).astype(float)
    values[values == header.optional("data ignore value")] = np.nan
    if len(good := header.numbers("bbl", layout.samples)) == layout.samples:
        values[:, np.equal(good, 0)] = np.nan
    headings = _library_headings(header, count)
    centres = header.numbers("wavelength", layout.samples)
    scale = header.optional("reflectance scale factor")
    return Spectra(
        path,
        _names(path.stem, headings),
        values,
        to_nanometres(centres, layout.samples, path, header.word("wavelength units")),
        tuple(each.quantity for each in headings),
        scale if scale and scale > 0 else None,
    )


def _library_headings(header: Header, count: int) -> list[Heading]:
    # A plot's colour has commas in it, so the styles go before the list is split.
    listed = without_plot_style(header.fields.get("spectra names", ""))
    names = Header(header.path, {"spectra names": listed}).words("spectra names")
    if len(names) != count:
        header.ignore("spectra names", f"does not name its {count} spectra")
        names = [""] * count
    return [Heading(name, _unit_in(header)) for name in names]


def _read_pixel(path: Path, header: Header) -> Spectra:
    """Resonon's software saves a region's mean so, as a .spec."""
    cube = open_envi(path, ReadOptions())
    about = cube.metadata
    values = cube.read().reshape(1, -1).astype(float)
    values[values == about.no_data] = np.nan
    values[:, list(about.bad_bands)] = np.nan
    names = (one_line(cube.path.stem),)
    quantities = (Heading("", _unit_in(header)).quantity,)
    return Spectra(path, names, values, about.wavelengths_nm, quantities, about.reflectance_scale)


def _unit_in(header: Header) -> str:
    """What an ENVI header says that its values are."""
    return header.word("data units") or header.word("z plot titles").rpartition(",")[2]


def _names(stem: str, headings: Sequence[Heading]) -> tuple[str, ...]:
    """A spectrum with no name of its own takes the file's."""
    if len(headings) == 1:
        return (one_line(headings[0].name or stem),)
    return tuple(one_line(each.name or f"{stem} {n}") for n, each in enumerate(headings, 1))


def _index_of(path: Path, wanted: str, names: Sequence[str]) -> int:
    """The spectrum of that name: as it is written, or else in any letter case."""
    found = [n for n, name in enumerate(names) if name == wanted]
    found = found or [n for n, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(f"{path}: has {len(found)} spectra called '{wanted}'. Rename one there.")
    containing = [name for name in names if name_key(wanted) in name_key(name)]
    remedy = f"Choose from: {listing(containing)}." if containing else suggest(wanted, names)
    raise InputError(f"{path}: has no spectrum called '{wanted}'. {remedy}")
