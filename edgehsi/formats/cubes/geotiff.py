"""GeoTIFF cubes in, and GeoTIFF class maps out, through rasterio."""

import math
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.extras import require
from edgehsi.files.safe_writing import staged_file, write_atomically
from edgehsi.files.text import one_line, read_xml
from edgehsi.formats.cubes.cube import (
    MAX_BANDS,
    Cube,
    Georeference,
    Metadata,
    ReadOptions,
    SlicedCube,
)
from edgehsi.formats.cubes.envi import (
    EXACT_GRID_KEYS,
    MAP_FORMAT_VERSION,
    headers_of,
    open_envi,
    read_georeference,
    read_wavelengths,
)
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.gdal_files import open_self_contained
from edgehsi.formats.cubes.wavelengths import from_band_names, to_nanometres

SUFFIXES = (".tif", ".tiff")
_CACHE_MB = 32  # GDAL's default cache would grow with the machine's memory
_STRIP_VALUES = 2**22  # read at once
_PAGED_STRIP_VALUES = 2**24  # more, since every page is opened again for each strip
_TAG = re.compile(r"(?:class|category)[_ ]?(?:name[_ ]?)?(\d{1,5})", re.IGNORECASE)
_ONE_PIXEL_HEADER = "ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 12\ninterleave = bil\n"
_NAME_USAGE = "2"  # GDAL's code for an attribute table's column of class names
_VALUE_USAGE = "5"  # and for its column of pixel values


@contextmanager
def _open(path: Path | str, mode: str = "r", **profile: Any) -> Iterator[Any]:
    rasterio = require("rasterio")
    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE_MB):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, mode, **profile) as dataset:
            yield dataset


