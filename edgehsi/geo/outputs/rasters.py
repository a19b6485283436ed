"""The mosaic's rasters, built a tile at a time: Cloud Optimized GeoTIFFs and a PNG preview."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from edgehsi.formats.classes import ClassInfo, class_ids
from edgehsi.formats.outputs.map_picture import draw_text, legend_canvas, save_png
from edgehsi.geo.grid import Grid, MosaicTile
from edgehsi.geo.line_maps import UNKNOWN

_BLOCK = 512  # cells on a side of a TIFF block: GDAL's default for this format


class CogWriter:
    """Writes a Cloud Optimized GeoTIFF and its overviews, a tile at a time.

    Each overview goes to a scratch file, named as the .ovr of the one before so that GDAL finds it.
    GDAL's own overviews would scan the whole extent, which a diagonal flight leaves nearly empty.
    """

    def __init__(self, scratch: Path, grid: Grid, dtype: Any, bands: int = 1) -> None:
        self._scratch, self._levels = scratch, []
        halvings = max(0, math.ceil(math.log2(max(grid.width, grid.height) / _BLOCK)))
        for level in range(halvings + 1):
            raster = rasterio.open(
                f"{scratch}{'.ovr' * level}",
                "w",
                "GTiff",
                *(math.ceil(cells / 2**level) for cells in (grid.width, grid.height)),
                count=bands,
                crs=grid.projection.crs.to_wkt(),
                transform=grid.transform(2**level),
                dtype=dtype,
                nodata=0,
                tiled=True,
                sparse_ok=True,
                bigtiff="yes",
            )
            self._levels.append(raster)

    def describe(self, name: str, tags: Mapping[str, object], colours: np.ndarray | None) -> None:
        raster = self._levels[0]
        raster.set_band_description(1, name)
        raster.update_tags(**tags)
        if colours is not None:
            raster.write_colormap(1, dict(enumerate(map(tuple, colours.tolist()))))

    def add(self, tile: Window, values: np.ndarray) -> None:
        """`values` is (height, width), or (height, width, bands)."""
        for level, raster in enumerate(self._levels):
            left, top, part = thinned(tile, values, 2**level)
            if part.size:
                window = Window(left, top, part.shape[1], len(part))
                bands = np.atleast_3d(part).transpose(2, 0, 1)
                raster.write(bands.astype(raster.dtypes[0], copy=False), window=window)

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


_MAX_SIDE_PIXELS = 1600  # a larger mosaic is thinned, to fit a screen
_ZOOM_TO_PIXELS = 800  # a smaller one is enlarged towards this
_MIN_WIDTH_PIXELS = 420  # room for the caption
_MARGIN = 12  # pixels around the map
_FOOT = 64  # pixels for the scale bar and two lines of text


class MosaicPreview:
    """Draws a mosaic as a PNG, with a legend and a scale bar."""

    def __init__(self, grid: Grid) -> None:
        self._grid, side = grid, max(grid.width, grid.height)
        self._step, self._zoom = math.ceil(side / _MAX_SIDE_PIXELS), max(1, _ZOOM_TO_PIXELS // side)
        shape = [math.ceil(cells / self._step) for cells in (grid.height, grid.width)]
        self._ids = np.zeros(shape, np.uint32)

    def add(self, filled: MosaicTile) -> None:
        left, top, part = thinned(filled.tile, filled.ids, self._step)
        self._ids[top : top + len(part), left : left + part.shape[1]] = part

    def write(self, path: Path, classes: Sequence[ClassInfo], note: str) -> None:
        """Ground that was not mapped is white."""
        colours = np.full((UNKNOWN + 1, 3), 255, np.uint8)
        colours[class_ids(classes)], colours[UNKNOWN] = [c.colour[::-1] for c in classes], 0
        ground = colours[self._ids].repeat(self._zoom, 0).repeat(self._zoom, 1)
        height, width = ground.shape[:2]
        room = max(width, _MIN_WIDTH_PIXELS)
        picture = legend_canvas(height + _MARGIN + _FOOT, room + _MARGIN, classes)
        picture[_MARGIN : _MARGIN + height, _MARGIN : _MARGIN + width] = ground
        a_pixel = math.sqrt(self._grid.cell_area) * self._step / self._zoom
        foot = height + 2 * _MARGIN
        metres = _round_length(a_pixel * room / 3)
        bar = round(metres / a_pixel)
        picture[foot + 3 : foot + 9, _MARGIN : _MARGIN + bar] = 0
        length = f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m"
        draw_text(picture, length, bar + 2 * _MARGIN, foot + 11)
        draw_text(
            picture, f"Grid north is up. {self._grid.projection.crs.name}", _MARGIN, foot + 29
        )
        draw_text(picture, note, _MARGIN, foot + 46)
        save_png(path, picture)


def _round_length(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return power * max(digit for digit in (1, 2, 5) if digit * power <= most * (1 + 1e-9))
