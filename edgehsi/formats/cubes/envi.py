"""ENVI cubes, plain or gzipped: finding the header and its data, and what the fields mean."""

import gzip
import math
import re
import shutil
import tempfile
import weakref
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.text import one_line
from edgehsi.formats.cubes.cube import (
    CaptureSettings,
    Colour,
    Cube,
    Georeference,
    Interleave,
    Layout,
    Metadata,
    RawCube,
    ReadOptions,
    check_expansion,
    reporting_damage,
)
from edgehsi.formats.cubes.envi_header import Header, read_header
from edgehsi.formats.cubes.wavelengths import from_band_names, to_nanometres

MAP_FORMAT_VERSION = 1
MAP_VERSION_KEY = "edgehsi format version"
RECORDING_KEY = "edgehsi recording"
BREAK_KEY = "edgehsi break before line"
DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}

_DATA_SUFFIXES = ("", ".img", ".raw", ".dat", ".bil", ".bip", ".bsq", ".bin", ".hyspex", ".gz")
_SIDECARS = {".hdr", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".csv", ".txt", ".xml", ".json"}
_SIDECARS |= {".yaml", ".yml", ".log", ".nav", ".sta", ".enp", ".prj", ".mat", ".npy", ".npz"}
_SIDECARS |= {".gps", ".lcf", ".times", ".geojson", ".gpkg", ".shp", ".shx", ".dbf", ".cpg", ".roi"}
_GEOREFERENCE = ("map info", "coordinate system string", "projection info", "geo points")
# Only for a grid that ENVI's own keys cannot give exactly: its affine transform, and its WKT.
EXACT_GRID_KEYS = ("edgehsi transform", "edgehsi crs")


def open_envi(path: Path, reading: ReadOptions, header_path: Path | None = None) -> Cube:
    """Open an ENVI cube, given its header or its data file. `header_path` replaces its own."""
    header = read_header(header_path or find_header(path))
    layout = read_layout(header)
    data = find_data(path)
    metadata = replace(read_metadata(header), references=references_beside(data))
    if is_compressed(header) or data.suffix.lower() == ".gz":
        return GzipCube(data, header, layout, metadata)
    offset = header.integer("header offset", 0)
    size_gives_lines = reading.whole_lines and layout.interleave != "bsq"
    declared = header.integer("lines", 0 if size_gives_lines else None)
    lines = _count_lines(data, layout, offset, declared, reading.whole_lines)
    row_bytes = layout.samples * layout.dtype.itemsize
    band_bytes = max(declared, lines) * row_bytes
    ground = min(lines, ground_lines(header) or lines)
    cube = RawCube(data, ground, layout, metadata, offset, band_bytes)
    cube.files = (data, header.path)
    if ground < lines:
        offset += ground * (row_bytes if layout.interleave == "bsq" else layout.line_bytes)
        cube.dark_lines = RawCube(data, lines - ground, layout, metadata, offset, band_bytes)
    return cube


def is_compressed(header: Header) -> bool:
    return any(header.numbers("file compression"))


def references_beside(data: Path) -> dict[str, Path]:
    """The headers of the dark and white that a Specim recorder saves with a capture."""
    names = {flag: f"{flag.upper()}REF_{data.stem}.hdr" for flag in ("dark", "white")}
    return {flag: path for flag, name in names.items() if (path := data.with_name(name)).is_file()}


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
        "or give a .tif, .nc, .h5, .mat, .npy or .npz file."
    )


def headers_of(data: Path) -> list[Path]:
    """The headers that could be a data file's, the likeliest first."""
    stems = data.name, data.stem, Path(data.name.removesuffix(".gz")).stem
    named = (p for stem in stems for p in _named(data.parent, stem))
    return [p for p in named if p.suffix.lower() == ".hdr"]