def open_geotiff(path: Path, reading: ReadOptions) -> Cube:
    """Open a TIFF of any number of bands, or of one page for each, lazily."""
    open_self_contained(path, ["GTiff"]).close()
    with _open(path, driver="GTiff") as dataset:
        pages = _pages(path, dataset)
        shape = (dataset.height, dataset.width, len(pages) or dataset.count)
        dtype = np.dtype(dataset.dtypes[0])
        metadata = _metadata(path, dataset, shape[2])
        masked = any(flag.name == "per_dataset" for flag in dataset.mask_flag_enums[0])
        tile_lines = dataset.block_shapes[0][0]
    if masked and metadata.no_data is None:
        metadata = replace(metadata, no_data=0)
    values = _PAGED_STRIP_VALUES if pages else _STRIP_VALUES
    strip_lines = max(tile_lines, values // (shape[1] * shape[2]), 1)
    strips = _Strips(pages or [str(path)], shape, strip_lines, metadata.no_data if masked else None)
    return SlicedCube(path, shape, dtype, metadata, strips.read)


class _Strips:
    """Reads a TIFF by strips. Tiles are decoded whole, so the last strip is kept for the next read.

    `pages` are GDAL's names for them, and `fill` replaces what the file's mask hides.
    """

    def __init__(
        self, pages: Sequence[str], shape: Sequence[int], strip_lines: int, fill: float | None
    ) -> None:
        self._pages = pages
        self._lines, self._samples = shape[:2]
        self._strip_lines = strip_lines
        self._fill = fill
        self._held: dict[int, np.ndarray] = {}

    def read(self, start: int, stop: int) -> np.ndarray:
        """(lines, samples, bands)"""
        firsts = range(start - start % self._strip_lines, stop, self._strip_lines)
        parts = [self._strip(first)[max(0, start - first) : stop - first] for first in firsts]
        return np.concatenate(parts).transpose(0, 2, 1)

    def _strip(self, first: int) -> np.ndarray:
        """(lines, bands, samples), from the line `first`."""
        if first not in self._held:
            self._held.clear()
            window = (first, min(first + self._strip_lines, self._lines)), (0, self._samples)
            parts = [self._page(name, window) for name in self._pages]
            bands = np.concatenate(parts) if len(parts) > 1 else parts[0]
            self._held[first] = bands.transpose(1, 0, 2)
        return self._held[first]

    def _page(self, name: str, window: tuple) -> np.ndarray:
        with _open(name, driver="GTiff") as dataset:
            values = dataset.read(window=window)
            if self._fill is not None:
                values[:, dataset.read_masks(1, window=window) == 0] = self._fill
        return values


def _pages(path: Path, dataset: Any) -> list[str]:
    """The pages that are bands, if there are several. Smaller ones are previews."""
    pages = []
    if len(dataset.subdatasets) > MAX_BANDS:
        raise InputError(
            f"{path}: has over {MAX_BANDS} pages, the limit for bands. Check the file."
        )
    for number in range(1, len(dataset.subdatasets) + 1):
        name = f"GTIFF_DIR:{number}:{path}"
        with _open(name, driver="GTiff") as page:
            if page.shape == dataset.shape:
                pages.append((name, page.dtypes))
    if len(pages) > 1 and {dtypes for _, dtypes in pages} != {dataset.dtypes[:1]}:
        raise InputError(
            f"{path}: has {len(pages)} pages that are not single bands of one type. Save one page "
            "with all the bands, or one page for each."
        )
    return [name for name, _ in pages] if len(pages) > 1 else []


def _metadata(path: Path, dataset: Any, bands: int) -> Metadata:
    wavelengths = _tagged_wavelengths(path, dataset, bands)
    if wavelengths is None and bands > 1 and (headers := headers_of(path)):
        with suppress(InputError):  # it may be some other file's, or no ENVI header
            wavelengths = read_wavelengths(read_header(headers[0]), bands)
    palette = dataset.colormap(1) if dataset.colorinterp[0].name == "palette" else {}
    metadata = Metadata(
        wavelengths_nm=wavelengths,
        no_data=dataset.nodata,
        georeference=_georeference(dataset),
        class_names=class_names(path, dataset.tags() | dataset.tags(1)) if bands == 1 else {},
        class_colours={index: colour[:3] for index, colour in palette.items()},
    )
    return metadata.with_gains(dataset.scales, dataset.offsets, bands, path)


def _tagged_wavelengths(path: Path, dataset: Any, bands: int) -> tuple[float, ...] | None:
    """From the first place that has one for every band. GDAL rounds IMAGERY's to the nanometre."""

    def by_band(key: str, domain: str | None = None) -> list[str]:
        return [_lower_keys(dataset.tags(n, ns=domain)).get(key, "") for n in dataset.indexes]

    listed = _lower_keys(dataset.tags(ns="ENVI"))
    places = (
        by_band("wavelength"),
        by_band("netcdf_dim_wavelength"),
        [text or "" for text in dataset.descriptions],
        by_band("wavelength", "ENVI"),
        [text.strip() for text in listed.get("wavelength", "").strip("{} ,\n").split(",")],
        by_band("central_wavelength_um", "IMAGERY"),
    )
    for texts in places:
        if centres := to_nanometres(from_band_names(texts), bands, path):
            return centres
    return None


def _lower_keys(tags: dict[str, str]) -> dict[str, str]:
    return {key.lower(): text for key, text in tags.items()}


def place_of(georeference: Georeference) -> tuple[Any, Any] | None:
    """The affine transform and the CRS, if any, of a raster that says where it lies."""
    rasterio = require("rasterio")
    if georeference.transform:
        crs = rasterio.CRS.from_wkt(georeference.crs) if georeference.crs else None
        return rasterio.Affine(*georeference.transform), crs
    if not georeference.has_grid:
        return None
    with tempfile.TemporaryDirectory() as folder:  # have GDAL read it from a raster of one pixel
        place = "".join(f"{key} = {value}\n" for key, value in georeference.header_fields().items())
        Path(folder, "x.hdr").write_bytes((_ONE_PIXEL_HEADER + place).encode())
        Path(folder, "x.img").write_bytes(bytes(2))
        with _open(Path(folder, "x.img")) as dataset:
            known = dataset.crs and (dataset.crs.is_geographic or dataset.crs.is_projected)
            return dataset.transform, dataset.crs if known else None


def _georeference(dataset: Any) -> Georeference:
    if dataset.crs is None and dataset.transform.is_identity:
        return Georeference()
    return georeference_of(dataset.transform[:6], dataset.crs)


def georeference_of(transform: Sequence[float], crs: Any) -> Georeference:
    """An affine transform and any CRS. GDAL says them in ENVI's words, in a tiny raster."""
    rasterio = require("rasterio")
    crs = rasterio.CRS.from_user_input(crs) if crs else None
    place = {"crs": crs, "transform": rasterio.Affine(*transform)}
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, "probe.img")
        with _open(probe, "w", driver="ENVI", width=1, height=1, count=1, dtype="uint16", **place):
            pass
        fields = read_georeference(read_header(probe.with_suffix(".hdr"))).envi_fields
    wkt = crs and crs.to_wkt()
    if crs and not _is_exact(Georeference(fields), transform, crs):
        exact = ", ".join(repr(float(value)) for value in transform), wkt
        fields += tuple(zip(EXACT_GRID_KEYS, exact, strict=True))
    return Georeference(fields, tuple(transform), wkt)


