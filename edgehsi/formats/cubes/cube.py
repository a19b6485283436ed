"""A cube of any format, read lazily by lines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError, InputError, shortened
from edgehsi.files.safe_writing import checksum

MAX_SAMPLES = 65_536
MAX_BANDS = 8_192
_SAMPLED_LINES = 16  # are enough to see an empty band or a pedestal
MAX_LINE_VALUES = 2**25
_STRIP_VALUES = 2**23  # bounds the memory for whole lines

_MAX_EXPANSION = 200  # times its size: sensor noise keeps a real recording far below this
_FREE_BYTES = 2**28  # allowed besides, since a small label map compresses very well

Interleave = Literal["bil", "bip", "bsq"]
Colour = tuple[int, int, int]


@dataclass(frozen=True)
class ReadOptions:
    """Options for reading a cube or label file whose contents are ambiguous.

    Attributes:
        bands_first: A .npy, .npz or .mat array is (bands, lines, samples).
        whole_lines: Count an ENVI file's lines from its size, whatever its header says.
        unlabelled: The label that means "no label", besides 0 and negative numbers.
        label_field: The attribute that holds a shape's class.
        background: The colour that means "no label" in a mask, as #RRGGBB or R,G,B.
        wavelengths: A list, table or ENVI header with the band centres of a cube that has none.
    """

    bands_first: bool = False
    whole_lines: bool = False
    unlabelled: int | None = None
    label_field: str | None = None
    background: str | None = None
    wavelengths: Path | None = None


@dataclass(frozen=True)
class Georeference:
    """Where a raster lies: ENVI header fields, and a GeoTIFF's exact transform and WKT."""

    envi_fields: tuple[tuple[str, str], ...] = ()
    transform: tuple[float, ...] | None = None
    crs: str | None = None

    @property
    def has_grid(self) -> bool:
        """Whether it gives a grid, which may still be in no known coordinate system."""
        return "map info" in dict(self.envi_fields)

    def header_fields(self) -> dict[str, str]:
        """The ENVI fields as they are written: in braces, which no value can break out of."""
        harmless = str.maketrans("{}", "()")
        return {key: f"{{{value.translate(harmless)}}}" for key, value in self.envi_fields}


@dataclass(frozen=True)
class CaptureSettings:
    """When and how some lines were taken. What is not known is None.

    Attributes:
        time: When the first was, in Unix seconds.
        gain: In the camera's own unit.
        camera: Its maker, model and serial number, or as much as is known.
    """

    time: float | None = None
    exposure_ms: float | None = None
    gain: float | None = None
    camera: str | None = None


@dataclass(frozen=True)
class CaptureChange:
    """From `line` on, which starts the file at `path`, a flight has those `settings`."""

    line: int
    path: Path
    settings: CaptureSettings


