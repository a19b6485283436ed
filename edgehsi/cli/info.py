"""`edgehsi info`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from edgehsi import results
from edgehsi.cli import options
from edgehsi.cli.output import Report
from edgehsi.errors import require_that
from edgehsi.files.text import one_line


def command(
    path: Annotated[Path, Argument(metavar="PATH", help="A cube, a run or a bundle.")],
    pixel: Annotated[
        str | None,
        Option(metavar="LINE,SAMPLE", help="Also print this pixel's spectrum. Count from 0."),
    ] = None,
    *,
    picture: Annotated[
        Path | None, options.flag("FILE.png", "Also draw the cube, pixel for pixel, to label it.")
    ] = None,
    colours: options.Colours = None,
    lines: Annotated[
        str | None, options.flag("START:STOP", "Draw only these lines. Count from 0.")
    ] = None,
    cube_flags: options.CubeFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Describe a cube, a run or a bundle.

    Examples:
      edgehsi info flight.hdr --pixel 120,45
      edgehsi info flight.hdr --picture flight.png --colours false
    """
    from edgehsi.formats.cubes.cube import ReadOptions
    from edgehsi.formats.cubes.opening import open_raster
    from edgehsi.formats.describe import CubeDescription, describe, description_as_json
    from edgehsi.formats.outputs.colour_picture import write_colour_picture

    require_that(bool(picture) or not colours, "--colours are those of --picture. Give that too.")
    require_that(bool(picture) or not lines, "--lines are those of --picture. Give that too.")
    reading = ReadOptions(**cube_flags.given())
    description = describe(path, reading, pixel)
    found = description_as_json(description)
    if picture:
        require_that(found["kind"] == "cube", f"{path}: is no cube. Leave out --picture.")
        cube = open_raster(path, reading)
        found |= results.as_json(write_colour_picture(cube, picture, colours, lines, force))
    shown = {key: value for key, value in found.items() if value or value == 0}
    if isinstance(description, CubeDescription) and description.flight:
        shown["flight"] = description.flight.in_brief()
    return Report(
        found, [f"{key.replace('_', ' '):23}{_brief(key, value)}" for key, value in shown.items()]
    )


def _brief(key: str, value: Any) -> str:
    if key == "references":
        return " ".join(f"--{flag} {path}" for flag, path in value.items())
    if key in ("wavelengths_nm", "gains", "offsets"):
        return f"{min(value):g} to {max(value):g}"
    if key == "classes":
        return ", ".join(f"{c['id']} {one_line(c['name'])}" for c in value)
    if key == "graphs":
        return "; ".join(f"{g['precision']} for {' and '.join(g['backends'])}" for g in value)
    if key == "reduced_kernels":
        return "; ".join(f"{kernel['precision']} for native" for kernel in value)
    if isinstance(value, dict):
        return ", ".join(
            f"{name} {_brief(name, item)}" for name, item in value.items() if item not in (None, [])
        )
    if isinstance(value, list):
        return " ".join(_brief(key, item) for item in value)
    return f"{value:.7g}" if isinstance(value, float) else one_line(str(value))
