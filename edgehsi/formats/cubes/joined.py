"""A flight that its recorder saved as several files."""

import bisect
import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.formats.cubes.cube import ByteRange, CaptureChange, Cube
from edgehsi.formats.cubes.envi_header import read_header

log = logging.getLogger(__name__)

_REFERENCE = re.compile(r"dark|white|black", re.IGNORECASE)
_NUMBER = re.compile(r"\d+(?=\D*$)")


def in_order(paths: Sequence[Path]) -> list[Path]:
    """By the numbers in their names, so that raw_2000 comes before raw_10000."""
    return sorted(paths, key=lambda p: re.sub(r"\d+", lambda number: number[0].zfill(20), p.name))


def parts_in(folder: Path) -> list[Path]:
    """The headers of the one flight in a folder, or in its `capture` folder, in order."""
    series: dict[str, list[Path]] = {}
    searched = folder / "capture" if (folder / "capture").is_dir() else folder
    for path in searched.iterdir():
        is_header = path.suffix.lower() == ".hdr" and not path.name.startswith(".")
        is_scene = is_header and not _REFERENCE.match(path.name)
        if is_scene and read_header(path).integer("bands", 1) > 1:
            series.setdefault(_NUMBER.sub("*", path.name), []).append(path)
    if len(series) == 1 or "raw_*.hdr" in series:  # beside Headwall's own products of it
        return in_order(series.get("raw_*.hdr") or next(iter(series.values())))
    if not series:
        raise InputError(f"{folder}: is a folder with no ENVI cube in it. Give the cube's file.")
    raise InputError(
        f"{folder}: holds several flights: {', '.join(sorted(series)[:8])}. Give one, in quotes, "
        f"as in '{folder / min(series)}'"
    )


class JoinedCube(Cube):
    """Several cubes read as one flight, one after another."""

    def __init__(self, path: Path, parts: Sequence[Cube]) -> None:
        first = parts[0]
        self._parts = parts
        for part in parts[1:]:
            _check_alike(first, part)
        self._starts = np.cumsum([0, *(part.lines for part in parts)]).tolist()
        metadata = replace(
            first.metadata,
            capture_changes=_capture_changes(parts, self._starts),
            bad_bands=tuple(sorted({band for part in parts for band in part.metadata.bad_bands})),
        )
        if metadata.breaks is not None:  # each is a flight of its own
            breaks = set(self._starts[:-1])
            for part, start in zip(parts, self._starts, strict=False):
                breaks.update(start + line for line in part.metadata.breaks or ())
            metadata = replace(metadata, breaks=frozenset(breaks))
        super().__init__(path, self._starts[-1], first.layout, metadata)
        self.files = tuple(file for part in parts for file in part.files)
        self.dark_lines = parts[-1].dark_lines
        names = f"{first.path.name} to {parts[-1].path.name}"
        log.info("%s: %d files, %s, make one flight.", path, len(parts), names)
        _check_numbers(path, parts)

    def extent(self, start: int, stop: int) -> ByteRange | None:
        n = bisect.bisect(self._starts, start) - 1
        first, end = self._starts[n : n + 2]
        return self._parts[n].extent(start - first, stop - first) if stop <= end else None

    def read_bands(self, start: int, stop: int, bands: Sequence[int]) -> np.ndarray:
        pieces = [part.read_bands(*lines, bands) for part, lines in self._spans(start, stop)]
        return np.concatenate(pieces) if pieces else super().read_bands(start, stop, bands)

    def _read(self, start: int, stop: int) -> np.ndarray:
        pieces = [part.read(*lines) for part, lines in self._spans(start, stop)]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _spans(self, start: int, stop: int) -> list[tuple[Cube, tuple[int, int]]]:
        """Each part that has some of those lines, and which of its own they are."""
        return [
            (part, (max(0, start - first), stop - first))
            for part, first in zip(self._parts, self._starts, strict=False)
            if first < stop and start < first + part.lines
        ]


def _capture_changes(parts: Sequence[Cube], starts: Sequence[int]) -> tuple[CaptureChange, ...]:
    changes = []
    for before, part, start in zip(parts, parts[1:], starts[1:], strict=False):
        old, new = before.metadata.capture, part.metadata.capture
        if (new.exposure_ms, new.gain) != (old.exposure_ms, old.gain):
            changes.append(CaptureChange(start, part.path, new))
    return tuple(changes)


def _check_alike(first: Cube, part: Cube) -> None:
    def facts(cube: Cube) -> dict[str, object]:
        about = cube.metadata
        return {
            "size and type": (cube.samples, cube.bands, cube.dtype),
            "wavelengths": about.wavelengths_nm,
            "scaling": (about.reflectance_scale, about.gains, about.offsets),
            "place on the ground": about.georeference,
        }

    if unlike := [name for name, fact in facts(part).items() if fact != facts(first)[name]]:
        raise InputError(
            f"{part.path}: differs from {first.path.name} in its {unlike[0]}, so they are not one "
            "flight's lines. Give each by itself."
        )


def _check_numbers(path: Path, parts: Sequence[Cube]) -> None:
    """The numbers count either files or lines. Either way they show a file that is missing."""
    found = [_NUMBER.search(part.path.stem) for part in parts]
    numbers = [int(match[0]) for match in found if match]
    if len(numbers) < len(parts):
        return
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    counts_files = min(steps) < min(part.lines for part in parts[:-1])
    for step, before, after in zip(steps, parts, parts[1:], strict=False):
        expected = 1 if counts_files else before.lines
        if step > expected:
            AlarmKind.ODD_FILE.report(
                f"{path}: by their numbers, something is missing between {before.path.name} and "
                f"{after.path.name}. They are joined all the same."
            )