@dataclass(frozen=True)
class Metadata:
    """A cube's wavelengths, scaling, no-data value and classes. Bands count from 0.

    Attributes:
        gains: With `offsets`, each band's value is stored * gain + offset.
        ceiling: The count at which the detector is full.
        references: Dark and white recordings that lie beside it, by the flag that takes each.
        transparent: The palette indices that a picture marks as transparent.
        breaks: In what `stream` recorded, the lines before which its source broke off for an
            unknown time. None in any other file.
        capture_changes: In a flight of several files, each that has another exposure or gain
            than the file before it. `capture` is the first file's.
    """

    wavelengths_nm: tuple[float, ...] | None = None
    bad_bands: tuple[int, ...] = ()
    no_data: float | None = None
    reflectance_scale: float | None = None
    georeference: Georeference = Georeference()
    class_names: dict[int, str] = field(default_factory=dict)
    class_colours: dict[int, Colour] = field(default_factory=dict)
    gains: tuple[float, ...] | None = None
    offsets: tuple[float, ...] | None = None
    ceiling: float | None = None
    references: dict[str, Path] = field(default_factory=dict)
    transparent: tuple[int, ...] = ()
    breaks: frozenset[int] | None = None
    capture: CaptureSettings = CaptureSettings()
    capture_changes: tuple[CaptureChange, ...] = ()

    @property
    def first_exposure_ms(self) -> float | None:
        """That of the first file that records one."""
        captures = (self.capture, *(change.settings for change in self.capture_changes))
        return next((each.exposure_ms for each in captures if each.exposure_ms), None)

    def runs_of_one_capture(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Lines `start` up to `stop`, cut wherever the exposure or the gain changes."""
        cuts = [change.line for change in self.capture_changes if start < change.line < stop]
        return list(pairwise([start, *cuts, stop]))

    def with_gains(
        self, gains: Sequence[float], offsets: Sequence[float], bands: int, source: object
    ) -> "Metadata":
        """With a file's gains and offsets: none, one for all bands, or one for each."""
        if set(gains) <= {1} and not any(offsets):
            return self
        sized = all(len(each) in (0, 1, bands) for each in (gains, offsets))
        if not (sized and all(gains) and np.isfinite([*gains, *offsets]).all()):
            AlarmKind.ODD_FILE.report(
                f"{source}: ignoring its gains and offsets, which do not fit its bands."
            )
            return self
        return replace(
            self,
            gains=tuple(np.broadcast_to(gains or [1.0], bands).tolist()),
            offsets=tuple(np.broadcast_to(offsets or [0.0], bands).tolist()),
        )


@dataclass(frozen=True)
class Layout:
    """How the values of one scan line are stored."""

    samples: int
    bands: int
    dtype: np.dtype
    interleave: Interleave = "bil"

    @property
    def line_bytes(self) -> int:
        return self.samples * self.bands * self.dtype.itemsize

    def view(self, data: np.ndarray) -> np.ndarray:
        """The bytes of whole lines as (lines, samples, bands), without a copy."""
        values = data.reshape(-1).view(self.dtype)
        if self.interleave == "bip":
            return values.reshape(-1, self.samples, self.bands)
        if self.interleave == "bil":
            return values.reshape(-1, self.bands, self.samples).transpose(0, 2, 1)
        return values.reshape(self.bands, -1, self.samples).transpose(1, 2, 0)

    def check(self, source: object) -> None:
        """Refuse what no camera writes, before anything is allocated for it."""
        if self.dtype.kind not in "buif":
            raise InputError(f"{source}: holds {self.dtype} values. Save it as real numbers.")
        if not (
            0 < self.samples <= MAX_SAMPLES
            and 0 < self.bands <= MAX_BANDS
            and self.samples * self.bands <= MAX_LINE_VALUES
        ):
            raise InputError(
                f"{source}: {self.samples} samples of {self.bands} bands is outside the limits "
                f"(1 to {MAX_SAMPLES} samples, 1 to {MAX_BANDS} bands, {MAX_LINE_VALUES} values "
                "a line). Check the sizes and the order of the axes."
            )


@dataclass(frozen=True)
class ByteRange:
    """The byte range of a file that holds some whole lines."""

    path: Path
    offset: int
    size: int
    layout: Layout


class Cube(ABC):
    """An image of (lines, samples, bands), as `open_cube` returns it."""

    def __init__(self, path: Path, lines: int, layout: Layout, metadata: Metadata) -> None:
        layout.check(path)
        if lines < 1:
            raise InputError(f"{path}: holds no lines. Check that the recording finished.")
        self.path = path
        self.lines = lines
        self.samples = layout.samples
        self.bands = layout.bands
        self.dtype = layout.dtype.newbyteorder("=")
        self.wavelengths_nm = metadata.wavelengths_nm
        self.layout = layout
        self.metadata = metadata
        self.files: tuple[Path, ...] = (path,)
        self.dark_lines: Cube | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.lines, self.samples, self.bands

    @property
    def lines_with_dark(self) -> int:
        """As many as a viewer shows: a recorder may have put dark lines after the ground."""
        return self.lines + (self.dark_lines.lines if self.dark_lines else 0)

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The stored values of lines `start` up to `stop`, as (lines, samples, bands)."""
        start, stop, _ = slice(start, stop).indices(self.lines)
        if stop <= start:
            return np.empty((0, self.samples, self.bands), self.dtype)
        return self._read(start, stop).astype(self.dtype, copy=False)

    def read_bands(self, start: int, stop: int, bands: Sequence[int]) -> np.ndarray:
        """As `read`, of those bands alone. A format that can leaves the others unread."""
        lines = range(self.lines)[start:stop]
        values = np.empty((len(lines), self.samples, len(bands)), self.dtype)
        step = max(1, _STRIP_VALUES // (self.samples * self.bands))
        for first in range(0, len(lines), step):
            part = lines[first : first + step]
            values[first : first + step] = self.read(part.start, part.stop)[..., list(bands)]
        return values

    def fingerprint(self) -> str:
        """Recognises the same cube under another name or in another format."""
        rows = [self.read(line, line + 1) for line in (0, self.lines // 2, self.lines - 1)]
        return checksum(repr(self.shape).encode() + np.array(rows, np.float64).tobytes())

    def strips(self, values: int = _STRIP_VALUES) -> Iterator[tuple[int, int]]:
        """(start, stop) of consecutive runs of lines that hold about so many values each."""
        step = max(1, values // (self.samples * self.bands))
        for start in range(0, self.lines, step):
            yield start, min(start + step, self.lines)

    def sampled_lines(self) -> np.ndarray:
        """The numbers of a few lines from the first to the last, for a quick look at the bands."""
        return np.unique(np.linspace(0, self.lines - 1, _SAMPLED_LINES).astype(int))

    def extent(self, start: int, stop: int) -> ByteRange | None:
        """Where those lines lie, if they are stored in one piece and as `read` gives them."""
        return None

    @abstractmethod
    def _read(self, start: int, stop: int) -> np.ndarray: ...


class RawCube(Cube):
    """A cube in a flat binary file, read on demand so that memory does not grow with it."""

    def __init__(
        self,
        path: Path,
        lines: int,
        layout: Layout,
        metadata: Metadata,
        offset: int,
        band_bytes: int | None = None,
    ) -> None:
        """`band_bytes` is the distance between BSQ bands, where the cube is part of the file."""
        super().__init__(path, lines, layout, metadata)
        self._offset = offset
        self._row_bytes = layout.samples * layout.dtype.itemsize
        self._band_bytes = band_bytes or lines * self._row_bytes

    def extent(self, start: int, stop: int) -> ByteRange | None:
        layout = self.layout
        size = self.layout.line_bytes
        aligned = self._offset % self.dtype.itemsize == 0
        if layout.interleave == "bsq" or layout.dtype != self.dtype or not aligned:
            return None
        return ByteRange(self.path, self._offset + start * size, (stop - start) * size, layout)

    def _read(self, start: int, stop: int) -> np.ndarray:
        data = np.empty((stop - start) * self.layout.line_bytes, np.uint8)
        if self.layout.interleave == "bsq":
            first = start * self._row_bytes
            parts = data.reshape(self.bands, -1)
        else:
            first = start * self.layout.line_bytes
            parts = data[None]
        self._fill((first + index * self._band_bytes, part) for index, part in enumerate(parts))
        return self.layout.view(data)

    def read_bands(self, start: int, stop: int, bands: Sequence[int]) -> np.ndarray:
        if self.layout.interleave == "bip":
            return super().read_bands(start, stop, bands)
        lines = range(self.lines)[start:stop]
        data = np.empty((len(bands), len(lines), self._row_bytes), np.uint8)
        if self.layout.interleave == "bsq":
            self._fill(
                (band * self._band_bytes + lines.start * self._row_bytes, rows.reshape(-1))
                for band, rows in zip(bands, data, strict=True)
            )
        else:
            self._fill(
                (line * self.layout.line_bytes + band * self._row_bytes, data[index, row])
                for row, line in enumerate(lines)
                for index, band in enumerate(bands)
            )
        return data.view(self.layout.dtype).transpose(1, 2, 0).astype(self.dtype, copy=False)

    def _fill(self, parts: Iterable[tuple[int, np.ndarray]]) -> None:
        """Read into each array of bytes, from so far into the data."""
        with self.path.open("rb") as file:
            for place, part in parts:
                file.seek(self._offset + place)
                if file.readinto(part.data) != part.size:
                    raise InputError(f"{self.path}: shrank while it was read. Copy it again.")


class SlicedCube(Cube):
    """A cube read through another library: `fetch(start, stop)` gives its lines."""

    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        dtype: np.dtype,
        metadata: Metadata,
        fetch: Callable[[int, int], np.ndarray],
    ) -> None:
        super().__init__(path, shape[0], Layout(shape[1], shape[2], dtype, "bip"), metadata)
        self._fetch = fetch

    def _read(self, start: int, stop: int) -> np.ndarray:
        with reporting_damage(self.path):
            return self._fetch(start, stop)


def check_expansion(path: Path, size: int) -> None:
    """Refuse a compressed file that claims to hold more than any recording would."""
    if size > _FREE_BYTES + _MAX_EXPANSION * path.stat().st_size:
        raise InputError(
            f"{path}: would expand to {size / 1e9:,.1f} GB, over {_MAX_EXPANSION} times its size. "
            "Check its sizes; if they are right, save it uncompressed."
        )


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Name the file when a library trips on it. They raise almost anything on damaged data."""
    try:
        yield
    except (EdgeHSIError, MemoryError):
        raise
    except Exception as error:
        cause = shortened(str(error).partition("\n")[0]) or type(error).__name__
        raise InputError(
            f"{path}: damaged, or not what its name says ({cause}). Copy or save it again."
        ) from None