def find_data(path: Path) -> Path:
    """The data file of a header."""
    if path.suffix.lower() != ".hdr":
        return path
    found = [p for p in _named(path.parent, path.stem) if p.suffix.lower() not in _SIDECARS]
    if not found:
        found = [p for p in path.parent.glob("*.gz") if Path(p.stem).stem == path.stem]
    exact = [p for p in found if p.name.lower() == path.stem.lower()]
    found = exact or [p for p in found if p.suffix.lower() in _DATA_SUFFIXES] or found
    # Beside another data file, a .bin is an autopilot's log.
    found = [p for p in found if p.suffix.lower() != ".bin"] or found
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
    path = header.path
    bands = header.integer("bands")
    code = header.integer("data type")
    order = header.integer("byte order", 0)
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
    for key in ("major frame offsets", "minor frame offsets"):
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
    bands = header.integer("bands")
    if (good := header.numbers("bbl", bands)) and len(good) != bands:
        header.ignore("bbl", f"has {len(good)} entries for {bands} bands")
        good = []
    scale = header.optional("reflectance scale factor")
    if scale is not None and not 0 < scale < math.inf:
        header.ignore("reflectance scale factor", "is not above 0")
        scale = None
    metadata = Metadata(
        wavelengths_nm=read_wavelengths(header, bands),
        bad_bands=tuple(band for band, flag in enumerate(good) if not flag),
        no_data=header.optional("data ignore value"),
        reflectance_scale=scale,
        georeference=read_georeference(header),
        class_names=_class_names(header),
        class_colours=_class_colours(header),
        ceiling=_ceiling(header),
        breaks=_breaks(header),
        capture=_capture_settings(header),
    )
    gains = header.numbers("data gain values", bands)
    offsets = header.numbers("data offset values", bands)
    return metadata.with_gains(gains, offsets, bands, header.path)


def read_wavelengths(header: Header, bands: int) -> tuple[float, ...] | None:
    centres = header.numbers("wavelength", bands) or header.numbers("wavelengths", bands)
    centres = centres or from_band_names([name for name in header.words("band names") if name])
    return to_nanometres(centres, bands, header.path, header.word("wavelength units"))


def _class_names(header: Header) -> dict[int, str]:
    """A blank first name is that of id 0, unless the count of classes shows a stray comma."""
    names = header.words("class names")
    stray = names[:1] == [""] and header.optional("classes") == len(names) - 1
    return dict(enumerate(names[stray:]))


def _class_colours(header: Header) -> dict[int, Colour]:
    given = filter(math.isfinite, header.numbers("class lookup"))
    levels = [int(min(max(level, 0), 255)) for level in given]
    return dict(enumerate(zip(levels[::3], levels[1::3], levels[2::3], strict=False)))


def _ceiling(header: Header) -> float | None:
    if (ceiling := header.optional("ceiling")) and 1 < ceiling < math.inf:
        return ceiling
    depth = header.optional("bit depth")
    return 2**depth - 1 if depth and 1 < depth <= 32 else None


def _capture_settings(header: Header) -> CaptureSettings:
    """From our own keys, Specim's and Resonon's. Any that makes no sense is simply not known."""

    def number(*keys: str) -> float | None:
        words = (header.word(key) for key in keys)
        return next((float(w) for w in words if re.fullmatch(r"-?\d{1,9}(\.\d*)?", w)), None)

    exposure = number("exposure ms", "tint", "shutter") or 0
    camera = one_line(header.fields.get("camera", ""))[:100] or None
    return CaptureSettings(
        _start_time(header), exposure if exposure > 0 else None, number("gain"), camera
    )


def _start_time(header: Header) -> float | None:
    """ENVI's `acquisition time`, or Specim's date and start time. Both are in UTC."""
    text = " ".join(header.word(k) for k in ("acquisition time", "acquisition date", "start time"))
    if found := re.search(r"(\d{4})-(\d\d)-(\d\d)\D+(\d\d):(\d\d):(\d\d)(\S*)", text):
        *parts, rest = found.groups()
        zone = re.search(r"[-+]\d\d:\d\d$", rest)
        with suppress(ValueError):
            moment = datetime.fromisoformat(
                "{}-{}-{}T{}:{}:{}".format(*parts) + (zone[0] if zone else "+00:00")
            )
            return moment.timestamp()
    return None


