"""`edgehsi reference`."""

import dataclasses
import logging
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.flight_console import stopping_on_signals
from edgehsi.cli.output import Report

log = logging.getLogger(__name__)


def command(
    out: Annotated[Path, Option(metavar="DARK.hdr", help="The reference to write.")],
    source: Annotated[
        str | None, Argument(metavar="SOURCE", help="A camera or a cube. Default: the profile's.")
    ] = None,
    config: options.Flight = None,
    header: options.Header = None,
    kind: Annotated[
        str | None, Option(metavar="dark|white", help="Which it is. Default: as --out is named.")
    ] = None,
    lines: Annotated[int, options.flag("N", "How many lines to average.")] = 100,
    exposure_ms: Annotated[
        float | None, options.flag("MS", "Set the camera to this exposure.")
    ] = None,
    saturation: options.Saturation = None,
    wavelengths: options.Wavelengths = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Average some lines into a dark or white reference, and check it.

    Example:
      edgehsi reference --config flight.yaml --out dark.hdr
    """
    from edgehsi.files.records import override
    from edgehsi.runtime.flight.reference import take_reference, warn_if_unused
    from edgehsi.runtime.genicam.device import SCHEME
    from edgehsi.runtime.profile import read_profile

    groups = (
        options.CorrectionFlags(saturation=saturation),
        options.CubeFlags(wavelengths=wavelengths),
    )
    profile = options.with_flags(read_profile(config), *groups, source=source, header=header)
    if (profile.source or "").lower().startswith(SCHEME):
        camera = override(profile.camera, exposure_ms=exposure_ms)
        profile = dataclasses.replace(profile, camera=camera)
    elif exposure_ms is not None:
        log.warning(
            "--exposure-ms was ignored: only a genicam:// camera can be set from here. Set it in "
            "the camera's own program, and give 'exposure_ratio' if the flight's differs."
        )
    with stopping_on_signals() as stop:  # so that a shutter is always opened again
        result = take_reference(profile, out, kind, lines, force, stop)
    if config:
        warn_if_unused(result, profile.correction, config)
    if not result.ok:
        verdict = "Take it again, with --force."
    elif not result.saturation:
        verdict = "Set 'saturation' to have its level judged."
    elif result.saturation_assumed:
        verdict = "It is good, if the camera is full at that count. If not, set 'saturation'."
    else:
        verdict = "It is good."
    of_full = f" of {result.saturation:,g}" if result.saturation else ""
    text = (
        f"Wrote {result.reference}, a {result.kind} of {result.lines} lines. Its "
        f"brightest cells read {result.level:,.5g}{of_full}. {verdict}"
    )
    return Report(result, [text])
