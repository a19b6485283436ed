"""`georef`, for the command and for programs."""

from pathlib import Path
from typing import Any

from edgehsi.errors import require_that
from edgehsi.files.records import Paths, path_list
from edgehsi.geo.mosaic import MosaicSummary, make_mosaic
from edgehsi.geo.settings import read_georef_settings


def georef(
    maps: Paths,
    *,
    out: Path | str,
    vectors: Path | str | None = None,
    recording: Paths = (),
    colours: str | None = None,
    config: Path | str | None = None,
    force: bool = False,
    **keys: Any,
) -> MosaicSummary:
    """Put maps on the ground, as a GeoTIFF mosaic. The arguments are those of `edgehsi georef`.

    Args:
        maps: One or several that a flight wrote, or their folder.
        vectors: Also write polygons here, as .geojson or .gpkg.
        recording: One for each map, to lay its `colours` on the ground too.
        keys: Any keys of the `config` file, which override it: `fov`, `nav`, `dem`, `boresight`
            and so on.

    Returns:
        What the command prints with `--json`, as attributes.
    """
    require_that(bool(maps), "georef: give at least one map.")
    require_that(bool(recording) or not colours, "--colours are those of --recording. Give it too.")
    if keys.get("nav"):
        keys["nav"] = path_list(keys["nav"])
    return make_mosaic(
        path_list(maps),
        Path(out),
        read_georef_settings(config, keys),
        vectors=Path(vectors) if vectors else None,
        recordings=path_list(recording),
        colours=colours,
        force=force,
    )
