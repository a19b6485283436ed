"""A table of labelled pixels: line, sample and class, counted from 0."""

from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.tables import read_table
from edgehsi.formats.cubes.cube import Cube, Reading
from edgehsi.formats.labels.shapes import Drawing, check_shape_count
from edgehsi.formats.labels.vectors import class_field

_LINE, _SAMPLE = ("line", "lines", "row", "y"), ("sample", "samples", "column", "col", "x")


def read_points(path: Path, cube: Cube, reading: Reading, layer: str | None) -> Drawing:
    table = read_table(path, ("line", "sample", "class"))
    check_shape_count(path, len(table))
    line, sample = (
        next((name for name in names if name in table.columns), None) for names in (_LINE, _SAMPLE)
    )
    if not (line and sample):
        raise InputError(
            f"{path}: has the columns {', '.join(table.columns)[:200]}. Give it line, sample and "
            "class; for points on the map, export GeoJSON."
        )
    rest = {
        name: np.array(cells, object)
        for name, cells in table.columns.items()
        if name not in (line, sample)
    }
    classes = rest[class_field(path, rest, reading.label_field)].tolist()
    places = np.floor(np.column_stack([table.numbers(sample), table.numbers(line)])) + 0.5
    shapes = require("shapely").points(np.nan_to_num(places))
    shapes[np.isnan(places).any(axis=1)] = None
    return Drawing(shapes.tolist(), classes)
