"""ENVI rasters that grow a line at a time, and open as they are after a power cut."""

import os
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.files.safe_writing import write_atomically
from edgehsi.formats.classes import ClassInfo, palette
from edgehsi.formats.cubes.cube import Georeference, Layout, Metadata
from edgehsi.formats.cubes.envi import (
    BREAK_KEY,
    DATA_TYPES,
    MAP_FORMAT_VERSION,
    MAP_VERSION_KEY,
    RECORDING_KEY,
)
from edgehsi.formats.cubes.envi_header import format_list
from edgehsi.formats.outputs.flight_record import FlightRecord

_ISO_8601 = "%Y-%m-%dT%H:%M:%SZ"
_LINES_PREFIX = b"ENVI\nlines = "


class AppendOnlyFile:
    """A new file, written without buffering. It never takes over a file that exists."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = path.open("xb", buffering=0)

    def append(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._file.write(rest) :]

    def append_zeros(self, size: int) -> None:
        """On most disks they take no room and no time."""
        self._file.truncate(self._file.seek(size, os.SEEK_CUR))

    def sync(self) -> None:
        os.fsync(self._file.fileno())

    def close(self, size: int | None = None) -> None:
        """Close, cutting off the part of a record beyond `size` that a full disk left."""
        with self._file:
            if size is not None and self._file.tell() > size:
                self._file.truncate(size)


class GrowingRaster:
    """An ENVI raster written line by line, whose header never claims more than is on disk.

    The line count is a field of fixed width in the header's first sector. It is rewritten in place
    once the data is synced, which is atomic and still works when the disk is full. One thread
    may sync while another appends.
    """

    def __init__(
        self, header: Path, samples: int, dtype: np.dtype, fields: dict[str, str], bands: int = 1
    ) -> None:
        self.lines = self.claimed = 0
        self._header = header
        self._dtype = dtype.newbyteorder("<")
        self._line_bytes = bands * samples * dtype.itemsize
        self._fields = {
            "samples": str(samples),
            "bands": str(bands),
            "header offset": "0",
            "data type": str(next(c for c, name in DATA_TYPES.items() if np.dtype(name) == dtype)),
            "interleave": "bil",
            "byte order": "0",
            MAP_VERSION_KEY: str(MAP_FORMAT_VERSION),
        } | fields
        self._notes: list[tuple[str, str]] = []
        self._data = AppendOnlyFile(header.with_suffix(".img"))

    def append(self, rows: np.ndarray) -> None:
        """Add (lines, samples) or (lines, bands, samples).

        The header appears at the first sync with lines, since GDAL opens no empty raster.
        """
        self._data.append(np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8).data)
        self.lines += len(rows)

    def append_zeros(self, lines: int) -> None:
        self._data.append_zeros(lines * self._line_bytes)
        self.lines += lines

    def note(self, key: str, value: str) -> None:
        """Add a field to the header, no later than the lines that follow."""
        self._notes.append((key, value))

    def sync(self) -> None:
        lines = self.lines
        if lines == self.claimed:
            return
        self._data.sync()
        count = f"{lines:<12}".encode()
        notes = [self._notes.pop(0) for _ in self._notes[:]]
        self._fields.update(notes)
        if self.claimed and not notes:
            with self._header.open("r+b", buffering=0) as file:
                file.seek(len(_LINES_PREFIX))
                file.write(count)
                os.fsync(file.fileno())
        else:
            rest = "".join(f"\n{key} = {value}" for key, value in self._fields.items())
            write_atomically(self._header, _LINES_PREFIX + count + f"{rest}\n".encode())
        self.claimed = lines

    def close(self) -> None:
        try:
            self.sync()
        finally:
            self._data.close(self.lines * self._line_bytes)


def write_cube(
    header: Path, strips: Iterable[np.ndarray], wavelengths_nm: Sequence[float] | None, about: str
) -> None:
    """Write a new ENVI cube from strips of (lines, samples, bands)."""
    metadata = Metadata(tuple(wavelengths_nm) if wavelengths_nm else None)
    with ExitStack() as stack:
        raster = None
        for strip in strips:
            if raster is None:
                fields = {"description": f"{{{about}}}"} | cube_fields(metadata, strip.shape[2])
                raster = GrowingRaster(header, strip.shape[1], strip.dtype, fields, strip.shape[2])
                stack.callback(raster.close)
            raster.append(strip.transpose(0, 2, 1))


def cube_fields(metadata: Metadata, bands: int) -> dict[str, str]:
    """The header fields that say what a cube's values mean."""
    good = metadata.bad_bands and [int(band not in metadata.bad_bands) for band in range(bands)]
    lists = {
        "wavelength": metadata.wavelengths_nm,
        "bbl": good,
        "data gain values": metadata.gains,
        "data offset values": metadata.offsets,
    }
    taken = metadata.capture
    values = {
        "file type": "ENVI Standard",
        "wavelength units": "Nanometers" if metadata.wavelengths_nm else None,
        "data ignore value": metadata.no_data,
        "reflectance scale factor": metadata.reflectance_scale,
        "ceiling": metadata.ceiling,
        "acquisition time": taken.time and time.strftime(_ISO_8601, time.gmtime(taken.time)),
        "exposure ms": taken.exposure_ms and f"{taken.exposure_ms:f}",
        "gain": None if taken.gain is None else f"{taken.gain:f}",
        "camera": taken.camera and format_list([taken.camera]),
    }
    fields = {key: str(value) for key, value in values.items() if value is not None}
    fields |= {key: format_list(map(str, each)) for key, each in lists.items() if each}
    return fields | metadata.georeference.header_fields()


