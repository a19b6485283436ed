"""The mosaic's rasters, built a tile at a time as Cloud Optimized GeoTIFFs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from edgehsi.geo.grid import Grid

_BLOCK = 512  # cells on a side of a TIFF block: GDAL's default for this format


class CogWriter:
    """Writes a Cloud Optimized GeoTIFF and its overviews, a tile at a time.

    Each overview goes to a scratch file, named as the .ovr of the one before so that GDAL finds it.
    GDAL's own overviews would scan the whole extent, which a diagonal flight leaves nearly empty.
    """

    def __init__(
        self, scratch: Path, grid: Grid, dtype: Any, bands: int = 1, no_data: float = 0
    ) -> None:
        self._scratch = scratch
        self._levels = []
        halvings = max(0, math.ceil(math.log2(max(grid.width, grid.height) / _BLOCK)))
        for level in range(halvings + 1):
            raster = rasterio.open(
                f"{scratch}{'.ovr' * level}",
                "w",
                "GTiff",
                *(math.ceil(cells / 2**level) for cells in (grid.width, grid.height)),
                count=bands,
                crs=grid.crs.to_wkt(),
                transform=grid.affine(2**level),
                dtype=dtype,
                nodata=no_data,
                interleave="band",
                tiled=True,
                sparse_ok=True,
                bigtiff="yes",
            )
            self._levels.append(raster)

    def describe(
        self, names: Sequence[str], tags: Mapping[str, object], colours: np.ndarray | None = None
    ) -> None:
        raster = self._levels[0]
        raster.descriptions = tuple(names)
        raster.update_tags(**tags)
        if colours is not None:
            raster.write_colormap(1, dict(enumerate(map(tuple, colours.tolist()))))

    def tag_wavelengths(self, wavelengths_nm: Sequence[float]) -> None:
        """As GDAL does for an ENVI cube, which is where QGIS looks."""
        for band, centre in enumerate(wavelengths_nm, 1):
            self._levels[0].update_tags(band, wavelength=centre, wavelength_units="Nanometers")

    def add_bands(self, tile: Window, groups: Iterable[np.ndarray]) -> None:
        """All the bands, as some (height, width, bands) one after another."""
        done = 0
        for values in groups:
            self.add(tile, values, done)
            done += values.shape[2]

    def add(self, tile: Window, values: np.ndarray, first_band: int = 0) -> None:
        """`values` is (height, width), or (height, width, bands)."""
        for level, raster in enumerate(self._levels):
            left, top, part = thinned(tile, values, 2**level)
            if part.size:
                window = Window(left, top, part.shape[1], len(part))
                bands = np.atleast_3d(part).transpose(2, 0, 1)
                indexes = list(raster.indexes[first_band:][: len(bands)])
                raster.write(bands.astype(raster.dtypes[0], copy=False), indexes, window)

    def close(self) -> None:
        for raster in self._levels:
            raster.close()

    def pack(self, path: Path) -> None:
        self.close()
        rasterio.shutil.copy(
            self._scratch,
            path,
            driver="COG",
            blocksize=_BLOCK,
            compress="deflate",
            level=1,
            overviews="force_use_existing",
            sparse_ok=True,
            bigtiff="if_safer",
            num_threads="all_cpus",
        )


def thinned(tile: Window, values: np.ndarray, step: int) -> tuple[int, int, np.ndarray]:
    """A tile's share of every `step`th cell of the grid, with its left and top among those."""
    part = values[-tile.row_off % step :: step, -tile.col_off % step :: step]
    return -(-tile.col_off // step), -(-tile.row_off // step), part
