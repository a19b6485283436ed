"""The file of check points: written for a GIS or a spreadsheet, and read back from either."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyproj
import shapely

from edgehsi.errors import InputError, listing, suggest
from edgehsi.files import numerals
from edgehsi.files.safe_writing import staged_file
from edgehsi.files.tables import column_key
from edgehsi.files.text import one_line
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.points import ONE_CELL_ROWS
from edgehsi.formats.labels.reading import read_shapes
from edgehsi.formats.labels.shapes import NO_CLASSES, WGS84, LabelledShapes
from edgehsi.geo.assessment.class_raster import ClassRaster
from edgehsi.geo.assessment.sampling import Draw, DrawName
from edgehsi.geo.outputs.polygons import DRIVERS, write_layer
from edgehsi.geo.surveyed import in_system

log = logging.getLogger(__name__)

SUFFIXES = (*DRIVERS, ".csv")
TRUTH = "truth"

_DECIMALS = 8  # of a degree: a millimetre
_NO_ANSWER = re.compile(r"\W*(null|none|nan|#?n/?a|0([.,]0*)?)?\W*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class CheckPoints:
    """The points as they came back from the field.

    Attributes:
        degrees: (points, 2) longitude and latitude, with NaN where a point has no place.
        rounding: The step, in degrees, to which those seem to have been rounded.
        numbers: Each one's number in its draw, or None.
        truth: What was found at each, or "" for no answer.
        draws: The draw that each says it belongs to, if any.
        names: Each one as a user can find it in the file.
    """

    path: Path
    degrees: np.ndarray
    rounding: float
    numbers: list[int | None]
    truth: list[str]
    draws: list[DrawName | None]
    names: list[str]

    @property
    def draw(self) -> DrawName | None:
        """The draw that most of them belong to."""
        counts = Counter(filter(None, self.draws))
        return max(counts, key=counts.__getitem__, default=None)


def write_points(path: Path, draw: Draw, mosaic: ClassRaster) -> None:
    """The map's class is left out, so that it cannot sway whoever fills in the truth."""
    count = len(draw.cells)
    degrees = mosaic.degrees(draw.cells).round(_DECIMALS)
    fields = {
        "point": np.arange(1, count + 1, dtype=np.int32),
        TRUTH: np.full(count, None),
        "latitude": degrees[:, 1],
        "longitude": degrees[:, 0],
        "draw": np.full(count, str(draw.name), object),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with staged_file(path) as stage:
        if driver := DRIVERS.get(path.suffix.lower()):
            points = shapely.points(mosaic.centres(draw.cells))
            write_layer(stage, driver, "check_points", "Point", points, fields, mosaic.crs)
        else:
            rows = (
                f"{n},,{latitude:.{_DECIMALS}f},{longitude:.{_DECIMALS}f},{draw.name}\n"
                for n, (longitude, latitude) in enumerate(degrees, 1)
            )
            stage.write_text(",".join(fields) + "\n" + "".join(rows))


def read_points(path: Path, mosaic: ClassRaster, truth_field: str | None) -> CheckPoints:
    """From any file of shapes that labels can be."""
    layer = read_shapes(path, ReadOptions(label_field=NO_CLASSES))
    fields = {column_key(name): _texts(values) for name, values in layer.fields.items()}
    _check_cells_were_parted(path, fields)
    truth = fields.get(column_key(truth_field or TRUTH))
    if truth is None:
        remedy = f"Fill in '{TRUTH}' and save the edits, or name the column with --label-field."
        raise InputError(
            f"{path}: has nothing under '{truth_field or TRUTH}'. "
            + (suggest(truth_field, fields) if truth_field else remedy)
        )
    blank = [""] * len(truth)
    numbers = [whole_number(text) for text in fields.get("point", blank)]
    degrees = _degrees(path, layer, mosaic)
    places = [f"line {n}" for n in layer.lines] or [f"feature {n + 1}" for n in range(len(truth))]
    repeats = Counter(numbers)
    return CheckPoints(
        path,
        degrees,
        _rounding(degrees),
        numbers,
        truth=["" if _NO_ANSWER.fullmatch(text) else text for text in truth],
        draws=[DrawName.parse(text) for text in fields.get("draw", blank)],
        names=[
            f"point {number}" if number is not None and repeats[number] == 1 else place
            for number, place in zip(numbers, places, strict=True)
        ],
    )


def whole_number(text: str) -> int | None:
    """As a spreadsheet may have written it: 7, 007, 7.0 or 7,00."""
    value = numerals.parse(text, "." if "," in text else ",")
    if re.fullmatch(r"\d+[.,]0+", text):
        value = float(re.split("[.,]", text)[0])
    return int(value) if value is not None and value.is_integer() else None


def _check_cells_were_parted(path: Path, fields: dict[str, list[str]]) -> None:
    """A truth that was typed beside such a cell follows the last column's text, and a semicolon."""
    for name, cells in fields.items():
        if name.startswith("draw") and any(";" in text for text in (name, *cells)):
            raise InputError(f"{path}: has both commas and semicolons. {ONE_CELL_ROWS}")


def _texts(values: Sequence[object]) -> list[str]:
    """A spreadsheet puts an apostrophe before a cell that is to stay text."""
    return ["" if value is None else one_line(str(value)).removeprefix("'") for value in values]


def _degrees(path: Path, layer: LabelledShapes, mosaic: ClassRaster) -> np.ndarray:
    shapes = in_system(path, layer, pyproj.CRS(WGS84), mosaic.crs)
    if (others := shapely.get_num_coordinates(shapes) > 1).any():
        raise InputError(
            f"{path}: has shapes that are not single points: feature "
            f"{listing(np.flatnonzero(others) + 1)}. Give the points of `edgehsi assess --draw`."
        )
    return shapely.bounds(shapes)[:, :2]


def _rounding(degrees: np.ndarray) -> float:
    """Each axis is judged alone, since a spreadsheet may keep so many figures and not decimals."""
    known = degrees[np.isfinite(degrees).all(axis=1)]
    for decimals in range(_DECIMALS):
        is_round = abs(known - known.round(decimals)) < 1e-11
        if len(known) and (is_round.mean(axis=0) > 0.9).any():
            return 10.0**-decimals
    return 10.0**-_DECIMALS
