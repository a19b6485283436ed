"""Class maps, with whatever `stream` wrote beside them."""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.files.text import one_line
from edgehsi.formats.classes import MAX_CLASS_ID, MAX_CLASSES, ClassInfo, default_colour
from edgehsi.formats.cubes.cube import Cube, ReadOptions
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.joined import in_order
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.outputs.flight_record import FlightRecord, read_flight_record
from edgehsi.formats.outputs.line_log import POSITION
from edgehsi.geo.geometry.map_grid import MapGrid, grid_of
from edgehsi.geo.navigation.pose_table import PoseTable
from edgehsi.geo.recorded import RecordedFlight

log = logging.getLogger(__name__)

# Stands for unknown ground, beside the class ids.
UNKNOWN = MAX_CLASS_ID + 1

_USUAL_MAX_NOVELTY = 1.0
_STRIP_PIXELS = 2**20  # bounds the memory for a pass over a map
_SIDECAR = re.compile(r"(.+)_(confidence|novelty|score|finds|mosaic)")
# After a kill, a map's data may be longer or shorter than its header says.
_AS_FAR_AS_WRITTEN = ReadOptions(whole_lines=True)


class LineMap:
    """A class map as `stream` wrote it, with its confidence, novelty, scores and line log.

    After a power cut, the files beside a map may be some lines shorter than it.

    Attributes:
        record: Of its flight, unless it is an older map or another program's.
        log: Its line log; or its flight's, if it was made by streaming a recording again.
        grid: Where it lies, if it was made from a cube that is on a map grid.
        scores: A detector's, with a band for each of `score_names`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._labels = _open(path)
        self.lines, self.samples, bands = self._labels.shape
        if bands != 1:
            raise InputError(
                f"{path}: has {bands} bands. Give the class map that stream made of it."
            )
        self.ids = self._ids()
        header = path.with_suffix(".hdr")  # which is also that of a GeoTIFF copy's original
        self.record = read_flight_record(header) if header.is_file() else None
        self.flight = RecordedFlight(self.record, header) if self.record else None
        self.confidence = self._beside("confidence")
        self._novelty = self._beside("novelty")
        self.scores = self._beside("score", bands=None)
        self.score_names = _band_names(self.scores) if self.scores else []
        self._max_novelty = self.record.novelty_limit if self.record else self._likely_limit()
        log_path = path.with_suffix(".csv")
        self._own_log = PoseTable(log_path) if log_path.is_file() else None
        self.grid = grid_of_lines(self._labels, self.record, self._own_log)
        self.log = self._log_of_earlier_flight() or self._own_log
        rasters = filter(None, (self._labels, self.confidence, self._novelty, self.scores))
        self.files = [log_path, *(file for raster in rasters for file in raster.files)]
        if self.log:
            self.files += [self.log.path, path.with_suffix(".png")]
        if self.record and self.record.source:
            self.files.append(Path(self.record.source.path))
        self._warn_of_missing_files()

    def _log_of_earlier_flight(self) -> PoseTable | None:
        """A recording that is streamed again has the times and poses of the desk, if any."""
        if not self.flight or self.grid:
            return None
        if self.flight.record.posed and self._own_log and self._own_log.has(*POSITION):
            return None
        if not (earlier := self.flight.streamed_recording()):
            return None
        said = f"{self.path}: was made from the recording {earlier.header}"
        if not (found := earlier.line_log()):
            then = Path(earlier.record.map).with_suffix(".csv")
            log.info(f"{said}, whose line log, {then}, is not there, nor near it.")
            return None
        log.info(f"{said}, so taking that flight's line log, {found}.")
        return PoseTable(found)

    def lost(self) -> np.ndarray:
        """By its own log, since a recording has the lines that its flight's map dropped."""
        return self._own_log.lost(self.lines) if self._own_log else np.zeros(self.lines, bool)

    def _warn_of_missing_files(self) -> None:
        if not self.record:
            return
        missing = {}
        if not self.confidence:
            missing["confidence"] = "its pixels have no confidence, and lose any overlap"
        if not self._novelty and self.record.max_novelty is not None:
            missing["novelty"] = "its unknown ground is left out, and counts as no area"
        for name, effect in missing.items():
            log.warning(
                f"{self.path}: has no {self.path.stem}_{name}.hdr beside it, so {effect}. Copy or "
                "rename all of a map's files together."
            )

    def _beside(self, name: str, bands: int | None = 1) -> Cube | None:
        if not (header := self.path.with_name(f"{self.path.stem}_{name}.hdr")).is_file():
            return None
        raster = _open(header)
        if raster.shape[1:] != (self.samples, bands or raster.bands):
            raise InputError(f"{header}: is not the size of {self.path.name}. Move it away.")
        return raster

    def _likely_limit(self) -> float:
        """The flight's `max_novelty`, for a map with no record: the default, unless it cannot be.

        No classified pixel was above the limit. A pixel that is as sure as a classified one, and
        yet has no class, was.
        """
        if not self._novelty:
            return _USUAL_MAX_NOVELTY
        highest_kept = 0.0
        least_sure = np.inf
        for kept, novelty, confidence in self._judged():
            highest_kept = max(highest_kept, float(novelty[kept].max(initial=0)))
            least_sure = min(least_sure, float(confidence[kept].min(initial=np.inf)))
        lowest_refused = min(
            novelty[~kept & (confidence >= least_sure) & (novelty > 0)].min(initial=np.inf)
            for kept, novelty, confidence in self._judged()
        )
        said = f"{self.path}: has no record of its flight, so unknown is taken as novelty above"
        if highest_kept <= _USUAL_MAX_NOVELTY < lowest_refused or lowest_refused <= highest_kept:
            log.info(f"{said} {_USUAL_MAX_NOVELTY:g}.")
            return _USUAL_MAX_NOVELTY
        log.warning(f"{said} {highest_kept:.3g}, the highest of any pixel that has a class.")
        return highest_kept

    def _judged(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Strips of whether each pixel has a class, its novelty and its confidence."""
        for strip in self._labels.strips(_STRIP_PIXELS):
            scores = self._scores(self._novelty, *strip), self._scores(self.confidence, *strip)
            yield self._stored(*strip) > 0, *scores

    def _ids(self) -> set[int]:
        """The class ids that occur in the map."""
        found = np.zeros(UNKNOWN, bool)
        for start, stop in self._labels.strips(_STRIP_PIXELS):
            values = self._stored(start, stop)
            if values.max() > MAX_CLASS_ID or (values.dtype.kind == "f" and (values % 1).any()):
                raise InputError(
                    f"{self.path}: holds values that are not class ids. Give a class map, with "
                    f"whole numbers up to {MAX_CLASS_ID}."
                )
            found[values.astype(np.intp)] = True
        return set(np.flatnonzero(found).tolist()) - {0}

    def _stored(self, start: int, stop: int) -> np.ndarray:
        values = self._labels.read(start, stop)[..., 0]
        return np.where((values > 0) & (values != (self._labels.metadata.no_data or 0)), values, 0)

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """(lines, samples) class ids or UNKNOWN, and the confidence, or 0 if there is none."""
        ids = self._stored(start, stop).astype(np.uint32)
        if self._novelty and not ids.all():
            ids[(ids == 0) & (self._scores(self._novelty, start, stop) > self._max_novelty)] = (
                UNKNOWN
            )
        return ids, self._scores(self.confidence, start, stop)

    def _scores(self, raster: Cube | None, start: int, stop: int) -> np.ndarray:
        result = np.zeros((stop - start, self.samples), np.float32)
        if raster:
            values = raster.read(start, stop)[..., 0]
            result[: len(values)] = values
        return result

    def classes(self) -> list[ClassInfo]:
        """The classes that its header names or that occur in it."""
        names = self._labels.metadata.class_names
        colours = self._labels.metadata.class_colours
        named = {i for i, name in names.items() if 0 < i < UNKNOWN and name not in ("", "(unused)")}
        called = {i: one_line(names[i]) if i in named else f"Class {i}" for i in named | self.ids}
        return [
            ClassInfo(i, called[i], colours.get(i) or default_colour(i)) for i in sorted(called)
        ]


def _open(path: Path) -> Cube:
    return open_raster(path, _AS_FAR_AS_WRITTEN)


def _band_names(raster: Cube) -> list[str]:
    names = read_header(raster.path.with_suffix(".hdr")).words("band names")
    return names if len(set(names)) == raster.bands else [f"score {n}" for n in range(raster.bands)]


def grid_of_lines(
    raster: Cube, record: FlightRecord | None, line_log: PoseTable | None
) -> MapGrid | None:
    """Its grid, unless its lines were flown with poses: then that is from a borrowed header."""
    georeference = raster.metadata.georeference
    is_posed = record.posed if record else line_log and line_log.has(*POSITION)
    if is_posed or not georeference.has_grid:
        return None
    if not (grid := grid_of(georeference)):
        log.warning(
            f"{raster.path}: has a grid in no known coordinate system, so it is taken as raw "
            "lines. If it is rectified, add its system with gdal_edit -a_srs, and give no --nav."
        )
    return grid


def open_maps(paths: Sequence[Path]) -> list[LineMap]:
    """Open maps, given as files, patterns, folders, or the name of a mission's numbered legs.

    A pattern such as maps/* also finds each map's other files, and raw recordings. Those are
    passed over.
    """
    found = list(dict.fromkeys(each for path in paths for each in named_by(path)))
    if len(found) > 1:
        headers = {path.with_suffix("") for path in found if path.suffix.lower() == ".hdr"}
        found = [path for path in found if not _is_sidecar(path, headers)]
        cubes = [path for path in found if is_cube(path)]
        if 0 < len(cubes) < len(found):
            log.info(f"passing over {len(cubes)} cubes that are no maps, such as {cubes[0]}.")
            found = [path for path in found if path not in cubes]
    maps = [LineMap(path) for path in found]
    _warn_of_repeated_legs(maps)
    return maps


def _warn_of_repeated_legs(maps: Sequence[LineMap]) -> None:
    by_log: dict[Path, LineMap] = {}
    for each in maps:
        if each.log and (first := by_log.setdefault(each.log.path.resolve(), each)) is not each:
            log.warning(
                f"{each.path}: is of the same lines as {first.path}. They are mixed as two passes "
                "would be, so their agreement checks nothing. Give only one."
            )


def named_by(path: Path) -> list[Path]:
    """A file; or the headers of a folder, a pattern, or a mission's numbered legs."""
    if path.is_file():
        return [path]
    if path.is_dir():
        matches = list(path.glob("*.hdr"))
    elif re.search(r"[*?[]", path.name):
        matches = list(path.parent.glob(path.name))
    else:
        leg = re.compile(rf"{re.escape(path.name.removesuffix('.hdr'))}_\d+\.hdr")
        matches = [each for each in path.parent.glob("*.hdr") if leg.fullmatch(each.name)]
        if matches := in_order(matches):
            log.info(f"{path}: taking its legs, {listing(each.name for each in matches)}.")
    return in_order([each for each in matches if not each.name.startswith(".")]) or [path]


def _is_sidecar(path: Path, headers: set[Path]) -> bool:
    """Whether it lies beside one of the `headers`, which are given without their extension."""
    if path.name.endswith(".aux.xml"):
        return bool(headers)
    if path.suffix.lower() != ".hdr" and path.with_suffix("") in headers:
        return True
    owner = _SIDECAR.fullmatch(path.stem)
    return bool(owner and path.with_name(owner[1]) in headers)


def is_cube(path: Path) -> bool:
    return path.suffix.lower() == ".hdr" and read_header(path).integer("bands", 1) > 1


def common_classes(maps: Sequence[LineMap]) -> list[ClassInfo]:
    found: dict[int, tuple[ClassInfo, Path]] = {}
    for each in maps:
        for one in each.classes():
            other, path = found.setdefault(one.id, (one, each.path))
            if other.name == f"Class {one.id}":
                found[one.id] = one, each.path
            elif one.name not in (other.name, f"Class {one.id}"):
                raise InputError(
                    f"{each.path}: its class {one.id} is '{one.name}', and in {path} it is "
                    f"'{other.name}'. Stream both flights with one bundle, or make two mosaics."
                )
    if len(found) > MAX_CLASSES:
        raise InputError(f"{maps[0].path}: has over {MAX_CLASSES} classes. Give a class map.")
    classes = [found[class_id][0] for class_id in sorted(found)]
    return classes or [ClassInfo(1, "Class 1", default_colour(1))]
