"""The names of a flight's output files, chosen so that nothing is destroyed."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats import geotiff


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

    @property
    def confidence(self) -> Path:
        return self.named("_confidence.hdr")

    @property
    def log(self) -> Path:
        return self.named(".csv")

    @property
    def quicklook(self) -> Path:
        return self.named(".png")

    def every(self) -> list[Path]:
        """Headers first, so that removing them in order never leaves one without its data."""
        headers = [self.header, self.confidence]
        data = [header.with_suffix(".img") for header in headers]
        tiff = [self.named(self.tiff)] if self.tiff else []
        return [*headers, *data, self.log, self.quicklook, *tiff]


def choose_paths(out: Path, numbered: bool, force: bool, inputs: Iterable[Path]) -> MapPaths:
    """The files to write for `--out`. It only checks; nothing is made or removed yet."""
    tiff = out.suffix if out.suffix.lower() in geotiff.SUFFIXES else ""
    if tiff:
        require("rasterio")  # better to learn that it is missing before the flight than after
    if out.is_dir():
        raise InputError(f"{out}: is a folder. Name the map itself, as in {out / 'map.hdr'}")
    base = out.with_suffix("") if tiff or out.suffix.lower() in (".hdr", ".img") else out
    if numbered:
        pattern = re.compile(rf"{re.escape(base.name)}_(\d+)(_confidence)?\.\w+")
        taken = (pattern.fullmatch(path.name) for path in base.parent.glob("*"))
        last = max(itertools.chain([0], (int(match[1]) for match in taken if match)))
        return MapPaths(base.with_name(f"{base.name}_{last + 1:03}"), tiff)
    paths = MapPaths(base, tiff)
    read = [path for path in inputs if path.exists()]
    for path in filter(Path.exists, paths.every()):
        if any(path.samefile(source) for source in read):
            raise InputError(f"{path}: is an input, and is never replaced. Choose another --out.")
        if not force:
            raise InputError(
                f"{path}: already exists. Choose another --out, add --numbered for the next free "
                "number, or add --force to replace it."
            )
    return paths
