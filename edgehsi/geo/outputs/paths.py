"""The names of a mosaic's files, chosen so that nothing but an older mosaic is replaced."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import rasterio

from edgehsi.errors import InputError
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite
from edgehsi.formats.cubes import geotiff
from edgehsi.geo.outputs.polygons import DRIVERS

LAYERS = ("confidence", "colour", "bands", "score")
VERSION_KEY = "edgehsi_format_version"
CLASS_BAND = "class"


@dataclass(frozen=True)
class MosaicPaths:
    """The paths of a mosaic and of the files that go with it. `layers` are those that it has."""

    mosaic: Path
    vectors: Path | None
    maps: Sequence[Path]
    layers: Sequence[str]

    def named(self, layer: str) -> Path:
        return self.mosaic.with_stem(f"{self.mosaic.stem}_{layer}")

    def written(self, layer: str) -> Path | None:
        return self.named(layer) if layer in self.layers else None

    @property
    def picture(self) -> Path:
        """Named after the mosaic, unless that is the name of a map's own picture."""
        stem = self.mosaic.with_suffix("").resolve()
        of_a_map = any(stem == path.with_suffix("").resolve() for path in self.maps)
        return self.mosaic.with_name(f"{self.mosaic.stem}{'_mosaic' if of_a_map else ''}.png")

    def stale(self) -> list[Path]:
        """The layers of an older mosaic of this name, which this one does not have."""
        older = self._older_rasters()
        unwritten = (self.named(layer) for layer in LAYERS if layer not in self.layers)
        return [path for path in unwritten if path in older]

    def check(self, force: bool, inputs: Iterable[Path | None]) -> None:
        if self.mosaic.suffix.lower() not in geotiff.SUFFIXES:
            raise InputError(f"{self.mosaic}: a mosaic is a GeoTIFF. End its name with .tif")
        if self.vectors and self.vectors.suffix.lower() not in DRIVERS:
            raise InputError(f"{self.vectors}: not a kind that is written. Use .geojson or .gpkg")
        read = list(filter(None, inputs))
        older = self._older_rasters()
        replaceable = [*older, self.vectors, self.picture if older else None]
        # `assess` would take any file with the confidence's name for this mosaic's.
        layers = map(self.named, ("confidence", *self.layers))
        touched = [self.mosaic, *layers, *self.stale(), self.picture]
        touched += [self.vectors] if self.vectors else []
        for path in touched:
            if path.is_dir():
                raise InputError(f"{path}: is a folder. Choose another name.")
            protect_inputs(path, read)
            if path.exists() and path not in replaceable:
                raise InputError(
                    f"{path}: already exists and is no part of a mosaic of this name, so it is not "
                    "replaced even with --force. Choose another --out, or move it away."
                )
        for path in touched:
            refuse_overwrite(path, force)

    def _older_rasters(self) -> list[Path]:
        """Those at this mosaic's names that `georef` wrote."""
        mosaic = _look_at(self.mosaic)
        is_mosaic = mosaic and mosaic.our_band == CLASS_BAND
        found = [self.mosaic] if is_mosaic else []
        for layer in LAYERS:
            if raster := _look_at(self.named(layer)):
                # Up to version 0.4 the colour had no tag, so only its grid shows whose it is.
                by_grid = layer == "colour" and is_mosaic and mosaic and raster.grid == mosaic.grid
                if by_grid or raster.our_band not in (None, CLASS_BAND):
                    found.append(self.named(layer))
        return found


@dataclass(frozen=True)
class _Raster:
    """`our_band` is the name of its first band, if it has our tag. A map's GeoTIFF names none."""

    our_band: str | None
    grid: tuple[object, ...]


def _look_at(path: Path) -> _Raster | None:
    if not path.is_file():
        return None
    with warnings.catch_warnings(), suppress(rasterio.errors.RasterioError):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, driver="GTiff") as file:
            band = file.descriptions[0] if VERSION_KEY in file.tags() else None
            return _Raster(band, (file.shape, file.transform))
    return None
