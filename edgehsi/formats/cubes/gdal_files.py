"""Opening a user's raster with GDAL, which would follow a file that pointed to others, or a URL."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.extras import require

# GDAL opens these sidecars with any of its drivers, whichever opened the raster itself.
_OVERVIEWS_AND_MASKS = (".ovr", ".msk")


def open_self_contained(path: Path, drivers: Sequence[str]) -> Any:
    """A rasterio dataset, through one of `drivers`, that reads only its file and its sidecars."""
    rasterio = require("rasterio")
    with warnings.catch_warnings(), rasterio.Env():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        dataset = rasterio.io.DatasetReader(path.absolute(), driver=list(drivers))
    try:
        if "OVERVIEW_FILE" in map(str.upper, dataset.tags(ns="OVERVIEWS")):
            raise InputError(
                f"{path}: names another file for its overviews, which is not followed. Remove "
                f"OVERVIEW_FILE from its metadata, or from {path.name}.aux.xml."
            )
        _check_sidecars(path)
    except InputError:
        dataset.close()
        raise
    return dataset


def _check_sidecars(path: Path) -> None:
    names = [path.name.lower() + suffix for suffix in _OVERVIEWS_AND_MASKS]
    for sidecar in (each for each in path.parent.iterdir() if each.name.lower() in names):
        try:
            open_self_contained(sidecar, ["GTiff"]).close()
        except require("rasterio").RasterioIOError:
            raise InputError(
                f"{sidecar}: is not the TIFF that overviews or a mask should be, and could point "
                f"to other files. Move it away from {path.name}."
            ) from None


def is_stored_elsewhere(item: Any) -> bool:
    """Whether the values of an h5py dataset lie in other files."""
    return bool(item.external or item.is_virtual)


def refuse_hdf5_links(path: Path) -> None:
    """Refuse an HDF5 file, such as NetCDF-4, that would lead GDAL to other files."""
    h5py = require("h5py")

    def leads_out(name: str) -> str | None:
        link = file.get(name, getlink=True)
        item = file[name] if isinstance(link, h5py.HardLink) else None
        elsewhere = isinstance(item, h5py.Dataset) and is_stored_elsewhere(item)
        return name if elsewhere or isinstance(link, h5py.ExternalLink) else None

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if name := file.id.links.visit(lambda name: leads_out(name.decode())):
                raise InputError(
                    f"{path}: its '{name}' is kept in another file, which is not followed. Save "
                    "it with its own values."
                )
