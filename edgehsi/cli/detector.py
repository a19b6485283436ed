"""`edgehsi detector`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report

_UNITS = {"reflectance": "reflectance", "percent": "percent", "camera": "the camera's own values"}
_NEEDS_WHITE = (
    "The targets are reflectance, so the flight needs a white reference: stream with --dark and "
    "--white. If its lines are reflectance already, put 'reflectance scale factor' in their header."
)


@dataclass(frozen=True)
class SearchFlags(options.FlagGroup):
    """The flags of `detector` that say what to seek."""

    heading = "What to seek"

    size: Annotated[int | None, flag("PIXELS", "The widest anomaly. Default: 60.")] = None
    target: Annotated[
        list[Path] | None,
        flag(
            "SPECTRA",
            "A CSV, .spec or ENVI library, or FILE:NAME for one of its spectra; repeatable.",
        ),
    ] = None
    target_units: Annotated[
        str | None,
        flag("UNITS", "reflectance (0 to 1), percent or camera. Default: by the values' size."),
    ] = None


def command(
    camera: Annotated[
        Path, Argument(metavar="CUBE_OR_HEADER", help="A cube or ENVI header of the camera.")
    ],
    out: Annotated[Path, flag("BUNDLE", "The folder to write, which stream then runs.")],
    *,
    search: SearchFlags,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Write a bundle that finds anomalies and known spectra, with no labels or training.

    Examples:
      edgehsi detector camera.hdr --out finder
      edgehsi detector camera.hdr --target tarps.csv --out finder
      edgehsi detector camera.hdr --target 'library.sli:blue tarp' --out finder
    """
    from edgehsi.detection.bundling import DetectorRequest, write_detector

    request = DetectorRequest(camera, tuple(search.target or ()))
    flags = {"size": search.size, "target_units": search.target_units}
    result = write_detector(
        options.with_flags(request, correction, cube_flags, **flags), out, force
    )
    text = [
        f"It finds anomalies up to about {result.size} pixels across"
        f"{', and targets of any size' if result.target_units else ''}, with "
        f"{result.lookahead_lines} lines of look-ahead."
    ]
    text += [f"Target: {name}, read as {_UNITS[of]}." for name, of in result.target_units.items()]
    if result.needs_white:
        text.append(_NEEDS_WHITE)
    return Report(result, [*text, f"Wrote {out}"])
