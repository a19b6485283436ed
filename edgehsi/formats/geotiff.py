"""GeoTIFF cubes in, and GeoTIFF class maps out, through rasterio."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.extras import require
from edgehsi.formats.atomic import staged_file
from edgehsi.formats.cube import Cube, Georeference, Metadata, Reading, SlicedCube
from edgehsi.formats.envi import MAP_FORMAT_VERSION, open_envi, read_georeference
from edgehsi.formats.envi_header import read_header
from edgehsi.formats.wavelengths import from_band_names, to_nanometres

SUFFIXES = (".tif", ".tiff")
_CACHE_MB = 32


@contextmanager
def _open(path: Path, mode: str = "r", **profile: Any) -> Iterator[Any]:
    rasterio = require("rasterio")
    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE_MB):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, mode, **profile) as dataset:
            yield dataset


def open_geotiff(path: Path, reading: Reading) -> Cube:
    """Open a TIFF of any number of bands, lazily."""
    with _open(path, driver="GTiff") as dataset:
        shape, dtype = (dataset.height, dataset.width, dataset.count), np.dtype(dataset.dtypes[0])
        tagged = [dataset.tags(band).get("wavelength", "") for band in dataset.indexes]
        named = [text or "" for text in dataset.descriptions]
        paletted = dataset.colorinterp[0].name == "palette"
        tags = dataset.tags()
        metadata = Metadata(
            wavelengths_nm=to_nanometres(
                from_band_names(tagged) or from_band_names(named), dataset.count, path
            ),
            no_data=dataset.nodata,
            georeference=_georeference(dataset),
            class_names={
                int(key[6:]): name
                for key, name in tags.items()
                if key.startswith("class_") and key[6:].isdecimal()
            },
            class_colours={i: c[:3] for i, c in dataset.colormap(1).items()} if paletted else {},
        )
        strip = max(dataset.block_shapes[0][0], 2**22 // (shape[1] * shape[2]), 1)
    held: dict[int, np.ndarray] = {}

    def fetch_strip(index: int) -> np.ndarray:
        # Tiles are decoded whole, so keep the strip that holds the lines asked for next.
        if index not in held:
            held.clear()
            rows = (index * strip, min((index + 1) * strip, shape[0]))
            with _open(path, driver="GTiff") as dataset:
                held[index] = dataset.read(window=(rows, (0, shape[1]))).transpose(1, 0, 2)
        return held[index]

    def fetch(start: int, stop: int) -> np.ndarray:
        parts = [
            fetch_strip(index)[max(0, start - index * strip) : stop - index * strip]
            for index in range(start // strip, (stop - 1) // strip + 1)
        ]
        return np.concatenate(parts).transpose(0, 2, 1)

    return SlicedCube(path, shape, dtype, metadata, fetch)


def _georeference(dataset: Any) -> Georeference:
    """Have GDAL say it in ENVI's words, by writing a raster of one pixel."""
    if dataset.crs is None and dataset.transform.is_identity:
        return Georeference()
    place = {"crs": dataset.crs, "transform": dataset.transform}
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, "probe.img")
        with _open(probe, "w", driver="ENVI", width=1, height=1, count=1, dtype="uint16", **place):
            pass
        fields = read_georeference(read_header(probe.with_suffix(".hdr"))).envi_fields
    return Georeference(fields, tuple(dataset.transform)[:6], dataset.crs and dataset.crs.to_wkt())


def convert_map(header: Path, out: Path, georeference: Georeference) -> None:
    """Copy a finished ENVI class map to a GeoTIFF, with its colours, names and georeferencing."""
    source = open_envi(header.with_suffix(".img"), Reading(), header)
    with _open(source.path) as envi:
        transform, crs = envi.transform, envi.crs
    if georeference.transform:
        transform, crs = require("rasterio").Affine(*georeference.transform), georeference.crs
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
