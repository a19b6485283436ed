"""The names of a flight's output files, chosen so that nothing is destroyed."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats import geotiff
from edgehsi.formats.atomic import spare_inputs
from edgehsi.formats.locks import locked

_SCORES = ("confidence", "novelty")


@dataclass(frozen=True)
class MapPaths:
    """`base` is the map's path without an extension. `tiff` is a GeoTIFF copy's, if any."""

    base: Path
    tiff: str = ""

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

    def every(self) -> list[Path]:
        """Headers first, so that removing them in order never leaves one without its data."""
        headers = [self.header, *map(self.score, _SCORES)]
        data = [header.with_suffix(".img") for header in headers]
        tiff = [self.named(self.tiff)] if self.tiff else []
        return [*headers, *data, self.log, self.quicklook, *tiff]


def map_paths(out: Path) -> MapPaths:
    """The files that `--out` names."""
    tiff = out.suffix if out.suffix.lower() in geotiff.SUFFIXES else ""
    if tiff:
        require("rasterio")  # better to learn that it is missing before the flight than after
    if out.is_dir():
        raise InputError(f"{out}: is a folder. Name the map itself, as in {out / 'map.hdr'}")
    base = out.with_suffix("") if tiff or out.suffix.lower() in (".hdr", ".img") else out
    return MapPaths(base, tiff)


@contextmanager
def claiming(out: Path, numbered: bool, force: bool, inputs: Iterable[Path]) -> Iterator[MapPaths]:
    """The files to write, which no other flight can take meanwhile. None is made or removed yet."""
    paths = map_paths(out)
    paths.base.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(paths.base.parent, os.W_OK):
        raise InputError(f"{paths.base.parent}: cannot be written to. Choose another --out.")
    for candidate in _numbered(paths) if numbered else [paths]:
        with locked(candidate.base) as ours:
            if ours and not (numbered and any(map(Path.exists, candidate.every()))):
                refuse_what_exists(candidate, force, inputs)
                yield candidate
                return
    raise InputError(
        f"{paths.header}: another flight is writing it, so it is not replaced even with --force. "
        "Stop that one, choose another --out, or add --numbered."
    )


def _numbered(paths: MapPaths) -> Iterator[MapPaths]:
    name = paths.base.name
    pattern = re.compile(rf"{re.escape(name)}_(\d+)(_[a-z]+)?\.\w+")
    taken = (pattern.fullmatch(path.name) for path in paths.base.parent.glob("*"))
    for number in itertools.count(max((int(match[1]) for match in taken if match), default=0) + 1):
        yield MapPaths(paths.base.with_name(f"{name}_{number:03}"), paths.tiff)


def refuse_what_exists(paths: MapPaths, force: bool, inputs: Iterable[Path]) -> None:
    read = list(inputs)
    for path in filter(Path.exists, paths.every()):
        spare_inputs(path, read)
        if not force:
            raise InputError(
                f"{path}: already exists. Choose another --out, add --numbered for the next free "
                "number, or add --force to replace it."
            )
