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
from edgehsi.formats.outputs.false_colour import (
    FALSE_COLOUR_NM,
    TRUE_COLOUR_NM,
    nearest_bands,
    shown_bands,
    stretch_limits,
)
from edgehsi.formats.outputs.png_strips import write_png

log = logging.getLogger(__name__)

_COLOURS_NM = {"true": TRUE_COLOUR_NM, "false": FALSE_COLOUR_NM}
_FURTHEST_NM = 50  # a band further than this from a wavelength is another colour
_DARKEST = 24  # of 255, so that dark ground can be told from the black of no data
_STRETCH_LINES = 256  # spread over the flight: enough for two percentiles
_PIXELS_AT_ONCE = 2**18  # bounds the memory
_AS_QGIS_SHOWS_PIXELS = (1, 0, 0, 0, -1, 0)
_MAX_PNG_LINES = 1_000_000  # libpng reads no more


@dataclass(frozen=True)
class ColourPicture:
    """A picture that was written, what it shows as red, green and blue, and its range of lines."""

    picture: Path
    picture_bands: tuple[int, ...]
    picture_wavelengths_nm: tuple[float, ...] | None
    picture_lines: tuple[int, int]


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
        low, high = stretch_limits(some)
        even = high == low  # a small object on even ground lies outside the percentiles
        self._low = np.where(even, some.min(axis=0), low)
        span = np.where(even, some.max(axis=0), high) - self._low
        self._span = np.where(span > 0, span, 1)

    def _values(self, cube: Cube, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        stored = cube.read_bands(start, stop, self.bands)
        blank = (stored == (cube.metadata.no_data or 0)).all(axis=2)
        return stored.astype(np.float32), np.isfinite(stored).all(axis=2) & ~blank

    def read(self, cube: Cube, start: int, stop: int) -> np.ndarray:
        """(lines, samples, 3) RGB bytes. Only a pixel with no data, or a lost line, is 0."""
        picture = np.zeros((stop - start, cube.samples, 3), np.uint8)
        values, valid = self._values(cube, start, stop)
        shares = np.nan_to_num((values - self._low) / self._span).clip(0, 1)
        picture[: len(values)] = np.rint(_DARKEST + (255 - _DARKEST) * shares) * valid[..., None]
        return picture


def write_colour_picture(
    cube: Cube, path: Path, colours: str | None, lines: str | None, force: bool
) -> ColourPicture:
    """Write a PNG to draw labels on, of all the lines or of "START:STOP".

    In a GIS it lies in its place: on the ground, or else at its own lines of the cube.
    """
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: the picture is a PNG. End its name with .png")
    start, stop = _line_range(cube, lines)
    if stop - start > _MAX_PNG_LINES:
        raise InputError(
            f"{cube.path}: has more lines than a PNG can hold. Draw a part of it, as with --lines "
            f"0:{_MAX_PNG_LINES}."
        )
    protect_inputs(path, cube.files)
    for each in (path, geotiff.sidecar_of(path)):
        refuse_overwrite(each, force)
    view = ColourView([cube], colours)
    path.parent.mkdir(parents=True, exist_ok=True)
    step = max(1, _PIXELS_AT_ONCE // cube.samples)
    strips = (view.read(cube, first, min(first + step, stop)) for first in range(start, stop, step))
    write_png(path, stop - start, cube.samples, strips)
    _write_place(cube, start, geotiff.sidecar_of(path))
    centres = cube.wavelengths_nm and tuple(cube.wavelengths_nm[band] for band in view.bands)
    return ColourPicture(path, tuple(view.bands), centres, (start, stop))


def _line_range(cube: Cube, text: str | None) -> tuple[int, int]:
    if given := re.fullmatch(r"\s*(\d{0,12})\s*:\s*(\d{0,12})\s*", text or ":"):
        start = int(given[1] or 0)
        stop = min(int(given[2] or cube.lines), cube.lines)
        if start < stop:
            return start, stop
    raise InputError(
        f"{cube.path}: has no lines '{text}'. Write --lines START:STOP, within 0:{cube.lines}."
    )


def _write_place(cube: Cube, first_line: int, sidecar: Path) -> None:
    sidecar.unlink(missing_ok=True)  # that of the picture which this one replaces
    georeference = cube.metadata.georeference
    try:
        place = geotiff.place_of(georeference) if georeference.envi_fields else None
    except EdgeHSIError as error:
        log.warning(f"{cube.path}: its picture will not lie in its place in a GIS, since {error}")
        return
    if not (place or first_line):
        return
    transform, crs = place or (_AS_QGIS_SHOWS_PIXELS, None)
    a, b, x, d, e, y = transform[:6]
    in_gdal_order = x + b * first_line, a, b, y + e * first_line, d, e
    root = ElementTree.Element("PAMDataset")
    ElementTree.SubElement(root, "SRS").text = crs.to_wkt() if crs else ""
    ElementTree.SubElement(root, "GeoTransform").text = ", ".join(map(str, in_gdal_order))
    write_atomically(sidecar, ElementTree.tostring(root, "unicode").encode())


def _choose_bands(cube: Cube, colours: str | None) -> list[int]:
    good = np.setdiff1d(np.arange(cube.bands), cube.metadata.bad_bands)
    good = good if len(good) else np.arange(cube.bands)
    if colours is None:
        return shown_bands(cube.wavelengths_nm, good, list(_COLOURS_NM.values()), _FURTHEST_NM)
    if not (wanted := _COLOURS_NM.get(colours.lower()) or _three_numbers(colours)):
        raise InputError(
            f"--colours cannot be '{colours}'. Write true, false, or three wavelengths in "
            "nanometres, as in 850,650,550."
        )
    if bands := nearest_bands(cube.wavelengths_nm, good, wanted, _FURTHEST_NM):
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
