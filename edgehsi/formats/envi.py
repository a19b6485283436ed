"""ENVI cubes: finding the header and its data file, and what the header's fields mean."""

import logging
import math
from pathlib import Path
from typing import cast

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.cube import Cube, Georeference, Interleave, Layout, Metadata, RawCube, Reading
from edgehsi.formats.envi_header import Header, read_header
from edgehsi.formats.wavelengths import from_band_names, to_nanometres

log = logging.getLogger(__name__)

MAP_FORMAT_VERSION = 1
MAP_VERSION_KEY = "edgehsi format version"
DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}

_DATA_SUFFIXES = ("", ".img", ".raw", ".dat", ".bil", ".bip", ".bsq", ".bin")
_SIDECARS = {".hdr", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".csv", ".txt", ".xml", ".json"}
_SIDECARS |= {".yaml", ".yml", ".log", ".nav", ".sta", ".enp", ".prj", ".mat", ".npy", ".npz"}
_GEOREFERENCE = ("map info", "coordinate system string", "projection info", "geo points")


def open_envi(path: Path, reading: Reading, header_path: Path | None = None) -> Cube:
    """Open an ENVI cube, given its header or its data file. `header_path` replaces its own."""
    header = read_header(header_path or find_header(path))
    layout, metadata = read_layout(header), read_metadata(header)
    data = find_data(path)
    by_size = 0 if reading.whole_lines and layout.interleave != "bsq" else None
    offset, declared = header.integer("header offset", 0), header.integer("lines", by_size)
    lines = _count_lines(data, layout, offset, declared, reading.whole_lines)
    row_bytes, declared = layout.samples * layout.dtype.itemsize, max(declared, lines)
    ground = min(lines, ground_lines(header) or lines)
    cube = RawCube(data, ground, layout, metadata, offset, declared * row_bytes)
    cube.files = (data, header.path)
    if ground < lines:
        offset += ground * (row_bytes if layout.interleave == "bsq" else layout.line_bytes)
        cube.dark_lines = RawCube(
            data, lines - ground, layout, metadata, offset, declared * row_bytes
        )
    return cube


def ground_lines(header: Header) -> int | None:
    """How many lines come before the dark ones that a Specim recorder appends, if it did."""
    return header.integer("autodarkstartline", 0) or None


def find_header(path: Path) -> Path:
    """The header of a data file: x.bil.hdr or x.hdr, in any letter case."""
    if path.suffix.lower() == ".hdr":
        return path
    if headers := headers_of(path):
        return headers[0]
    raise InputError(
        f"{path}: there is no {path.stem}.hdr beside it. Put its ENVI header there, "
        "or give a .mat, .npy, .npz or .tif file."
    )


def headers_of(data: Path) -> list[Path]:
    """The headers that could be a data file's, the likeliest first."""
    named = (p for stem in (data.name, data.stem) for p in _named(data.parent, stem))
    return [p for p in named if p.suffix.lower() == ".hdr"]


def find_data(path: Path) -> Path:
    """The data file of a header."""
    if path.suffix.lower() != ".hdr":
        return path
    found = [p for p in _named(path.parent, path.stem) if p.suffix.lower() not in _SIDECARS]
    exact = [p for p in found if p.name.lower() == path.stem.lower()]
    found = exact or [p for p in found if p.suffix.lower() in _DATA_SUFFIXES] or found
    if len(found) == 1:
        return found[0]
    if found:
        names = ", ".join(p.name for p in found)
        raise InputError(f"{path}: its data could be any of {names}. Give the data file itself.")
    raise InputError(f"{path}: there is no data file, such as {path.stem}.img. Put it beside it.")


def _named(folder: Path, stem: str) -> list[Path]:
    """The files called `stem`, with any one extension or none. Exact letter case wins."""
    files = sorted(p for p in folder.iterdir() if stem.lower() in (p.stem.lower(), p.name.lower()))
    return sorted((p for p in files if p.is_file()), key=lambda p: stem not in (p.stem, p.name))


