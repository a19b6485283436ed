"""`edgehsi info`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report
from edgehsi.files.text import one_line


def command(
    path: Annotated[Path, Argument(metavar="PATH", help="A cube, a run or a bundle.")],
    pixel: Annotated[
        str | None,
        Option(metavar="LINE,SAMPLE", help="Also print this pixel's spectrum. Count from 0."),
    ] = None,
    *,
    cube_flags: options.CubeFlags,
    as_json: options.Json = False,
) -> Report:
    """Describe a cube, a run or a bundle.

    Example:
      edgehsi info flight.hdr --pixel 120,45
    """
    from edgehsi.formats.cubes.cube import ReadOptions
    from edgehsi.formats.describe import describe, description_as_json

    found = description_as_json(describe(path, ReadOptions(**cube_flags.given()), pixel))
    shown = {key: value for key, value in found.items() if value or value == 0}
    return Report(
        found, [f"{key.replace('_', ' '):20}{_brief(key, value)}" for key, value in shown.items()]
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
