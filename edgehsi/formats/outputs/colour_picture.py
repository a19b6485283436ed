"""A cube in true or false colour, with one pixel for each of the cube's."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite, write_atomically
from edgehsi.formats.cubes import geotiff
from edgehsi.formats.cubes.cube import Cube
from edgehsi.formats.outputs.map_picture import save_png

log = logging.getLogger(__name__)

# Shown as red, green and blue. False colour has near infrared as red, so that plants are red.
_COLOURS_NM = {"true": (640.0, 550.0, 460.0), "false": (850.0, 650.0, 550.0)}
_FURTHEST_NM = 50  # a band further than this from a wavelength is another colour
_STRETCH = (2, 98)  # percentiles, so that glints and shadows do not set the contrast
_DARKEST = 24  # of 255, so that dark ground can be told from the black of no data
_STRETCH_LINES = 256  # spread over the flight: enough for two percentiles
_VALUES_AT_ONCE = 2**23  # bounds the memory for whole lines
_MAX_PNG_LINES = 1_000_000  # libpng writes no more


@dataclass(frozen=True)
class ColourPicture:
    """A picture that was written, and what it shows as red, green and blue."""

    picture: Path
    picture_bands: tuple[int, ...]
    picture_wavelengths_nm: tuple[float, ...] | None


class ColourView:
    """Shows three bands of some cubes as red, green and blue, with one stretch for all.

    `colours` is true, false, or three wavelengths; or three band numbers, for a cube with no
    wavelengths. The default is the first of true and false that the cube has the bands for.
    """

    def __init__(self, cubes: list[Cube], colours: str | None) -> None:
        self.bands = _choose_bands(cubes[0], colours)
        for cube in cubes[1:]:
            if (cube.bands, cube.wavelengths_nm) != (cubes[0].bands, cubes[0].wavelengths_nm):
                raise InputError(
                    f"{cube.path}: has other bands than {cubes[0].path}. Leave it out."
                )
        step = max(1, sum(cube.lines for cube in cubes) // _STRETCH_LINES)
        lines = (self._values(cube, n, n + 1) for cube in cubes for n in range(0, cube.lines, step))
        some = np.concatenate([values[valid] for values, valid in lines])
        some = some if len(some) else np.zeros((1, 3))
        low, high = np.percentile(some, _STRETCH, axis=0)
        even = high == low  # a small object on even ground lies outside the percentiles
        self._low = np.where(even, some.min(axis=0), low)
        span = np.where(even, some.max(axis=0), high) - self._low
        self._span = np.where(span > 0, span, 1)

    def _values(self, cube: Cube, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        stored = cube.read(start, stop)[..., self.bands]
        blank = (stored == (cube.metadata.no_data or 0)).all(axis=2)
        return stored.astype(np.float32), np.isfinite(stored).all(axis=2) & ~blank

    def read(self, cube: Cube, start: int, stop: int) -> np.ndarray:
        """(lines, samples, 3) RGB bytes. Only a pixel with no data, or a lost line, is 0."""
        picture = np.zeros((stop - start, cube.samples, 3), np.uint8)
        at_once = max(1, _VALUES_AT_ONCE // (cube.samples * cube.bands))
        for first in range(start, min(stop, cube.lines), at_once):
            values, valid = self._values(cube, first, min(first + at_once, stop))
            shares = np.nan_to_num((values - self._low) / self._span).clip(0, 1)
            shades = np.rint(_DARKEST + (255 - _DARKEST) * shares)
            picture[first - start :][: len(values)] = shades * valid[..., None]
        return picture


def write_colour_picture(cube: Cube, path: Path, colours: str | None, force: bool) -> ColourPicture:
    """Write a PNG to draw labels on. That of a rectified cube lies in its place in a GIS."""
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: the picture is a PNG. End its name with .png")
    if cube.lines > _MAX_PNG_LINES:
        raise InputError(f"{cube.path}: has more lines than a PNG can hold. Give a part of it.")
    protect_inputs(path, cube.files)
    for each in (path, geotiff.sidecar_of(path)):
        refuse_overwrite(each, force)
    view = ColourView([cube], colours)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_png(path, view.read(cube, 0, cube.lines)[..., ::-1])
    _write_place(cube, geotiff.sidecar_of(path))
    centres = cube.wavelengths_nm and tuple(cube.wavelengths_nm[band] for band in view.bands)
    return ColourPicture(path, tuple(view.bands), centres)


def _write_place(cube: Cube, sidecar: Path) -> None:
    sidecar.unlink(missing_ok=True)  # that of the picture which this one replaces
    georeference = cube.metadata.georeference
    try:
        place = geotiff.place_of(georeference) if georeference.envi_fields else None
    except EdgeHSIError as error:
        log.warning(f"{cube.path}: its picture will not lie in its place in a GIS, since {error}")
        return
    if place:
        transform, crs = place
        root = ElementTree.Element("PAMDataset")
        ElementTree.SubElement(root, "SRS").text = crs.to_wkt() if crs else ""
        ElementTree.SubElement(root, "GeoTransform").text = ", ".join(map(str, transform.to_gdal()))
        write_atomically(sidecar, ElementTree.tostring(root, "unicode").encode())


def _choose_bands(cube: Cube, colours: str | None) -> list[int]:
    good = np.setdiff1d(np.arange(cube.bands), cube.metadata.bad_bands)
    good = good if len(good) else np.arange(cube.bands)
    if colours is None:
        usual = (_nearest(cube, good, wanted) for wanted in _COLOURS_NM.values())
        spread = [int(good[len(good) * quarter // 4]) for quarter in (3, 2, 1)]
        return next((bands for bands in usual if len(set(bands)) == 3), spread)
    if not (wanted := _COLOURS_NM.get(colours.lower()) or _three_numbers(colours)):
        raise InputError(
            f"--colours cannot be '{colours}'. Write true, false, or three wavelengths in "
            "nanometres, as in 850,650,550."
        )
    if bands := _nearest(cube, good, wanted):
        return bands
    if centres := cube.wavelengths_nm:
        raise InputError(
            f"{cube.path}: has no good bands near {', '.join(f'{nm:g}' for nm in wanted)} nm. Give "
            f"--colours three wavelengths from {min(centres):g} to {max(centres):g}."
        )
    if colours.lower() in _COLOURS_NM or not set(wanted) <= set(range(cube.bands)):
        raise InputError(
            f"{cube.path}: has no wavelengths. Give --wavelengths, or give --colours three band "
            f"numbers from 0 to {cube.bands - 1}."
        )
    return [int(band) for band in wanted]


def _three_numbers(text: str) -> tuple[float, ...]:
    words = re.findall(r"[^,\s]+", text)
    fit = len(words) == 3 and all(re.fullmatch(r"\d{1,6}(\.\d*)?", word) for word in words)
    return tuple(map(float, words)) if fit else ()


def _nearest(cube: Cube, good: np.ndarray, wanted_nm: tuple[float, ...]) -> list[int]:
    """The good band nearest to each wavelength; or none at all, if one has none near."""
    if not cube.wavelengths_nm:
        return []
    distances = abs(np.array(cube.wavelengths_nm)[good, None] - wanted_nm)
    near = distances.min(axis=0).max() <= _FURTHEST_NM
    return good[distances.argmin(axis=0)].tolist() if near else []