def read_layout(header: Header) -> Layout:
    """How the lines that a header describes are stored."""
    path, bands = header.path, header.integer("bands")
    code, order = header.integer("data type"), header.integer("byte order", 0)
    interleave = header.word("interleave") or ("bil" if bands == 1 else "")
    if code not in DATA_TYPES:
        raise InputError(
            f"{path}: data type {code} is not a real-number type "
            f"({', '.join(map(str, DATA_TYPES))}). Correct the header, or convert the file."
        )
    if order > 1:
        raise InputError(f"{path}: byte order {order} is unknown. Set it to 0 or 1.")
    if interleave not in ("bil", "bip", "bsq"):
        cause = f"interleave '{interleave}' is unknown" if interleave else "it has no interleave"
        raise InputError(f"{path}: {cause}. Set 'interleave' to bil, bip or bsq.")
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if any(header.numbers(key)):
            raise InputError(f"{path}: '{key}' is not supported. Convert it with gdal_translate.")
    if header.integer(MAP_VERSION_KEY, 0) > MAP_FORMAT_VERSION:
        raise InputError(f"{path}: written in a newer map format. Upgrade edgehsi.")
    dtype = np.dtype("<>"[order] + DATA_TYPES[code])
    layout = Layout(header.integer("samples"), bands, dtype, cast(Interleave, interleave))
    layout.check(path)
    return layout


def read_metadata(header: Header) -> Metadata:
    """What a header says about the values and where they lie."""
    bands, good = header.integer("bands"), header.numbers("bbl")
    if good and len(good) != bands:
        raise InputError(
            f"{header.path}: 'bbl' has {len(good)} entries for {bands} bands. Correct or remove it."
        )
    scale = header.number("reflectance scale factor")
    if scale is not None and not 0 < scale < math.inf:
        raise InputError(f"{header.path}: 'reflectance scale factor' must be above 0. Correct it.")
    centres = header.numbers("wavelength") or from_band_names(header.words("band names"))
    lookup = [int(min(max(v, 0), 255)) for v in header.numbers("class lookup") if math.isfinite(v)]
    return Metadata(
        wavelengths_nm=to_nanometres(centres, bands, header.path, header.word("wavelength units")),
        bad_bands=tuple(band for band, flag in enumerate(good) if not flag),
        no_data=header.number("data ignore value"),
        reflectance_scale=scale,
        georeference=read_georeference(header),
        class_names=dict(enumerate(header.words("class names"))),
        class_colours=dict(enumerate(zip(lookup[::3], lookup[1::3], lookup[2::3], strict=False))),
    )


def read_georeference(header: Header) -> Georeference:
    """The fields that carry over to the map."""
    return Georeference(tuple((k, header.fields[k]) for k in _GEOREFERENCE if k in header.fields))


def _count_lines(data: Path, layout: Layout, offset: int, declared: int, by_size: bool) -> int:
    size, expected = data.stat().st_size, offset + declared * layout.line_bytes
    whole = max(0, size - offset) // layout.line_bytes
    if layout.interleave == "bsq" and size < expected:  # a line is whole once the last band has it
        whole = max(0, declared + (size - expected) // (layout.samples * layout.dtype.itemsize))
    sizes = f"{data}: has {size} bytes, but its header describes {expected} ({declared} lines)"
    if by_size:
        if layout.interleave == "bsq" and whole > declared and (size - offset) % layout.line_bytes:
            raise InputError(f"{sizes}, and where its bands begin is unclear. Correct 'lines'.")
        if whole != declared:
            log.warning("%s. Taking the %d whole lines that it has.", sizes, whole)
        return whole
    if size < expected:
        raise InputError(f"{sizes}. Copy it again, or add --whole-lines to take its {whole} lines.")
    if size - expected >= layout.line_bytes:
        log.warning(
            "%s. The rest is not read: check 'data type', or add --whole-lines if the recorder "
            "left 'lines' behind.",
            sizes,
        )
    return declared
