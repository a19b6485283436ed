"""Opening a DEM in any self-contained format, and what it says of its place and its unit."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import pyproj
import rasterio

from edgehsi.errors import InputError, listing, shortened
from edgehsi.files.text import read_text
from edgehsi.formats.cubes.envi import find_data
from edgehsi.formats.cubes.gdal_files import open_self_contained, refuse_hdf5_links

log = logging.getLogger(__name__)

# Not VRT, ERS, PDS or the like, which could point GDAL to other files or to a server.
_DRIVERS = [
    *("GTiff", "HFA", "GPKG", "netCDF", "BAG", "JP2OpenJPEG", "NITF", "GRIB", "PNG", "JPEG"),
    *("AAIGrid", "AIG", "GRASSASCIIGrid", "XYZ", "GSAG", "GSBG", "GS7BG", "ZMap", "GXF"),
    *("SRTMHGT", "DTED", "USGSDEM", "JDEM", "ACE2", "BT", "HF2", "SIGDEM", "Terragen", "Leveller"),
    *("SAGA", "RST", "RRASTER", "PCRaster", "NWT_GRD", "RMF"),
]
# These take any file for raw values, if a header of the same stem lies beside it.
_RAW_DRIVERS = ["ENVI", "EHdr"]
_MAY_BE_RAW = (".cub", ".gz")
_DATA_OF_HEADER = {".sgrd": ".sdat", ".rdc": ".rst"}
_CONVERT = "Convert it with: gdal_translate IN OUT.tif"
_GRID = "Make a raster of it, with gdal_grid or PDAL."
_NOT_READ = {
    (".vrt", ".gti"): ("a GDAL virtual raster (VRT), which points to other files", _CONVERT),
    (".ers",): ("an ER Mapper raster", _CONVERT),
    (".pix",): ("PCIDSK", _CONVERT),
    (".mrf",): ("a Meta Raster Format file", _CONVERT),
    (".lbl", ".cub"): ("a PDS or ISIS raster", _CONVERT),
    (".hdf", ".h4", ".he4"): ("HDF4", _CONVERT),
    (".h5", ".hdf5", ".he5", ".kea"): ("HDF5", _CONVERT),
    (".ecw", ".sid"): ("an ECW or MrSID raster", _CONVERT),
    (".zarr", ".gdb", ".mbtiles"): ("a store of tiles or layers", _CONVERT),
    (".las", ".laz", ".ply", ".e57", ".obj"): ("a point cloud or a mesh", _GRID),
    (".shp", ".geojson", ".dxf", ".kml", ".kmz"): ("a vector file", _GRID),
    (".zip", ".gz", ".7z", ".rar", ".tar", ".tgz"): ("an archive", "Unpack it."),
    (".prj", ".tfw", ".blw", ".stx", ".xml"): ("a raster's sidecar", "Give the raster itself."),
}
_METRES_IN = {
    r"(m|met(er|re)s?)([ _(].*)?": 1.0,
    r"(dm|decimet(er|re)s?)": 0.1,
    r"(cm|centimet(er|re)s?)": 0.01,
    r"(mm|millimet(er|re)s?)": 0.001,
    r"(km|kilomet(er|re)s?)": 1000.0,
    r"(us[ _-]?(survey[ _]?)?(ft|foot|feet)|(ft|foot|feet)[ _(]*us.*)": 1200 / 3937,
    r"(international[ _])?(ft|foot|feet)([ _(].*)?": 0.3048,
}
_NO_UNIT = ("", "unknown", "unspecified", "none", "no", "1")
_FILE_UNIT_TAGS = ("data_units", "z_units", "vertical_units", "elevation_units")
_BAND_UNIT_TAGS = ("units", "unit", *_FILE_UNIT_TAGS)  # a file's plain `units` may be its grid's
_SAME_UNIT = 1e-3  # the kinds of foot differ by less than this share
_SAY_THE_UNIT = "Name the unit with: gdal_edit -units ft FILE (or -units m)"


def open_dem(path: Path) -> Any:
    """The rasterio dataset of a DEM, whose first band holds the heights."""
    if not path.exists():
        raise InputError(f"{path}: there is no such file. Check the path.")
    suffix = path.suffix.lower()
    data = path.with_suffix(_DATA_OF_HEADER[suffix]) if suffix in _DATA_OF_HEADER else path
    data = find_data(data)
    foreign = _named_format(path) and suffix not in _MAY_BE_RAW
    try:
        if _is_hdf5(data):
            refuse_hdf5_links(data)
        with rasterio.Env(GTIFF_REPORT_COMPD_CS=True, GDAL_NETCDF_ASSUME_LONGLAT=True):
            raster = open_self_contained(data, _DRIVERS if foreign else _DRIVERS + _RAW_DRIVERS)
    except (OSError, rasterio.errors.RasterioError) as error:
        raise _not_read(path, error) from None
    try:
        _check_bands(path, raster)
    except InputError:
        raster.close()
        raise
    return raster


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(2**16)


def _is_hdf5(path: Path) -> bool:
    return b"\x89HDF\r\n" in _start(path) or path.suffix.lower() in (".nc", ".nc4", ".bag")


def _named_format(path: Path) -> tuple[str, str] | None:
    """What a file is and how to convert it, if it is of a kind that is not read."""
    suffix = ".vrt" if b"<VRTDataset" in _start(path) else path.suffix.lower()
    return next((words for suffixes, words in _NOT_READ.items() if suffix in suffixes), None)


def _not_read(path: Path, error: Exception) -> InputError:
    if named := _named_format(path):
        return InputError(f"{path}: is {named[0]}, and is not read as a DEM. {named[1]}")
    if "not recognized as" in str(error):
        return InputError(
            f"{path}: is in no format that is read as a DEM. If gdalinfo knows it, convert it "
            "with: gdal_translate IN OUT.tif"
        )
    return InputError(
        f"{path}: cannot be read as a grid of heights ({shortened(str(error))}). If it was cut "
        "short, copy it again; otherwise export it as a GeoTIFF."
    )


def _check_bands(path: Path, raster: Any) -> None:
    if not raster.count:
        names = [name.rpartition(":")[2] for name in raster.subdatasets]
        raise InputError(
            f"{path}: holds {len(names)} rasters ({listing(names)}). Take out the "
            "heights with: gdal_translate -sds IN OUT.tif"
        )
    kinds = [kind.name for kind in raster.colorinterp if kind.name != "alpha"]
    in_bytes = raster.dtypes[0] == "uint8" and raster.driver != "XYZ"  # whose type GDAL chooses
    if len(kinds) > 2 or (in_bytes and kinds[0] == "palette"):
        what = f"{raster.count} bands" if len(kinds) > 2 else "a palette of colours"
        raise InputError(
            f"{path}: has {what}, so it is a picture and not heights. Give the DSM or DTM itself, "
            "which has one band."
        )
    if len(kinds) == 2:
        log.warning("%s: has two bands, and the first is taken as the heights.", path)
    if in_bytes and raster.scales[0] == 1 and not (raster.offsets[0] or raster.units[0]):
        log.warning(
            "%s: has 8-bit values, as a hillshade or a grey picture does. They are taken as "
            "heights: check that this is the DSM or DTM itself.",
            path,
        )


def coordinate_system(path: Path, raster: Any) -> pyproj.CRS:
    """The DEM's own, or that of a .prj beside a format that cannot hold one."""
    beside = path.with_suffix(".prj")
    try:
        crs = pyproj.CRS(raster.crs.to_wkt(version="WKT2_2019")) if raster.crs else None
        if crs is None and beside.is_file():
            crs = pyproj.CRS.from_wkt(read_text(beside))
    except pyproj.exceptions.CRSError:
        crs = None
    placed = not (raster.transform.is_identity or raster.transform.is_degenerate)
    if not (crs and placed and (crs.is_projected or crs.is_geographic)):
        raise InputError(
            f"{path}: does not say where it lies. Give it a coordinate system, as with: "
            "gdal_translate -a_srs EPSG:32633 IN OUT.tif"
        )
    return crs


