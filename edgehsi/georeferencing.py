"""`georef`, for the command and for programs. It is above `runtime`, whose profiles it takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from edgehsi.errors import require_that
from edgehsi.files.records import Paths, from_plain, key_name, path_list, read_yaml, with_keys
from edgehsi.geo.layers import BandChoice
from edgehsi.geo.mosaic import MosaicSummary, make_mosaic
from edgehsi.geo.settings import GeorefSettings, GivenSettings, with_rivals
from edgehsi.radiometry.correction import Correction
from edgehsi.runtime.profile import FlightProfile


def georef(
    maps: Paths,
    *,
    out: Path | str,
    vectors: Path | str | None = None,
    recording: Paths = (),
    colours: str | None = None,
    bands: Sequence[float] | str | None = None,
    correction: Correction | Mapping[str, object] | None = None,
    config: Path | str | None = None,
    force: bool = False,
    **keys: Any,
) -> MosaicSummary:
    """Put maps on the ground, as a GeoTIFF mosaic. The arguments are those of `edgehsi georef`.

    Args:
        maps: One or several that a flight wrote, or their folder.
        vectors: Also write polygons here, as .geojson or .gpkg.
        recording: Each map's own, to lay its `colours` on the ground too.
        bands: Wavelengths in nanometres to lay on the ground, corrected as the flight was. With no
            `recording`, each map's own is looked for.
        correction: For `bands`, in place of the flight's. A dictionary replaces only its own keys.
        config: A file of settings, or a flight profile.
        keys: Any keys of the `config` file, which override it and what the maps record: `fov`,
            `nav`, `dem`, `boresight` and so on.

    Returns:
        What the command prints with `--json`, as attributes.
    """
    require_that(bool(maps), "georef: give at least one map.")
    require_that(
        bool(recording) or bands is not None or not colours,
        "--colours are those of --recording. Give it too.",
    )
    require_that(
        bands is not None or not correction,
        "--dark, --white and the rest of a correction are for --bands. Give that too.",
    )
    if keys.get("nav"):
        keys["nav"] = path_list(keys["nav"])
    read = read_config(config, keys)
    band_choice = None
    if bands is not None:
        given = vars(correction) if isinstance(correction, Correction) else correction
        band_choice = BandChoice(BandChoice.parse(bands), given or {}, read.correction)
    return make_mosaic(
        path_list(maps),
        Path(out),
        read.given,
        vectors=Path(vectors) if vectors else None,
        recordings=path_list(recording),
        colours=colours,
        bands=band_choice,
        force=force,
    )


@dataclass(frozen=True)
class Config:
    """What `georef` and `label` were told. `correction` is a flight profile's, if that has one."""

    given: GivenSettings
    correction: Correction | None


def read_config(config: Path | str | None, keys: Mapping[str, object]) -> Config:
    """The settings in a file, overridden by `keys`. One of two rival keys replaces either.

    The file may be a flight profile, whose other keys are passed over.
    """
    settings = GeorefSettings()
    correction = None
    written: dict[str, object] = {}
    if config:
        path = Path(config)
        data = read_yaml(path)
        if isinstance(data, dict):
            written = {key_name(key): value for key, value in data.items()}
            flight_only = _keys_of(FlightProfile) - _keys_of(GeorefSettings)
            data = {key: value for key, value in data.items() if key_name(key) not in flight_only}
        settings = from_plain(GeorefSettings, data, path)
        if written.get("correction"):
            correction = from_plain(Correction, written["correction"], path, "correction")
    overrides = dict.fromkeys(with_rivals(keys)) | dict(keys)
    names = (name for name, value in (written | overrides).items() if value is not None)
    settings = with_keys(settings, overrides, "georeferencing")
    return Config(GivenSettings(settings, with_rivals(names)), correction)


def _keys_of(settings: type) -> set[str]:
    return {field.name for field in fields(settings)}
