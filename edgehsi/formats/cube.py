"""A cube of any format, read lazily by lines."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError

MAX_SAMPLES = 65_536
MAX_BANDS = 8_192
MAX_LINE_VALUES = 2**25

Interleave = Literal["bil", "bip", "bsq"]
Colour = tuple[int, int, int]


@dataclass(frozen=True)
class Reading:
    """What settles a file that is ambiguous.

    Attributes:
        bands_first: A .npy, .npz or .mat array is (bands, lines, samples).
        whole_lines: Count an ENVI file's lines from its size, whatever its header says.
        unlabelled: The label that means "no label", besides 0 and negative numbers.
    """

    bands_first: bool = False
    whole_lines: bool = False
    unlabelled: int | None = None


@dataclass(frozen=True)
class Georeference:
    """Where a raster lies: ENVI header fields, and a GeoTIFF's exact transform and WKT."""

    envi_fields: tuple[tuple[str, str], ...] = ()
    transform: tuple[float, ...] | None = None
    crs: str | None = None


@dataclass(frozen=True)
class Metadata:
    """What a file says about its values. Band numbers start at 0; class tables are keyed by id."""

    wavelengths_nm: tuple[float, ...] | None = None
    bad_bands: tuple[int, ...] = ()
    no_data: float | None = None
    reflectance_scale: float | None = None
    georeference: Georeference = Georeference()
    class_names: dict[int, str] = field(default_factory=dict)
    class_colours: dict[int, Colour] = field(default_factory=dict)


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

    def read(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The stored values of lines `start` up to `stop`, as (lines, samples, bands)."""
        start, stop, _ = slice(start, stop).indices(self.lines)
        if stop <= start:
            return np.empty((0, self.samples, self.bands), self.dtype)
        return self._read(start, stop).astype(self.dtype, copy=False)

    def strips(self, values: int = 2**23) -> Iterator[tuple[int, int]]:
        """(start, stop) of consecutive runs of lines that hold about so many values each."""
        step = max(1, values // (self.samples * self.bands))
        for start in range(0, self.lines, step):
            yield start, min(start + step, self.lines)

    @abstractmethod
    def _read(self, start: int, stop: int) -> np.ndarray: ...


class RawCube(Cube):
    """A flat binary file. It is read, not mapped, so that memory does not grow with the flight."""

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

    def _read(self, start: int, stop: int) -> np.ndarray:
        data = np.empty((stop - start) * self.layout.line_bytes, np.uint8)
        if self.layout.interleave == "bsq":
            first, parts = start * self._row_bytes, data.reshape(self.bands, -1)
        else:
            first, parts = start * self.layout.line_bytes, data[None]
        with self.path.open("rb") as file:
            for index, part in enumerate(parts):
                file.seek(self._offset + first + index * self._band_bytes)
                if file.readinto(part.data) != part.size:
                    raise InputError(f"{self.path}: shrank while it was read. Copy it again.")
        return self.layout.view(data)


class SlicedCube(Cube):
    """A cube that a library serves: `fetch(start, stop)` gives (lines, samples, bands)."""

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
        with damage_reported(self.path):
            return self._fetch(start, stop)


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Name the file when a library trips on it. They raise almost anything on damaged data."""
    try:
        yield
    except EdgeHSIError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{path}: damaged, or not what its name says ({cause}). Copy or save it again."
        ) from None
