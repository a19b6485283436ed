"""Opening a cube of any format. A new format is one file and one line in a table here."""

from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.formats.cubes import arrays, geotiff
from edgehsi.formats.cubes.cube import Cube, ReadOptions, reporting_damage
from edgehsi.formats.cubes.envi import headers_of, open_envi
from edgehsi.formats.cubes.hierarchical import hierarchical_variables
from edgehsi.formats.cubes.joined import JoinedCube, in_order, parts_in
from edgehsi.formats.cubes.variable_cube import open_variable
from edgehsi.formats.cubes.wavelength_file import give_wavelengths

_READERS: dict[str, Callable[[Path, ReadOptions], Cube]] = {
    ".npy": arrays.open_npy,
    **dict.fromkeys(arrays.PICTURE_SUFFIXES, arrays.open_picture),
    **dict.fromkeys(geotiff.SUFFIXES, geotiff.open_geotiff),
}
_CONTAINERS = {
    ".mat": arrays.mat_variables,
    ".npz": arrays.npz_variables,
    **dict.fromkeys((".nc", ".nc4", ".h5", ".hdf5", ".he5"), hierarchical_variables),
}

# Formats that are not read, each with what it is and how to convert it.
_GDAL = "Convert it with: gdal_translate -of ENVI IN OUT.img"
_OGR = "Convert it with: ogr2ogr -f GPKG OUT.gpkg IN"
_AS_PNG = "Save labels as PNG, straight from the editor."
_AS_LABELS = "Give the cube first and its labels second."

_BY_SUFFIX = {
    (".jpg", ".jpeg", ".webp"): ("a lossy picture", _AS_PNG),
    (".psd", ".xcf"): ("an image editor's own file", "Export the labels' layer as PNG."),
    (".jp2",): ("JPEG 2000", _GDAL),
    (".hdf", ".h4", ".he4"): ("HDF4", _GDAL),
    (".pix",): ("PCIDSK", _GDAL),
    (".lan", ".gis", ".ers"): ("an ERDAS raster", _GDAL),
    (".ntf", ".nitf"): ("NITF", _GDAL),
    (".vrt",): ("a GDAL virtual raster", _GDAL),
    (".zarr", ".fits", ".cub"): ("a format that GDAL reads", _GDAL),
    (".cu3", ".cu3s"): ("a Cubert recording", "Export it as ENVI with Cubert's software."),
    (".gml", ".gpx", ".dxf", ".fgb", ".tab"): ("a vector file", _OGR),
    (".roi", ".evf"): ("ENVI Classic's regions", "Open it in ENVI, and save the regions as XML."),
    (".xls", ".xlsx", ".ods"): ("a spreadsheet", "Save it as CSV, with line, sample and class."),
    (".qgz", ".qgs"): ("a QGIS project", "Give the layer's own file."),
    (".dbf", ".shx", ".prj", ".cpg"): ("part of a Shapefile", "Give the .shp."),
    (".zip", ".7z", ".rar", ".tar", ".tgz"): ("an archive", "Unpack it."),
    (".pkl", ".pickle", ".pt", ".pth"): ("a Python pickle", "Save the array with numpy.save."),
    (".geojson", ".gpkg", ".shp", ".kml", ".kmz"): ("a file of shapes", _AS_LABELS),
    (".json", ".xml", ".csv", ".tsv", ".txt"): ("no cube", _AS_LABELS),
}
# For a file with no header, whose name says nothing.
_BY_START = {
    b"EHFA_HEADER_TAG": ("ERDAS Imagine", _GDAL),
    b"\x0e\x03\x13\x01": ("HDF4", _GDAL),
    b"\x89HDF": ("HDF5", "Give it the extension .h5."),
    b"CDF": ("NetCDF", "Give it the extension .nc."),
    b"II*\x00": ("a TIFF", "Give it the extension .tif."),
    b"PK\x03\x04": ("an archive", "Unpack it."),
}


def open_cube(path: Path | str, *, bands_first: bool = False, whole_lines: bool = False) -> Cube:
    """Open an ENVI, GeoTIFF, NetCDF, HDF5, MATLAB or NumPy cube.

    Args:
        path: The file. For ENVI, the header or the data; `file.mat:name` picks a variable. A
            folder, or a pattern such as `raw_*.hdr`, is one flight saved in several files.
        bands_first: The array is (bands, lines, samples), not (lines, samples, bands).
        whole_lines: Take the whole lines that an ENVI file has, whatever its header says.

    Returns:
        A cube with `lines`, `samples`, `bands`, `shape`, `dtype`, `wavelengths_nm`, and
        `read(start, stop)`, which gives stored values as (lines, samples, bands).
    """
    return open_raster(path, ReadOptions(bands_first, whole_lines))


def is_described(path: Path) -> bool:
    """Whether a file says what it holds, by its format or by a header beside it."""
    return path.suffix.lower() in {".hdr", *_READERS, *_CONTAINERS} or bool(headers_of(path))


def open_parts(name: Path, paths: Sequence[Path], reading: ReadOptions) -> Cube:
    """Several files as one flight, in the order of their numbers."""
    cubes = [open_raster(path, reading) for path in in_order(paths)]
    # A pattern may match both a header and its data.
    parts = list({cube.path: cube for cube in cubes}.values())
    return JoinedCube(name, parts) if len(parts) > 1 else parts[0]


def open_raster(path: Path | str, reading: ReadOptions, labels: bool = False) -> Cube:
    """Open a cube, or with `labels` the raster that holds a label map."""
    path = Path(path)
    name = None
    stem, colon, variable = str(path).rpartition(":")
    if colon and not path.exists() and Path(stem).suffix.lower() in _CONTAINERS:
        path = Path(stem)
        name = variable
    if path.is_dir() and not labels:
        return open_parts(path, parts_in(path), reading)
    if "*" in path.name and not path.exists():
        matches = list(path.parent.glob(path.name))
        if matches:
            return open_parts(path, matches, reading)
    if not path.is_file():
        cause = "is not a file" if path.exists() else "no such file"
        raise InputError(f"{path}: {cause}. Check the path.")
    return give_wavelengths(_open_file(path, name, reading, labels), reading.wavelengths)


def _open_file(path: Path, name: str | None, reading: ReadOptions, labels: bool) -> Cube:
    suffix = path.suffix.lower()
    if suffix not in _READERS and suffix not in _CONTAINERS:
        refuse_foreign(path, is_described(path))
        return open_envi(path, reading)
    with reporting_damage(path):
        if suffix in _CONTAINERS:
            return open_variable(path, _CONTAINERS[suffix](path), name, reading, labels)
        return _READERS[suffix](path, reading)


def refuse_foreign(path: Path, has_header: bool) -> None:
    """Name the format of a file that would otherwise be taken for ENVI data."""
    found = [what for suffixes, what in _BY_SUFFIX.items() if path.suffix.lower() in suffixes]
    if not (found or has_header):
        with path.open("rb") as file:
            start = file.read(16)
        found = [what for magic, what in _BY_START.items() if start.startswith(magic)]
    if found:
        kind, remedy = found[0]
        raise InputError(f"{path}: is {kind}, and is not read here. {remedy}")
