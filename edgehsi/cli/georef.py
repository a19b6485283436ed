"""`edgehsi georef`."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, percent, table


def command(
    maps: Annotated[
        list[Path], Argument(metavar="MAP.hdr...", help="Class maps in line geometry.")
    ],
    out: Annotated[Path, Option(metavar="MOSAIC.tif", help="The GeoTIFF to write.")],
    fov: Annotated[
        float | None, Option(metavar="DEGREES", help="Between the outer edges of the line.")
    ] = None,
    view_angles: Annotated[
        Path | None, Option(metavar="FILE", help="Each sample's angles, in place of --fov.")
    ] = None,
    ground: Annotated[
        float | None,
        Option(metavar="METRES", help="FlatGround ground's height. Default: take-off's."),
    ] = None,
    dem: Annotated[Path | None, Option(metavar="FILE", help="The ground's heights.")] = None,
    nav: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Poses, in place of each map's log.")
    ] = None,
    resolution: Annotated[
        float | None, Option(metavar="METRES", help="Default: the flight's own.")
    ] = None,
    crs: Annotated[str | None, Option(help="As in EPSG:25833. Default: the UTM zone.")] = None,
    flip: Annotated[bool, Option("--flip", help="Sample 0 is to starboard.")] = False,
    boresight: Annotated[
        str | None, Option(metavar="R,P,Y", help="The camera's roll, pitch and yaw, in degrees.")
    ] = None,
    lever_arm: Annotated[
        str | None, Option(metavar="F,R,D", help="Metres forward, right and down to the lens.")
    ] = None,
    time_offset: Annotated[
        float | None, Option(metavar="SECONDS", help="Added to a line's time, to find its pose.")
    ] = None,
    max_bank: Annotated[
        float | None, Option(metavar="DEGREES", help="Leave out lines with more roll.")
    ] = None,
    max_turn: Annotated[
        float | None, Option(metavar="DEG/S", help="Leave out lines in a faster turn.")
    ] = None,
    vectors: Annotated[
        Path | None, Option(metavar="FILE", help="Write patches as .geojson or .gpkg.")
    ] = None,
    min_area: Annotated[
        float | None, Option(metavar="M2", help="Leave smaller patches out of the vectors.")
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="YAML", help="These settings, in a file.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Put maps on the ground, as a GeoTIFF mosaic and polygons."""
    flags = locals().copy()

    from edgehsi.files.records import from_plain, override, read_settings
    from edgehsi.geo.mosaic import georef
    from edgehsi.geo.settings import GeorefSettings

    settings = read_settings(GeorefSettings, config)
    for pair in (("fov", "view_angles"), ("ground", "dem")):  # a flag replaces either key
        if any(flags[name] is not None for name in pair):
            unset: dict[str, Any] = dict.fromkeys(pair)
            settings = dataclasses.replace(settings, **unset)
    for name in filter(flags.get, ("boresight", "lever_arm")):
        numbers = re.findall(r"[^,\s]+", flags[name])
        flags[name] = from_plain(
            tuple[float, float, float], numbers, f"--{name.replace('_', '-')}", name
        )
    flags |= {"nav": tuple(nav) if nav else None, "flip": flip or None}
    settings = override(settings, **{key: flags[key] for key in vars(settings)})
    result = georef(maps, out, settings, vectors=vectors, force=force)
    return Report(result, _text(result))


def _text(result: dict[str, Any]) -> list[Any]:
    areas = [(c["id"], c["name"], c["area_m2"]) for c in result["cover"]]
    areas.append(("", "Unknown", result["unknown_area_m2"]))
    rows = (
        (class_id, name, f"{area:,.1f}", f"{area / 1e4:,.2f}", percent(area / result["area_m2"]))
        for class_id, name, area in areas
    )
    overlap = "No legs overlap, so nothing checks the boresight or the timing."
    if result["agreement"] is not None:
        overlap = (
            f"Legs overlap on {result['overlap_area_m2']:,.0f} m2, and agree on "
            f"{percent(result['agreement'])} of it."
        )
    polygons = (
        f", and {result['patches']:,} patches in {result['vectors']}" if result["vectors"] else ""
    )
    return [
        table(("Id", "Class", "Area, m2", "Hectares", "Cover"), rows, 2),
        f"\nPlaced {result['lines_placed']:,} of {result['lines_in']:,} lines on "
        f"{result['width']:,} by {result['height']:,} cells of {result['resolution_m']:g} m, in "
        f"{result['crs']}.",
        overlap,
        f"Wrote {result['mosaic']}{polygons}. See {result['picture']}",
    ]
