"""Cloud Optimized GeoTIFFs, written a tile at a time."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from edgehsi.geo.grid import Grid, Tile

_BLOCK = 512


class Cog:
    """Tiles go into plain files in `scratch`, one for each overview, which GDAL then packs.

    GDAL would make overviews by going over the whole extent, and a slanting flight leaves nearly
    all of that empty. It finds these by their names, each being the .ovr of the one before.
    """

    def __init__(self, scratch: Path, grid: Grid, dtype: Any) -> None:
        self._scratch, self._levels = scratch, []
        halvings = max(0, math.ceil(math.log2(max(grid.width, grid.height) / _BLOCK)))
        for level in range(halvings + 1):
            self._levels.append(
                rasterio.open(
                    f"{scratch}{'.ovr' * level}",
                    "w",
                    "GTiff",
                    *(math.ceil(cells / 2**level) for cells in (grid.width, grid.height)),
                    count=1,
                    crs=grid.projection.crs.to_wkt(),
                    transform=grid.transform(2**level),
                    dtype=dtype,
                    nodata=0,
                    tiled=True,
                    sparse_ok=True,
                    bigtiff="yes",
                )
            )

    def describe(self, name: str, tags: Mapping[str, object], colours: np.ndarray | None) -> None:
        raster = self._levels[0]
        raster.set_band_description(1, name)
        raster.update_tags(**tags)
        if colours is not None:
            raster.write_colormap(1, dict(enumerate(map(tuple, colours.tolist()))))

    def add(self, tile: Tile, values: np.ndarray) -> None:
        for level, raster in enumerate(self._levels):
            left, top, part = thinned(tile, values, 2**level)
            if part.size:
                window = Window(left, top, *part.shape[::-1])
                raster.write(part.astype(raster.dtypes[0], copy=False), 1, window=window)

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


def thinned(tile: Tile, values: np.ndarray, step: int) -> tuple[int, int, np.ndarray]:
    """A tile's share of every `step`th cell of the grid, with its left and top among those."""
    part = values[-tile.top % step :: step, -tile.left % step :: step]
    return -(-tile.left // step), -(-tile.top // step), part
