"""Labelled shapes as a file has them, before they are put onto any cube."""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, listing, shortened
from edgehsi.extras import require
from edgehsi.files.text import one_line
from edgehsi.formats.cubes.cube import Colour

MAX_SHAPES = 500_000  # all are held in memory
_MAX_CELLS = 2**24  # of attributes, which are held for every feature, blank or not
WGS84 = "EPSG:4326"
NO_CLASSES = "\0"  # as the label field: the shapes need no class


class Coordinates(enum.Enum):
    """What a file's x and y are."""

    PIXELS = enum.auto()  # samples and lines from the cube's top left corner
    MAP = enum.auto()  # in the file's coordinate system, or else in the cube's
    LAYER = enum.auto()  # as MAP, unless it was drawn in a GIS over raw lines
    UNSTATED = enum.auto()  # a table's x and y: pixels or map, whichever fits the cube


@dataclass(frozen=True, eq=False)
class CoordinatePair:
    """The columns of a table that place its points.

    Attributes:
        columns: Their names, with x first.
        places: (points, 2) x and y, with NaN for a blank.
    """

    columns: tuple[str, ...]
    places: np.ndarray
    coordinates: Coordinates
    crs: str | None

    def __str__(self) -> str:
        return " and ".join(self.columns)

    @property
    def known(self) -> np.ndarray:
        """(points,) whether each has a place."""
        return ~np.isnan(self.places).any(axis=1)


@dataclass(frozen=True)
class LabelledShapes:
    """A file's shapes, their classes and their coordinate system.

    Attributes:
        shapes: Shapely geometries, with None for one that cannot be read.
        classes: Each one's class, as a number or a name; None or blank for none.
        crs: As WKT or an EPSG code, with x east and y north. None if the file names none.
        colours: By class.
        in_pixels: The indices of shapes that are in pixels, in a file whose others are on the map.
        picture_size: The lines and samples of the picture that they were drawn on, if it is known.
        lines: Each one's line in the file, if that is a table.
        fields: Each attribute's values, by its name.
        pairs: All of a table's coordinates, the most trusted first, if it has more than one pair.
    """

    shapes: Sequence[Any]
    classes: Sequence[object]
    coordinates: Coordinates = Coordinates.PIXELS
    crs: str | None = None
    colours: dict[str, Colour] = field(default_factory=dict)
    in_pixels: Sequence[int] = ()
    picture_size: tuple[int, int] | None = None
    lines: Sequence[int] = ()
    fields: Mapping[str, Sequence[object]] = field(default_factory=dict)
    pairs: Sequence[CoordinatePair] = ()

    def placed_by(self, pair: CoordinatePair) -> "LabelledShapes":
        """A table's points, at the places in one pair of its columns. A pixel's is its centre."""
        places = pair.places
        if pair.coordinates is Coordinates.PIXELS:
            places = np.floor(places) + 0.5
        shapes = require("shapely").points(np.nan_to_num(places))
        shapes[~pair.known] = None
        return replace(self, shapes=shapes.tolist(), coordinates=pair.coordinates, crs=pair.crs)

    def as_array(self) -> np.ndarray:
        """A copy of the shapes, as Shapely's functions take them."""
        return np.array([*self.shapes, None], object)[:-1]

    def named(self, chosen: np.ndarray) -> str:
        """The shapes where `chosen` is true, as a user can find them in the file."""

        def name(index: int) -> str:
            where = f"line {self.lines[index]}" if self.lines else f"feature {index + 1}"
            value = self.classes[index] if self.classes else None
            label = "" if value is None else one_line(str(value))
            return f"{where} ({shortened(label, 40)})" if label else where

        return listing(map(name, np.flatnonzero(chosen).tolist()))


def check_shape_count(path: Path, count: int) -> None:
    if count > MAX_SHAPES:
        raise InputError(f"{path}: has over {MAX_SHAPES:,} shapes. Give the labels as a raster.")


def or_none(build: Callable[..., Any], *arguments: Any) -> Any:
    """The shape that `build` makes, or None if it cannot: one bad feature must not cost a file."""
    try:
        return build(*arguments)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None
    except require("shapely.errors").ShapelyError:
        return None


def polygon(rings: Sequence[Any]) -> Any:
    """An outline and its holes. A ring need not be closed, and a hole with no area is no hole."""
    return require("shapely").Polygon(rings[0], [ring for ring in rings[1:] if len(ring) > 2])


def map_system(text: str | None) -> str | None:
    """A coordinate system, or None for one that only says that there is none."""
    crs = require("pyproj").CRS(text) if text else None
    known = crs and (crs.is_projected or crs.is_geographic)
    return text if crs and known and not crs.name.lower().startswith("undefined") else None


def transformer(path: Path, source: str, destination: str) -> Any:
    """Converts a file's x and y from one coordinate system to another."""
    pyproj = require("pyproj")
    try:
        return pyproj.Transformer.from_crs(source, destination, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"{path}: its coordinate system cannot be converted. Export it in the cube's own."
        ) from None


def as_fields(path: Path, records: Sequence[Mapping[str, object]]) -> dict[str, list[object]]:
    """Each feature's attributes as columns. One that is spelt in another case is the same one."""
    spellings: dict[str, str] = {}
    fields: dict[str, list[object]] = {}
    for index, record in enumerate(records):
        for name, value in record.items():
            first = spellings.setdefault(name.strip().lower(), name)
            if value is not None:
                column = name if record.get(first) is not None else first
                if column not in fields:
                    _check_cell_count(path, (len(fields) + 1) * len(records))
                    fields[column] = [None] * len(records)
                fields[column][index] = value
    return fields


def _check_cell_count(path: Path, count: int) -> None:
    if count > _MAX_CELLS:
        raise InputError(f"{path}: has too many attributes. Export it with only the class.")
