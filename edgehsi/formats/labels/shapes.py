"""Labelled shapes as a file has them, before they are put onto any cube."""

import enum
import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, listing, shortened, suggest
from edgehsi.extras import require
from edgehsi.files.text import one_line
from edgehsi.formats.cubes.cube import Colour

log = logging.getLogger(__name__)

MAX_SHAPES = 500_000  # all are held in memory
_MAX_CELLS = 2**24  # of attributes, which are held for every feature, blank or not
WGS84 = "EPSG:4326"
NO_CLASSES = "\0"  # as the label field: the shapes need no class
_BOOKKEEPING = re.compile(
    r"(ogc_)?fid|(object|global)?id|(shape_)?(area|leng(th)?)|perimeter|description|"
    r"z|alt(itude)?|elev(ation)?|time(stamp)?"
)
_CLASS_LIKE = re.compile(r"(class|label|truth)(_?name)?")


class Coordinates(enum.Enum):
    """What a file's x and y are."""

    PIXELS = enum.auto()  # samples and lines from the cube's top left corner
    MAP = enum.auto()  # in the file's coordinate system, or else in the cube's
    LAYER = enum.auto()  # as MAP, unless it was drawn in a GIS over raw lines
    UNSTATED = enum.auto()  # a table's x and y: pixels or map, whichever fits the cube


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

    def as_array(self) -> np.ndarray:
        """A copy of the shapes, as Shapely's functions take them."""
        return np.array([*self.shapes, None], object)[:-1]

    def named(self, chosen: np.ndarray) -> str:
        """The shapes where `chosen` is true, as a user can find them in the file."""

        def name(index: int) -> str:
            where = f"line {self.lines[index]}" if self.lines else f"feature {index + 1}"
            label = "" if self.classes[index] is None else one_line(str(self.classes[index]))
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


def classes_in(
    path: Path, fields: Mapping[str, Iterable[object]], named: str | None
) -> list[object]:
    """The values of the attribute that is named, or else of the only one that could be classes."""
    if named == NO_CLASSES:
        return []
    if named:
        found = [name for name in fields if name.lower() == named.lower()]
        if not found:
            raise InputError(f"{path}: has no attribute '{named}'. {suggest(named, fields)}")
        return list(fields[named if named in found else found[0]])
    possible = [name for name, values in fields.items() if _could_be_classes(name, values)]
    fitting = [name for name in possible if not _BOOKKEEPING.fullmatch(name.lower())] or possible
    fitting = [name for name in fitting if _CLASS_LIKE.fullmatch(name.lower())] or fitting
    if len(fitting) == 1:
        log.info("%s: the classes are in its attribute '%s'.", path, shortened(fitting[0]))
        return list(fields[fitting[0]])
    if not fitting:
        raise InputError(
            f"{path}: no attribute holds names or whole numbers. Add one for the class."
        )
    raise InputError(
        f"{path}: the class could be any of {listing(fitting)}. Name one with --label-field."
    )


def _could_be_classes(name: str, values: Iterable[object]) -> bool:
    given = [value for value in values if value is not None and str(value).strip()]
    if any(isinstance(value, str) for value in given):
        return True
    whole = [type(v) is int or (type(v) is float and v.is_integer()) for v in given]
    # One slip in an attribute that is called the class must not hand that part to another.
    return any(whole) and (all(whole) or bool(_CLASS_LIKE.fullmatch(name.lower())))