def scale_and_offset(path: Path, raster: Any) -> tuple[float, float]:
    """A height is its stored value * scale + offset. GDAL does not read those in SAGA's header."""
    scale = raster.scales[0]
    offset = raster.offsets[0]
    if raster.driver == "SAGA" and (header := path.with_suffix(".sgrd")).is_file():
        stated = dict(re.findall(r"Z_(FACTOR|OFFSET)\s*=\s*(-?\d+\.?\d*)", read_text(header)))
        scale = float(stated.get("FACTOR", scale))
        offset = float(stated.get("OFFSET", offset))
    if not (scale and math.isfinite(scale + offset)):
        raise InputError(
            f"{path}: its heights have a scale of {scale:g} and an offset of {offset:g}. Correct "
            "them with gdal_edit."
        )
    return scale, offset


def metres_per_unit(path: Path, raster: Any, crs: pyproj.CRS) -> float:
    """Metres of height in one of the DEM's units. It is negative where the DEM holds depths."""
    vertical = next((axis for axis in crs.axis_info if axis.direction in ("up", "down")), None)
    of_system = vertical.unit_conversion_factor if vertical else None
    down = (vertical and vertical.direction == "down") or raster.tags(1).get("positive") == "down"
    unit = _stated_unit(path, raster)
    of_band = next((size for name, size in _METRES_IN.items() if re.fullmatch(name, unit)), None)
    if not (of_band or of_system or not unit):
        raise InputError(
            f"{path}: its values are in '{shortened(unit)}', which is no unit of height. Give the "
            f"DSM or DTM itself. If this is it: {_SAY_THE_UNIT}"
        )
    if of_band and of_system and abs(of_band / of_system - 1) > _SAME_UNIT:
        log.warning(
            "%s: its band says '%s' and its coordinate system does not. The band is believed.",
            path,
            unit,
        )
    across = crs.axis_info[0]
    if not (of_band or of_system) and crs.is_projected and across.unit_conversion_factor != 1:
        log.warning(
            "%s: its grid is in %s, and its heights name no unit, so they are taken as metres. %s",
            path,
            across.unit_name,
            _SAY_THE_UNIT,
        )
    size = of_band or of_system or 1.0
    return -size if down else size


def _stated_unit(path: Path, raster: Any) -> str:
    """The band's. GDAL does not look for it in tags, an ENVI header or an ArcInfo .prj."""
    stated = [raster.units[0] or ""]
    stated += [value for key, value in raster.tags(1).items() if key.lower() in _BAND_UNIT_TAGS]
    tags = raster.tags() | raster.tags(ns="ENVI")
    stated += [value for key, value in tags.items() if key.lower() in _FILE_UNIT_TAGS]
    beside = (path if path.is_dir() else path.parent) / "prj.adf"
    beside = beside if raster.driver == "AIG" else path.with_suffix(".prj")
    if beside.is_file():
        stated += re.findall(r"(?im)^\s*zunits\s+([a-z]+)", read_text(beside))
    units = (each.strip().lower() for each in stated)
    return next((unit for unit in units if unit not in _NO_UNIT), "")
