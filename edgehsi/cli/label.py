"""`edgehsi label`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.georef import MountFlags, NavigationFlags, georef_keys
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report, table


def command(
    cube: options.Cube,
    shapes: Annotated[
        Path, Argument(metavar="SHAPES", help="Polygons or points, in map coordinates.")
    ],
    *,
    out: Annotated[Path, flag("LABELS.hdr", "The labels to write, for train and eval.")],
    radius: Annotated[float, flag("METRES", "Label this far around a point or a line.")] = 0.0,
    margin: Annotated[
        float, flag("METRES", "Shrink polygons by this, for the error of the poses.")
    ] = 0.0,
    label_field: Annotated[str | None, flag("NAME", "The attribute with a shape's class.")] = None,
    unlabelled: Annotated[int | None, flag("ID", "The class that means no label.")] = None,
    crs: Annotated[
        str | None, flag("EPSG:N", "That of shapes that name none. Default: the UTM zone.")
    ] = None,
    log: Annotated[
        Path | None, flag("MAP.csv", "The flight's line log. Default: that of the cube's map.")
    ] = None,
    config: Annotated[
        Path | None, options.config("georef's settings, or a flight profile.")
    ] = None,
    camera: MountFlags,
    navigation: NavigationFlags,
    cube_flags: options.CubeFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Put surveyed polygons and points onto a flight's raw lines, as labels.

    Examples:
      edgehsi label raw/flight.hdr plots.gpkg --margin 0.5 --out labels.hdr
      edgehsi label leg.hdr trees.csv --nav leg.lcf --config camera.yaml --radius 1 --out trees.hdr
    """
    from edgehsi.formats.cubes.cube import ReadOptions
    from edgehsi.geo.labelling import Tolerances, label_lines
    from edgehsi.georeferencing import read_config

    keys = georef_keys(camera, navigation) | ({"crs": crs} if crs else {})
    given = read_config(config, keys).given
    reading = ReadOptions(**cube_flags.given(), label_field=label_field, unlabelled=unlabelled)
    tolerances = Tolerances(radius, margin)
    done = label_lines(cube, shapes, out, given, tolerances, reading, line_log=log, force=force)
    rows = ((each.id, each.name, each.shapes, f"{each.pixels:,}") for each in done.classes)
    text = (
        f"\nPut {done.shapes_placed:,} of {done.shapes:,} shapes on {done.pixels:,} pixels, with "
        f"poses for {done.lines_placed:,} of {done.lines_in:,} lines.\n"
        f"Wrote {done.labels}. See in {done.picture} that each outline lies on its ground."
    )
    return Report(done, [table(("Id", "Class", "Shapes", "Pixels"), rows, 2), text])
