"""The one rule for a table that has several pairs of coordinates.

Places on the map come before pixels. Of those, a GIS's own geometry (WKT, or x and y) comes first,
since only it follows a point that was moved; then degrees; then easting and northing. A point
that is blank in one pair takes the next, and pairs that disagree get a warning.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.formats.earth import EQUATOR_METRES_A_DEGREE
from edgehsi.formats.labels.shapes import (
    WGS84,
    CoordinatePair,
    Coordinates,
    LabelledShapes,
    transformer,
)

log = logging.getLogger(__name__)

_SAME_METRES = 0.5  # more than rounding to six decimals of a degree, or a survey's own error
_SAME_SITE_METRES = 1_000  # a pair that is further from the others is in some other system
_SAME_PIXELS = 1.5  # allows for counting from 1, and for a pixel's corner in place of its centre


def by_map_coordinates(path: Path, labelled: LabelledShapes, crs: str | None) -> LabelledShapes:
    """The points at their places on the map, or at their pixels if they have no others.

    `crs` is the system of any pair that names none. A file with one pair is returned as it is.
    """
    if not labelled.pairs:
        return labelled
    filled = [pair for pair in labelled.pairs if pair.known.any()]
    on_map = [pair for pair in filled if pair.coordinates is not Coordinates.PIXELS]
    if not on_map:
        return labelled.placed_by((filled or labelled.pairs)[0])
    chosen = _merged(path, labelled, on_map, crs) if len(on_map) > 1 else on_map[0]
    log.info("%s: its places on the map are its %s.", path, chosen)
    if chosen.crs or pixel_pair(labelled):  # so x and y are not pixels
        chosen = replace(chosen, coordinates=Coordinates.MAP)
    return labelled.placed_by(chosen)


def _merged(
    path: Path, labelled: LabelledShapes, pairs: list[CoordinatePair], crs: str | None
) -> CoordinatePair:
    """The first pair that is at the site, with its blanks filled from the others that are."""
    anchor = max(pairs, key=_sureness)
    if not (anchor_crs := anchor.crs or crs):
        return anchor
    site = _converted(path, anchor.places, anchor_crs, WGS84)
    if np.isnan(site).all():
        return anchor
    located = []
    for pair in pairs:
        if system := _system_at(path, pair, crs, site):
            located.append((pair, system))
        elif not _is_same_pattern(pair.places, _as_metres(site, site)):
            log.warning(
                f"{path}: its {pair} are other places than its {anchor}, or in another system. "
                f"Its {anchor} are used. If those are the wrong ones, delete them."
            )
    chosen, chosen_crs = located[0]
    places = chosen.places.copy()
    for pair, system in located[1:]:
        own = _as_metres(_converted(path, chosen.places, chosen_crs, WGS84), site)
        other = _as_metres(_converted(path, pair.places, system, WGS84), site)
        if (differ := abs(own - other) > _SAME_METRES).any():
            log.warning(
                f"{path}: its {chosen} are used, but its {pair} are up to "
                f"{np.nanmax(abs(own - other)):,.1f} m from them, at {labelled.named(differ)}. "
                "Delete the pair that is out of date."
            )
        blank = np.isnan(places).any(axis=1)
        places[blank] = _converted(path, pair.places, system, chosen_crs)[blank]
    return replace(chosen, places=places, crs=chosen_crs)


def _sureness(pair: CoordinatePair) -> tuple[bool, bool, bool]:
    """How sure it is where a pair lies. Only its columns' names make degrees certain."""
    is_latitude = "lat" in pair.columns[-1]
    return is_latitude, pair.crs is not None, pair.coordinates is Coordinates.MAP


def _system_at(path: Path, pair: CoordinatePair, crs: str | None, site: np.ndarray) -> str | None:
    """The system, if any, that puts a pair near the (points, 2) degrees of the `site`."""
    for system in filter(None, [pair.crs] if pair.crs else [crs, WGS84]):
        metres = _as_metres(_converted(path, pair.places, system, WGS84), site)
        metres = metres[np.isfinite(metres)]
        reach = _SAME_SITE_METRES + np.nanmedian(abs(_as_metres(site, site)))
        if metres.size and np.median(abs(metres)) <= reach:
            return system
    return None


