"""The names of a flight's output files, chosen so that nothing is destroyed."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.safe_writing import locked, protect_inputs
from edgehsi.formats.cubes import envi, geotiff
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.outputs.line_log import holds_poses

_SCORES = ("confidence", "novelty", "score")


@dataclass(frozen=True)
class MapPaths:
    """The names of the files that one flight writes.

    Attributes:
        base: The map's path without an extension.
        tiff: The extension of a GeoTIFF copy, if any.
        raw: The header of the raw recording, if any.
        number: That with which the names end, if they are numbered.
    """

    base: Path
    tiff: str = ""
    raw: Path | None = None
    number: int | None = None

    def named(self, ending: str) -> Path:
        return self.base.with_name(self.base.name + ending)

    @property
    def header(self) -> Path:
        return self.named(".hdr")

    def score(self, name: str) -> Path:
        return self.named(f"_{name}.hdr")

    @property
    def log(self) -> Path:
        return self.named(".csv")

    @property
    def quicklook(self) -> Path:
        return self.named(".png")

    @property
    def finds(self) -> Path:
        return self.named("_finds.geojson")

    def of_the_map(self) -> list[Path]:
        """Headers first, so that removing them in order never leaves one without its data."""
        headers = [self.header, *map(self.score, _SCORES)]
        data = [header.with_suffix(".img") for header in headers]
        tiff = [self.named(self.tiff)] if self.tiff else []
        return [*headers, *data, self.log, self.quicklook, self.finds, *tiff]

    def every(self) -> list[Path]:
        return [*self.of_the_map(), *([self.raw, self.raw.with_suffix(".img")] if self.raw else [])]

    def stems(self) -> list[Path]:
        """The map's path and the recording's, without their extensions."""
        return [self.base, *([self.raw.with_suffix("")] if self.raw else [])]

    def numbered(self, number: int) -> "MapPaths":
        base, *raw = (stem.with_name(f"{stem.name}_{number:03}") for stem in self.stems())
        return MapPaths(base, self.tiff, envi_header(*raw) if raw else None, number)


def envi_header(path: Path) -> Path:
    """The header that a user means by a name to write to."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Name a file in it, as in {path / 'flight.hdr'}")
    known = path.suffix.lower() in (".hdr", ".img")
    return path.with_suffix(".hdr") if known else path.with_name(f"{path.name}.hdr")


def protect_other_data(header: Path) -> None:
    """Refuse a header whose data is not the `.img` that we write: it would be read in its place."""
    data = None
    if header.exists() and not header.with_suffix(".img").exists():
        with suppress(InputError):
            data = envi.find_data(header)
    if data:
        raise InputError(
            f"{header}: is the header of {data.name}, so it is not replaced even with --force. "
            "Choose another name, or move both away."
        )


def protect_recording(header: Path) -> None:
    """Refuse to put anything else in a raw recording's place. Its lines cannot be had again."""
    fields: dict[str, str] = {}
    with suppress(InputError):
        fields = read_header(header).fields if header.is_file() else {}
    if envi.RECORDING_KEY in fields:
        raise InputError(
            f"{header}: is a flight's raw recording, so it is not replaced even with --force. "
            "Choose another name."
        )


def protect_poses(paths: MapPaths) -> None:
    """Refuse to replace a line log that has poses. They cannot be had again."""
    if holds_poses(paths.log):
        raise InputError(
            f"{paths.header}: already exists, and {paths.log.name} has its flight's poses, which "
            "cannot be had again. Choose another --out, or add --numbered."
        )


def map_paths(out: Path, record: Path | None = None) -> MapPaths:
    """The files that `--out` and `--record` name."""
    tiff = out.suffix if out.suffix.lower() in geotiff.SUFFIXES else ""
    if tiff:
        require("rasterio")  # better to learn that it is missing before the flight than after
    base = (out if tiff and not out.is_dir() else envi_header(out)).with_suffix("")
    paths = MapPaths(base, tiff, record and envi_header(record))
    if len({path.resolve() for path in paths.every()}) < len(paths.every()):
        raise InputError(f"{record}: is one of the map's own files. Choose another --record.")
    return paths


@contextmanager
def claiming(
    paths: MapPaths, numbered: bool, force: bool, inputs: Iterable[Path]
) -> Iterator[MapPaths]:
    """The files to write, which no other flight can take meanwhile. None is made or removed yet."""
    _make_folder(paths.base.parent, "--out")
    if paths.raw:
        _make_folder(paths.raw.parent, "--record")
    for candidate in free_numbers(paths) if numbered else [paths]:
        with ExitStack() as stack:
            taken = [stem for stem in candidate.stems() if not stack.enter_context(locked(stem))]
            if not taken and not (numbered and any(map(Path.exists, candidate.every()))):
                _refuse_what_exists(candidate, force, inputs)
                yield candidate
                return
    raise _in_use(taken[0])


def check_free(paths: MapPaths, inputs: Iterable[Path]) -> None:
    """Refuse what `claiming` would, without making a folder."""
    for stem in (stem for stem in paths.stems() if stem.parent.is_dir()):
        with locked(stem) as ours:
            if not ours:
                raise _in_use(stem)
    _refuse_what_exists(paths, False, inputs)


def _in_use(stem: Path) -> InputError:
    return InputError(
        f"{stem}.hdr: another flight is writing it, so it is not replaced even with --force. "
        "Stop that one, choose another name, or add --numbered."
    )


def _make_folder(folder: Path, flag: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: cannot be written to. Choose another {flag}.")


def free_numbers(paths: MapPaths) -> Iterator[MapPaths]:
    """The numbered names after the highest that is there now."""
    return map(paths.numbered, itertools.count(max(_numbers_taken(paths), default=0) + 1))


def earlier_numbers(paths: MapPaths) -> Iterator[MapPaths]:
    """The numbered names of which any file is there now, the highest first."""
    return map(paths.numbered, sorted(_numbers_taken(paths), reverse=True))


def _numbers_taken(paths: MapPaths) -> set[int]:
    return {
        int(match[1])
        for stem in paths.stems()
        for path in stem.parent.glob("*")
        if (match := re.fullmatch(rf"{re.escape(stem.name)}_(\d+)(_[a-z]+)?\.\w+", path.name))
    }


def _refuse_what_exists(paths: MapPaths, force: bool, inputs: Iterable[Path]) -> None:
    read = list(inputs)
    for path in paths.every():
        protect_inputs(path, read)
        if path.suffix == ".hdr":
            protect_other_data(path)
        if path == paths.header:
            protect_recording(path)
        if path.exists() and not force:
            raise InputError(
                f"{path}: already exists. Choose another name, add --numbered for the next free "
                "number, or add --force to replace it."
            )