def _breaks(header: Header) -> frozenset[int] | None:
    if RECORDING_KEY not in header.fields:
        return None
    found = (re.fullmatch(rf"{BREAK_KEY} ([0-9]{{1,12}})", key) for key in header.fields)
    return frozenset(int(match[1]) for match in found if match)


def read_georeference(header: Header) -> Georeference:
    """The fields that carry over to the map."""
    keys = (*_GEOREFERENCE, *EXACT_GRID_KEYS)
    found = tuple((key, header.fields[key]) for key in keys if key in header.fields)
    transform_key, crs_key = EXACT_GRID_KEYS
    if len(transform := header.numbers(transform_key)) != 6 or "map info" not in header.fields:
        return Georeference(found)
    return Georeference(found, tuple(transform), header.fields.get(crs_key))


def _count_lines(data: Path, layout: Layout, offset: int, declared: int, by_size: bool) -> int:
    size = data.stat().st_size
    expected = offset + declared * layout.line_bytes
    whole = max(0, size - offset) // layout.line_bytes
    if layout.interleave == "bsq" and size < expected:  # a line is whole once the last band has it
        whole = max(0, declared + (size - expected) // (layout.samples * layout.dtype.itemsize))
    sizes = f"{data}: has {size} bytes, but its header describes {expected} ({declared} lines)"
    if by_size:
        if layout.interleave == "bsq" and whole > declared and (size - offset) % layout.line_bytes:
            raise InputError(f"{sizes}, and where its bands begin is unclear. Correct 'lines'.")
        if whole != declared:
            AlarmKind.ODD_FILE.report(f"{sizes}. Taking the {whole} whole lines that it has.")
        return whole
    if size < expected:
        raise InputError(f"{sizes}. Copy it again, or add --whole-lines to take its {whole} lines.")
    if size - expected >= layout.line_bytes:
        AlarmKind.ODD_FILE.report(
            f"{sizes}. The rest is not read: check 'data type', or add --whole-lines if the "
            "recorder left 'lines' behind."
        )
    return declared


class GzipCube(Cube):
    """A gzipped ENVI cube, which is unpacked to a temporary file at the first read."""

    def __init__(self, path: Path, header: Header, layout: Layout, metadata: Metadata) -> None:
        offset = header.integer("header offset", 0)
        lines = header.integer("lines")
        super().__init__(path, min(lines, ground_lines(header) or lines), layout, metadata)
        self.files = (path, header.path)
        self._offset = offset
        self._stored_lines = lines
        self._size = offset + lines * layout.line_bytes
        check_expansion(path, self._size)

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._unpacked.read(start, stop)

    @cached_property
    def _unpacked(self) -> Cube:
        folder = Path(tempfile.mkdtemp(prefix="edgehsi-"))
        left = self._size
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        if shutil.disk_usage(folder).free < 2 * left:
            raise InputError(
                f"{self.path}: has no room to expand to {left / 1e9:.1f} GB in {folder.parent}. "
                "Unpack it with gunzip, and remove 'file compression' from its header."
            )
        with (
            reporting_damage(self.path),
            gzip.open(self.path) as packed,
            (folder / "cube").open("wb") as out,
        ):
            while left and (data := packed.read(min(left, 2**22))):
                left -= out.write(data)
            if left or packed.read(1):  # which also has the checksum checked
                cause = f"{left} bytes fewer" if left else "more"
                raise InputError(f"{self.path}: holds {cause} than its header says. Correct that.")
        return RawCube(
            folder / "cube", self._stored_lines, self.layout, self.metadata, self._offset
        )
