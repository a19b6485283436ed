"""Reading a cube's labels from any kind of file. A new kind of shapes is a line in `_SHAPES`."""

from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.formats.classes import ClassInfo
from edgehsi.formats.cubes.cube import Cube, ReadOptions, reporting_damage
from edgehsi.formats.labels.annotations import read_json, read_points, read_roi
from edgehsi.formats.labels.naming import LabelMap, match_classes
from edgehsi.formats.labels.rasters import read_raster
from edgehsi.formats.labels.shapes import LabelledShapes, rasterise_shapes, read_vectors

# Each takes the file, the cube, the reading, and the layer named after a colon, if any.
_SHAPES: dict[str, Callable[[Path, Cube, ReadOptions, str | None], LabelledShapes]] = {
    **dict.fromkeys((".geojson", ".gpkg", ".shp"), read_vectors),
    **dict.fromkeys((".csv", ".tsv", ".txt"), read_points),
    ".json": read_json,
    ".xml": read_roi,
}


def read_labels(
    path: Path | str, cube: Cube, reading: ReadOptions, known: Sequence[ClassInfo] = ()
) -> LabelMap:
    """Read the labels of a cube. A class with the name or colour of a `known` one takes its id."""
    path, layer = Path(path), None
    stem, _, after = str(path).rpartition(":")
    if stem.lower().endswith(".gpkg") and not path.exists():
        path, layer = Path(stem), after
    if (reader := _SHAPES.get(path.suffix.lower())) is None:
        return match_classes(path, read_raster(path, cube, reading, known), known)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    with reporting_damage(path):
        shapes = reader(path, cube, reading, layer)
        return match_classes(path, rasterise_shapes(path, shapes, cube, reading), known)