def _is_exact(said: Georeference, transform: Sequence[float], crs: Any) -> bool:
    """ENVI's words lose US survey feet, and most grids that are mirrored or oblong and rotated."""
    found, found_crs = place_of(said) or (None, None)
    if not (found and found_crs):
        return False
    same_unit = math.isclose(found_crs.units_factor[1], crs.units_factor[1])
    return same_unit and np.allclose(found[:6], transform, rtol=1e-12, atol=1e-15)


def convert_map(header: Path, out: Path, georeference: Georeference) -> None:
    """Copy a finished ENVI class map to a GeoTIFF, with its colours, names and georeferencing."""
    source = open_envi(header.with_suffix(".img"), ReadOptions(), header)
    with _open(source.path) as envi:
        transform = envi.transform
        crs = envi.crs
    if georeference.transform:
        transform = require("rasterio").Affine(*georeference.transform)
        crs = georeference.crs
    profile = {"width": source.samples, "height": source.lines, "count": 1, "nodata": 0}
    profile |= {"transform": transform, "crs": crs}
    with (
        staged_file(out) as stage,
        _open(stage, "w", driver="GTiff", dtype=source.dtype, compress="deflate", **profile) as tif,
    ):
        tif.write_colormap(1, source.metadata.class_colours)
        names = {f"class_{i}": name for i, name in source.metadata.class_names.items()}
        tif.update_tags(edgehsi_format_version=MAP_FORMAT_VERSION, **names)
        for start, stop in source.strips():
            tif.write(source.read(start, stop)[..., 0], 1, window=((start, stop), (0, tif.width)))


def class_names(path: Path, tags: dict[str, str]) -> dict[int, str]:
    """A GeoTIFF's class names by id, from its `tags` and from the .aux.xml beside it."""
    listed = _lower_keys(tags).get("class_names", "")
    names = dict(enumerate(listed.strip("{}[] ").split(","))) if listed else {}
    names |= {int(match[1]): name for key, name in tags.items() if (match := _TAG.fullmatch(key))}
    if (sidecar := sidecar_of(path)).is_file():
        try:
            names |= _from_sidecar(sidecar)
        except (InputError, ValueError, IndexError) as error:
            AlarmKind.ODD_FILE.report(f"ignoring the class names in {sidecar} ({error}).")
    return {number: one_line(name).strip("\"'") for number, name in names.items()}


def sidecar_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.aux.xml")


def write_sidecar(path: Path, names: dict[int, str]) -> None:
    """The .aux.xml from which QGIS takes a legend."""
    root = ElementTree.Element("PAMDataset")
    band = ElementTree.SubElement(root, "PAMRasterBand", band="1")
    categories = ElementTree.SubElement(band, "CategoryNames")
    for class_id in range(max(names) + 1):
        ElementTree.SubElement(categories, "Category").text = one_line(names.get(class_id, ""))
    write_atomically(path, ElementTree.tostring(root, "unicode").encode())


def _from_sidecar(path: Path) -> dict[int, str]:
    root = read_xml(path)
    names = {
        n: each.text or "" for n, each in enumerate(root.iterfind(".//CategoryNames/Category"))
    }
    for table in root.iter("GDALRasterAttributeTable"):
        names |= _from_attribute_table(table)
    return names


def _from_attribute_table(table: ElementTree.Element) -> dict[int, str]:
    name_columns = []
    value_columns = []
    for column, definition in enumerate(table.iter("FieldDefn")):
        usage = definition.findtext("Usage")
        title = definition.findtext("Name", "").lower()
        if usage == _NAME_USAGE or "name" in title or title in ("class", "label"):
            name_columns.append(column)
        if usage == _VALUE_USAGE or title == "value":
            value_columns.append(column)
    if not name_columns:
        return {}
    names = {}
    for number, row in enumerate(table.iter("Row")):
        cells = [cell.text or "" for cell in row.iter("F")]
        class_id = int(float(cells[value_columns[0]])) if value_columns else number
        names[class_id] = cells[name_columns[0]]
    return names
