"""`edgehsi georef`, and the flags that describe a flight's geometry."""

import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.options import flag, switch
from edgehsi.cli.output import Report, percent, table
from edgehsi.errors import shortened

if TYPE_CHECKING:
    from edgehsi.geo.mosaic import MosaicSummary


@dataclasses.dataclass(frozen=True)
class MountFlags(options.FlagGroup):
    """The flags for the camera's optics, and for how it is mounted on the aircraft."""

    heading = "Camera and mount, in place of what the flight recorded"

    fov: Annotated[float | None, flag("DEGREES", "The field of view across the line.")] = None
    view_angles: Annotated[
        Path | None, flag("FILE", "A table of each sample's angles, in place of --fov.")
    ] = None
    flip: Annotated[
        bool | None, switch("--flip/--no-flip", "Sample 0 is to starboard, not to port.")
    ] = None
    mount: Annotated[
        str | None,
        flag("KIND", "fixed, nadir (stabilised to look down) or gimbal. Default: the flight's."),
    ] = None
    boresight: Annotated[
        str | None, flag("R,P,Y", "The camera's roll, pitch and yaw on its mount, in degrees.")
    ] = None
    lever_arm: Annotated[
        str | None,
        flag("F,R,D", "Metres forward, right and down, from the logged position to the lens."),
    ] = None

    def given(self) -> dict[str, Any]:
        return super().given() | {"flip": self.flip}


@dataclasses.dataclass(frozen=True)
class NavigationFlags(options.FlagGroup):
    """The flags for where the aircraft was, and for the ground under it."""

    heading = "Navigation and ground"

    nav: Annotated[
        list[Path] | None,
        flag("FILE", "Read poses here, as from an autopilot's .bin, .tlog or .ulg."),
    ] = None
    time_offset: Annotated[
        float | None, flag("SECONDS", "Add this to a line's time, to find its pose.")
    ] = None
    ground: Annotated[
        float | None, flag("METRES", "The height of flat ground. Default: that of take-off.")
    ] = None
    dem: Annotated[Path | None, flag("FILE", "An elevation model, in place of --ground.")] = None
    max_bank: Annotated[float | None, flag("DEGREES", "Leave out lines with more roll.")] = None
    max_turn: Annotated[float | None, flag("DEG/S", "Leave out lines in a faster turn.")] = None


@dataclasses.dataclass(frozen=True)
class MosaicFlags(options.FlagGroup):
    """The flags for the mosaic's grid and polygons."""

    heading = "Mosaic"

    resolution: Annotated[float | None, flag("METRES", "Cell size. Default: a pixel's.")] = None
    crs: Annotated[str | None, flag("EPSG:N", "Coordinate system. Default: the UTM zone.")] = None
    min_area: Annotated[float | None, flag("M2", "Leave smaller patches out of --vectors.")] = None


@dataclasses.dataclass(frozen=True)
class BandCorrectionFlags(options.CorrectionFlags):
    """The flags of the correction, under a heading that says what they are for here."""

    heading = "Correction of --bands, in place of what the flight recorded"


def command(
    maps: Annotated[
        list[Path], Argument(metavar="MAP.hdr...", help="Maps that stream wrote, or their folder.")
    ],
    *,
    out: Annotated[Path, flag("MOSAIC.tif", "The GeoTIFF to write.")],
    vectors: Annotated[Path | None, flag("FILE", "Also write polygons: .geojson or .gpkg.")] = None,
    recording: Annotated[
        list[Path] | None,
        flag("CUBE", "Also lay this cube's colour on the ground. Give one for each map."),
    ] = None,
    colours: options.Colours = None,
    bands: Annotated[
        str | None, flag("NM,NM", "Also lay these wavelengths down, corrected as the flight was.")
    ] = None,
    config: Annotated[Path | None, options.config("These settings, or a flight profile.")] = None,
    camera: MountFlags,
    navigation: NavigationFlags,
    mosaic: MosaicFlags,
    correction: BandCorrectionFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Put maps on the ground, as a GeoTIFF mosaic and polygons.

    Examples:
      edgehsi georef map.hdr --out mosaic.tif --vectors patches.gpkg
      edgehsi georef maps/leg_*.hdr --nav 00000012.BIN --fov 38 --mount nadir --out mosaic.tif
      edgehsi georef map.hdr --nav map.lcf --fov 17.6 --dem dem.tif --out mosaic.tif
      edgehsi georef map.hdr --recording raw.hdr --bands 670,800 --out mosaic.tif
    """
    from edgehsi.georeferencing import georef

    summary = georef(
        maps,
        out=out,
        vectors=vectors,
        recording=recording or (),
        colours=colours,
        bands=bands,
        correction=correction.given(),
        config=config,
        force=force,
        **georef_keys(camera, navigation, mosaic),
    )
    return Report(summary, _text(summary))


def georef_keys(*groups: options.FlagGroup) -> dict[str, Any]:
    """The flags that were given, as keys of the settings."""
    from edgehsi.files.records import from_plain

    keys = {name: value for group in groups for name, value in group.given().items()}
    for name in filter(keys.get, ("boresight", "lever_arm")):
        numbers = re.findall(r"[^,\s]+", keys[name])
        as_typed = "--" + name.replace("_", "-")
        keys[name] = from_plain(tuple[float, float, float], numbers, as_typed, name)
    return {name: value for name, value in keys.items() if value not in (None, [])}


def _text(summary: "MosaicSummary") -> list[Any]:
    areas = [(str(c.id), c.name, c.area_m2) for c in summary.cover]
    areas.append(("", "Unknown", summary.unknown_area_m2))
    rows = (
        (class_id, name, f"{area:,.1f}", f"{area / 1e4:,.2f}", percent(area / summary.area_m2))
        for class_id, name, area in areas
    )
    overlap = "No passes overlap, so nothing checks where they were put."
    if summary.agreement is not None:
        overlap = (
            f"Passes overlap on {summary.overlap_area_m2:,.0f} m2, and agree on "
            f"{percent(summary.agreement)} of it."
        )
    polygons = f", and {summary.patches:,} patches in {summary.vectors}" if summary.vectors else ""
    if summary.vectors and summary.min_area_m2:
        polygons += f", of {summary.min_area_m2:g} m2 or more"
    rasters = filter(None, (summary.mosaic, summary.colour, summary.bands, summary.score))
    centres = ", ".join(f"{centre:g}" for centre in summary.band_wavelengths_nm or ())
    return [
        table(("Id", "Class", "Area, m2", "Hectares", "Cover"), rows, 2),
        f"\nPlaced {summary.lines_placed:,} of {summary.lines_in:,} lines on {summary.width:,} by "
        f"{summary.height:,} cells of {summary.resolution_m:g} m, in {shortened(summary.crs, 60)}.",
        overlap,
        *([f"The bands are at {centres} nm."] if centres else []),
        f"Wrote {', '.join(map(str, rasters))}{polygons}. See {summary.picture}",
    ]