def _converted(path: Path, places: np.ndarray, source: str, destination: str) -> np.ndarray:
    """(points, 2), with NaN for any that cannot be converted."""
    moved = np.column_stack(transformer(path, source, destination).transform(*places.T))
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    return moved


def _as_metres(degrees: np.ndarray, site: np.ndarray) -> np.ndarray:
    """(points,) complex: east and north of the middle of the `site`."""
    longitude, latitude = np.nanmedian(site, axis=0)
    east = ((degrees[:, 0] - longitude + 180) % 360 - 180) * np.cos(np.radians(latitude))
    return EQUATOR_METRES_A_DEGREE * (east + 1j * (degrees[:, 1] - latitude))


def _is_same_pattern(places: np.ndarray, metres: np.ndarray) -> bool:
    """Whether a shift, a turn and a scale bring them together, as for a national grid."""
    own = places @ (1, 1j)
    both = np.isfinite(own + metres)
    if not both.any():
        return False
    terms = np.column_stack([own[both] - own[both].mean(), np.ones(both.sum())])
    terms = np.column_stack([terms, terms[:, 0].conj()])  # a map's two scales differ a little
    fitted = terms @ np.linalg.lstsq(terms, metres[both], rcond=None)[0]
    return bool(abs(fitted - metres[both]).max() <= _SAME_METRES)


def pixel_pair(labelled: LabelledShapes) -> CoordinatePair | None:
    """The columns that are named as pixels, in a table that has other coordinates too."""
    named_so = (pair for pair in labelled.pairs if pair.coordinates is Coordinates.PIXELS)
    return next((pair for pair in named_so if pair.known.any()), None)


def by_map_or_pixels(
    path: Path, on_map: LabelledShapes, pixels: CoordinatePair, cube_size: tuple[int, int]
) -> LabelledShapes:
    """Choose for a table that has both. `on_map` are its map coordinates, in a cube's pixels.

    `cube_size` is in lines and samples.
    """
    places = require("shapely").bounds(on_map.as_array())[:, :2]
    if not ((places >= 0) & (places < cube_size[::-1])).all(axis=1).any():
        return by_pixels(path, on_map, pixels, cube_size, off_the_cube=not np.isnan(places).all())
    by_pixel = on_map.placed_by(pixels)
    differ = (abs(places - np.floor(pixels.places) - 0.5) > _SAME_PIXELS).any(axis=1)
    if differ.any():
        log.warning(
            f"{path}: its places on the map are used, and not its {pixels}, which as pixels are "
            f"other places at {differ.sum()} of its points. If those are this cube's pixels, "
            f"delete its {_map_columns(on_map, pixels)}."
        )
        return on_map
    shapes = np.where(pixels.known, by_pixel.as_array(), on_map.as_array())
    return replace(by_pixel, shapes=shapes.tolist())


def by_pixels(
    path: Path,
    labelled: LabelledShapes,
    pixels: CoordinatePair,
    cube_size: tuple[int, int],
    off_the_cube: bool = False,
) -> LabelledShapes:
    """Where the map coordinates are of no use. A trial's plot numbers must not pass for pixels."""
    others = [pair for pair in labelled.pairs if pair is not pixels]
    if all(np.allclose(pair.places, pixels.places, 0, 1, equal_nan=True) for pair in others):
        return labelled.placed_by(pixels)
    cause = "lie outside the cube" if off_the_cube else "cannot be placed on the cube"
    problem = f"{path}: its {_map_columns(labelled, pixels)} {cause}"
    in_corner = (2 * np.nanmax(pixels.places, axis=0) < cube_size[::-1]).all()
    if in_corner and (off_the_cube or pixels.columns != ("sample", "line")):
        remedy = "Put the points on raw lines with `edgehsi label CUBE SHAPES --out LABELS.hdr`."
        if off_the_cube:
            remedy = "Check that they are this flight's, and their coordinate system."
        raise InputError(
            f"{problem}, and its {pixels} would all be in its top left corner, as a trial's "
            f"numbers are. {remedy} If those are pixels after all, delete the other coordinates."
        )
    log.warning(f"{problem}, so its {pixels} are taken as pixels. Check that they are.")
    return labelled.placed_by(pixels)


def _map_columns(labelled: LabelledShapes, pixels: CoordinatePair) -> str:
    return ", ".join(str(pair) for pair in labelled.pairs if pair is not pixels)
