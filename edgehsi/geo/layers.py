"""What is laid on the mosaic's grid besides the classes: colour, corrected bands and scores."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window

from edgehsi.errors import InputError, listing, require_that
from edgehsi.files.records import with_keys
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.formats.outputs.colour_picture import ColourView
from edgehsi.formats.outputs.false_colour import nearest_bands
from edgehsi.formats.outputs.growing_raster import GrowingRaster
from edgehsi.geo.grid import Segment
from edgehsi.geo.line_maps import LineMap
from edgehsi.progress import tracked
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene

log = logging.getLogger(__name__)

_BANDS_AT_ONCE = 4  # bounds the memory for a tile
_MAX_BANDS = 64  # GDAL holds a block of every band at once
_VALUES_AT_ONCE = 2**21  # corrected in one go
_NEAR_NM = 10  # a band within this of a wavelength, or within the bands' spacing, stands for it

# Gives (lines, samples, bands) of a map's lines from a start to a stop, with NaN for no value.
Reader = Callable[[LineMap, int, int], np.ndarray]


def _pixels(
    tile: Window, segments: Sequence[Segment], read: Reader
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some cells of a tile, and the (cells, bands) values of the pixels over them."""
    for segment in segments:
        cells, lines, samples = segment.pixels_in(tile)
        if len(cells):
            start = segment.lines.start
            values = read(segment.map, start, start + lines.max() + 1)[lines, samples]
            known = ~np.isnan(values).all(axis=1)
            yield cells[known], values[known]


def _means(tile: Window, segments: Sequence[Segment], read: Reader, bands: int) -> np.ndarray:
    """(height, width, bands), and NaN where there is no pixel."""
    sums = np.zeros((bands, tile.height * tile.width), np.float32)
    counts = np.zeros(sums.shape[1], np.float32)
    for cells, values in _pixels(tile, segments, read):
        np.add.at(counts, cells, np.ones(len(cells), np.float32))
        for total, band in zip(sums, values.T, strict=True):
            np.add.at(total, cells, band)
    with np.errstate(invalid="ignore"):
        sums /= counts
    return sums.T.reshape(tile.height, tile.width, bands)


def _padded(cube: Cube, start: int, stop: int, bands: Sequence[int]) -> np.ndarray:
    """A file that was cut short has NaN beyond its end."""
    values = np.full((stop - start, cube.samples, len(bands)), np.nan, np.float32)
    stored = cube.read_bands(start, stop, bands)
    values[: len(stored)] = stored
    return values


class ColourLayer:
    """The recordings' colour. Passes are averaged, so a wrong boresight shows a double image."""

    def __init__(self, cubes: Mapping[LineMap, Cube], colours: str | None) -> None:
        self._cubes = cubes
        self._view = ColourView(list(cubes.values()), colours)

    def _read(self, line_map: LineMap, start: int, stop: int) -> np.ndarray:
        rgb = self._view.read(self._cubes[line_map], start, stop)
        return np.where(rgb > 0, rgb, np.float32("nan"))

    def tile(self, tile: Window, segments: Sequence[Segment]) -> np.ndarray:
        """(height, width, 3) RGB bytes, and 0 where there is no pixel."""
        means = _means(tile, segments, self._read, 3)
        return np.rint(np.fmax(means, 0, out=means), out=means).astype(np.uint8)


@dataclass(frozen=True)
class BandChoice:
    """The bands that were asked for.

    Attributes:
        given: The keys of the correction that replace the flight's.
        assumed: A flight profile's correction, for a map that has no record of its own.
    """

    wavelengths_nm: tuple[float, ...]
    given: Mapping[str, object]
    assumed: Correction | None

    @staticmethod
    def parse(bands: Any) -> tuple[float, ...]:
        """From numbers, or from text such as 670,800."""
        items = re.findall(r"[^,\s]+", bands) if isinstance(bands, str) else np.ravel(bands)
        try:
            wanted = tuple(map(float, items))
        except (TypeError, ValueError):
            wanted = ()
        require_that(
            bool(wanted) and all(map(math.isfinite, wanted)),
            f"--bands cannot be '{bands}'. Write wavelengths in nanometres, as in 670,800.",
        )
        require_that(len(wanted) <= _MAX_BANDS, f"--bands takes at most {_MAX_BANDS} at a time.")
        return wanted

    def correction_of(self, line_map: LineMap) -> Correction:
        if line_map.flight:
            return line_map.flight.correction(self.given)
        if not self.given:
            taken = "corrected as the profile says" if self.assumed else "not corrected"
            log.warning(
                f"{line_map.path}: has no record of its flight, so its bands are {taken}. If that "
                "is not how it was flown, give the flight's --dark and --white."
            )
        return with_keys(self.assumed or Correction(), self.given, "the correction")


