"""Formats that are not read: what each is, and how to convert it."""

from pathlib import Path

from edgehsi.errors import InputError

_GDAL = "Convert it with: gdal_translate -of ENVI IN OUT.img"
_OGR = "Convert it with: ogr2ogr -f GPKG OUT.gpkg IN"
_AS_LABELS = "Give the cube first and its labels second."

_BY_SUFFIX = {
    (".jpg", ".jpeg", ".webp"): (
        "a lossy picture",
        "Save labels as PNG, straight from the editor.",
    ),
    (".psd", ".xcf"): ("an image editor's own file", "Export the labels' layer as PNG."),
    (".jp2",): ("JPEG 2000", _GDAL),
    (".hdf", ".h4", ".he4"): ("HDF4", _GDAL),
    (".pix",): ("PCIDSK", _GDAL),
    (".lan", ".gis", ".ers"): ("an ERDAS raster", _GDAL),
    (".ntf", ".nitf"): ("NITF", _GDAL),
    (".vrt",): ("a GDAL virtual raster", _GDAL),
    (".zarr", ".fits", ".cub"): ("a format that GDAL reads", _GDAL),
    (".cu3", ".cu3s"): ("a Cubert recording", "Export it as ENVI with Cubert's software."),
    (".kml", ".kmz", ".gml", ".gpx", ".dxf", ".fgb", ".tab"): ("a vector file", _OGR),
    (".roi", ".evf"): ("ENVI Classic's regions", "Open it in ENVI, and save the regions as XML."),
    (".xls", ".xlsx", ".ods"): ("a spreadsheet", "Save it as CSV, with line, sample and class."),
    (".qgz", ".qgs"): ("a QGIS project", "Give the layer's own file."),
    (".dbf", ".shx", ".prj", ".cpg"): ("part of a Shapefile", "Give the .shp."),
    (".zip", ".7z", ".rar", ".tar", ".tgz"): ("an archive", "Unpack it."),
    (".pkl", ".pickle", ".pt", ".pth"): ("a Python pickle", "Save the array with numpy.save."),
    (".geojson", ".gpkg", ".shp", ".json", ".xml", ".csv", ".tsv", ".txt"): ("no cube", _AS_LABELS),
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


def refuse_foreign(path: Path, has_header: bool) -> None:
    """Name the format of a file that would otherwise be taken for ENVI data."""
    found = [what for suffixes, what in _BY_SUFFIX.items() if path.suffix.lower() in suffixes]
    if not (found or has_header):
        with path.open("rb") as file:
            start = file.read(16)
        found = [what for magic, what in _BY_START.items() if start.startswith(magic)]
    if found:
        raise InputError(f"{path}: is {found[0][0]}, and is not read here. {found[0][1]}")
