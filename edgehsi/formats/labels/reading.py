"""Reading labels from any kind of file. A new kind of shapes is a line in `_SHAPES`."""

from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.formats.classes import ClassInfo
from edgehsi.formats.cubes.cube import Cube, ReadOptions, reporting_damage
from edgehsi.formats.labels.annotations import read_json, read_roi
from edgehsi.formats.labels.kml import read_kml, read_kmz
from edgehsi.formats.labels.layers import read_geopackage, read_shapefile, read_zipped_shapefile
from edgehsi.formats.labels.naming import LabelMap, match_classes
from edgehsi.formats.labels.placing import onto_pixels
from edgehsi.formats.labels.points import read_points
from edgehsi.formats.labels.rasterising import rasterise_shapes
from edgehsi.formats.labels.rasters import read_raster
from edgehsi.formats.labels.shapes import LabelledShapes

# Each takes the file, the reading, and the layer named after a colon, if any.
_SHAPES: dict[str, Callable[[Path, ReadOptions, str | None], LabelledShapes]] = {
    **dict.fromkeys((".geojson", ".json", ".geojsonl", ".geojsons"), read_json),
    **dict.fromkeys((".csv", ".tsv", ".txt"), read_points),
    **dict.fromkeys((".zip", ".shz"), read_zipped_shapefile),
    ".shp": read_shapefile,
    ".gpkg": read_geopackage,
    ".kml": read_kml,
    ".kmz": read_kmz,
    ".xml": read_roi,
}
_TO_CONVERT = {
    ".gpx": "Convert it with: ogr2ogr OUT.gpkg IN waypoints",
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "Save it as CSV."),
}
_WITH_LAYERS = (".gpkg", ".zip")


def read_labels(
    path: Path | str, cube: Cube, reading: ReadOptions, known: Sequence[ClassInfo] = ()
) -> LabelMap:
    """Read the labels of a cube. A class with the name or colour of a `known` one takes its id."""
    file, _ = _file_and_layer(path)
    if file.suffix.lower() not in _SHAPES | _TO_CONVERT:
        return match_classes(file, read_raster(file, cube, reading, known), known)
    shapes = read_shapes(path, reading)
    with reporting_damage(file):
        labels = rasterise_shapes(file, onto_pixels(file, shapes, cube), cube, reading)
    return match_classes(file, labels, known)


def read_shapes(path: Path | str, reading: ReadOptions) -> LabelledShapes:
    """A file's shapes, their classes and their coordinate system. It needs no cube."""
    file, layer = _file_and_layer(path)
    if not file.is_file():
        raise InputError(f"{file}: no such file. Check the path.")
    if remedy := _TO_CONVERT.get(file.suffix.lower()):
        raise InputError(f"{file}: this format is not read. {remedy}")
    if (reader := _SHAPES.get(file.suffix.lower())) is None:
        raise InputError(f"{file}: is not a file of shapes. Give one of {', '.join(_SHAPES)}.")
    with reporting_damage(file):
        return reader(file, reading, layer)


def _file_and_layer(path: Path | str) -> tuple[Path, str | None]:
    stem, _, layer = str(path).rpartition(":")
    if stem.lower().endswith(_WITH_LAYERS) and not Path(path).exists():
        return Path(stem), layer
    return Path(path), None