class BandLayer:
    """Some bands of the recordings, corrected as their flights were. Passes are averaged.

    Attributes:
        wavelengths_nm: Of the bands that were taken.
        files: The references that it reads.
    """

    def __init__(self, cubes: Mapping[LineMap, Cube], choice: BandChoice) -> None:
        corrections = {each: choice.correction_of(each) for each in cubes}
        bad = {band for cube in cubes.values() for band in cube.metadata.bad_bands}
        bad |= {band for correction in corrections.values() for band in correction.bad_bands}
        first = next(iter(cubes.values()))
        self._bands = _choose_bands(first, bad, choice.wavelengths_nm)
        self.wavelengths_nm = tuple(np.take(first.wavelengths_nm or (), self._bands).tolist())
        self.names = [f"{centre:g} nm" for centre in self.wavelengths_nm]
        references = {path for each in corrections.values() for path in each.references()}
        self.files = [file for path in references for file in open_cube(path).files]
        self._scenes = {
            each: Scene(cube, self._without_unused(corrections[each], each))
            for each, cube in cubes.items()
        }
        _check_same_units(self._scenes)
        self._corrected: dict[LineMap, Cube] = {}

    def _without_unused(self, correction: Correction, line_map: LineMap) -> Correction:
        """A band that the model did not use made no pixel bad in flight, so it makes none here."""
        unused = set(line_map.record.unused_bands if line_map.record else ()) - set(self._bands)
        return replace(correction, bad_bands=tuple(sorted({*correction.bad_bands, *unused})))

    def correct(self, scratch: Path) -> None:
        """Into scratch files. A correction must see each line once and in order, as in flight."""
        for number, (line_map, scene) in enumerate(self._scenes.items()):
            header = scratch / f"bands_{number}.hdr"
            raster = GrowingRaster(header, scene.cube.samples, np.dtype("f4"), {}, len(self._bands))
            with closing(raster):
                for strip in tracked(list(scene.cube.strips(_VALUES_AT_ONCE)), "Correcting"):
                    values, valid = scene.read(*strip)
                    raster.append(np.where(valid[:, None], values[:, self._bands], np.nan))
            self._corrected[line_map] = open_cube(header)

    def tiles(self, tile: Window, segments: Sequence[Segment]) -> Iterator[np.ndarray]:
        """(height, width, bands) of a few bands at a time, and NaN where there is no good pixel."""
        for first in range(0, len(self._bands), _BANDS_AT_ONCE):
            bands = range(len(self._bands))[first : first + _BANDS_AT_ONCE]
            yield _means(tile, segments, partial(self._read, bands), len(bands))

    def _read(self, bands: Sequence[int], line_map: LineMap, start: int, stop: int) -> np.ndarray:
        return _padded(self._corrected[line_map], start, stop, bands)


def _check_same_units(scenes: Mapping[LineMap, Scene]) -> None:
    (first, units), *others = ((each, _units(scene)) for each, scene in scenes.items())
    for line_map, its_units in others:
        if its_units != units:
            raise InputError(
                f"{line_map.path}: its bands would be {its_units}, and those of {first.path} "
                f"{units}, which cannot be averaged. Give --dark and --white for all the legs, or "
                "make a mosaic of each."
            )


def _units(scene: Scene) -> str:
    metadata = scene.cube.metadata
    if scene.spec.values == "reflectance":
        return "reflectance"
    if metadata.gains or scene.cube.dtype.kind == "f":
        return "stored values less a dark" if scene.spec.dark_subtracted else "stored values"
    exposure = f" at {metadata.first_exposure_ms:.3g} ms" if metadata.first_exposure_ms else ""
    return f"counts{exposure}{' less a dark' if scene.spec.dark_subtracted else ''}"


def _choose_bands(cube: Cube, bad: set[int], wanted_nm: Sequence[float]) -> list[int]:
    if not (centres := cube.wavelengths_nm):
        raise InputError(
            f"{cube.path}: has no wavelengths for --bands to choose from. Add them to its header, "
            "or stream it with --wavelengths."
        )
    good = np.setdiff1d(np.arange(cube.bands), list(bad))
    spacing = float(np.median(abs(np.diff(centres)))) if cube.bands > 1 else 0
    bands = []
    for wavelength in wanted_nm:
        near = len(good) and nearest_bands(centres, good, [wavelength], max(_NEAR_NM, spacing))
        if not near:
            raise InputError(
                f"{cube.path}: has no good band near {wavelength:g} nm. Give --bands in "
                f"nanometres, from {min(centres):g} to {max(centres):g}, and not at a bad band."
            )
        bands += near
    if shared := [f"{nm:g}" for nm, b in zip(wanted_nm, bands, strict=True) if bands.count(b) > 1]:
        raise InputError(
            f"{cube.path}: {listing(shared)} nm fall on the same band. Give wavelengths at least "
            f"{spacing:.2g} nm apart."
        )
    return bands


class ScoreLayer:
    """A detector's scores. A cell has the highest of any pass, so no sighting is averaged away.

    Attributes:
        names: Of every score that any map has.
    """

    def __init__(self, maps: Sequence[LineMap]) -> None:
        self.names = list(dict.fromkeys(name for each in maps for name in each.score_names))

    def tiles(self, tile: Window, segments: Sequence[Segment]) -> Iterator[np.ndarray]:
        """(height, width, scores) of a few at a time, and NaN where there is no good pixel."""
        for first in range(0, len(self.names), _BANDS_AT_ONCE):
            names = self.names[first : first + _BANDS_AT_ONCE]
            highest = np.full((len(names), tile.height * tile.width), np.nan, np.float32)
            for cells, values in _pixels(tile, segments, partial(self._read, names)):
                for best, band in zip(highest, values.T, strict=True):
                    np.fmax.at(best, cells, band)
            yield highest.T.reshape(tile.height, tile.width, len(names))

    def _read(self, names: list[str], line_map: LineMap, start: int, stop: int) -> np.ndarray:
        values = np.full((stop - start, line_map.samples, len(names)), np.nan, np.float32)
        if line_map.scores:
            own = line_map.score_names
            columns = [column for column, name in enumerate(names) if name in own]
            bands = [own.index(names[column]) for column in columns]
            values[..., columns] = _padded(line_map.scores, start, stop, bands)
            values[line_map.read(start, stop)[1] == 0] = np.nan  # a bad pixel has no confidence
        return values