def class_fields(classes: Sequence[ClassInfo], georeference: Georeference) -> dict[str, str]:
    """The header fields of an ENVI Classification file, whose tables are indexed by class id."""
    colours = palette(classes)
    names = {0: "Unclassified"} | {c.id: c.name for c in classes}
    return {
        "file type": "ENVI Classification",
        "band names": "{class}",
        "classes": str(len(colours)),
        "class names": format_list(names.get(i, "(unused)") for i in range(len(colours))),
        "class lookup": "{\n " + ",\n ".join(f"{r}, {g}, {b}" for r, g, b in colours) + "}",
    } | georeference.header_fields()


def score_fields(names: Sequence[str], georeference: Georeference) -> dict[str, str]:
    """The header fields of a raster with a band for each named score."""
    return {
        "file type": "ENVI Standard",
        "band names": format_list(names),
    } | georeference.header_fields()


class RawRecording(GrowingRaster):
    """An ENVI cube of raw lines, written in flight, that also marks lost lines and breaks."""

    def __init__(
        self, header: Path, layout: Layout, metadata: Metadata, record: FlightRecord
    ) -> None:
        dtype = layout.dtype.newbyteorder("=")
        fill = metadata.no_data or 0
        dtype = np.dtype(dtype if dtype.itemsize > 1 or dtype.kind == "u" else np.int16)
        with np.errstate(all="ignore"):
            fill = fill if dtype.kind == "f" or np.array(fill).astype(dtype) == fill else 0
        fields = cube_fields(replace(metadata, no_data=fill), layout.bands) | {RECORDING_KEY: "1"}
        fields |= record.header_fields()
        super().__init__(header, layout.samples, dtype, fields, layout.bands)
        self._blank = np.full((1, layout.bands, layout.samples), fill, dtype)

    def skip(self, lines: int) -> None:
        """Write lost lines as no-data. With 0 lines, note a break of unknown length instead."""
        if not lines:
            self.note(f"{BREAK_KEY} {self.lines}", "1")
        elif self._blank.flat[0] == 0:
            self.append_zeros(lines)
        else:
            for _ in range(lines):
                self.append(self._blank)


def is_blank(line: np.ndarray, fill: float | None) -> bool:
    """Whether a recorded line is one that never came."""
    blank = np.broadcast_to(np.array(fill or 0).astype(line.dtype), line.shape)
    return np.array_equal(line[0], blank[0], True) and np.array_equal(line, blank, True)
