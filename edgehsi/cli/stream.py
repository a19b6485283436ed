"""`edgehsi stream`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, failure, percent, table
from edgehsi.errors import EdgeHSIError


def command(
    bundle: Annotated[
        Path | None, Argument(metavar="BUNDLE", help="The folder that export wrote.")
    ] = None,
    sources: Annotated[
        list[str] | None,
        Argument(
            metavar="SOURCE...",
            help="A cube, its files or folder, a FIFO, -, tcp://HOST:PORT or genicam://ADDRESS.",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="MAP.hdr", help="MAP.tif also writes a GeoTIFF.")
    ] = None,
    record: Annotated[
        Path | None, Option(metavar="RAW.hdr", help="Keep a live source's raw lines too.")
    ] = None,
    view: Annotated[
        str | None, Option(metavar="[ADDRESS:]PORT", help="Serve a live page. Default: loopback.")
    ] = None,
    block: Annotated[int | None, Option(help="The most lines in a step.")] = None,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="A camera's rate, or a replay's.")
    ] = None,
    backend: options.Backend = None,
    precision: options.Precision = None,
    header: options.Header = None,
    follow: Annotated[bool, Option("--follow", help="The file is still being written.")] = False,
    give_up_seconds: Annotated[
        float | None, Option(help="The wait for a lost camera, server or file. Default: 10.")
    ] = None,
    min_confidence: Annotated[
        float | None, Option(help="Leave pixels below it unclassified.")
    ] = None,
    max_novelty: Annotated[
        float | None, Option(help="Leave pixels above it unclassified. Default: 1; inf keeps all.")
    ] = None,
    counter_bytes: Annotated[
        int | None, Option(help="Over TCP, the size of the counter before each line: 2, 4 or 8.")
    ] = None,
    mavlink: Annotated[
        str | None, Option(metavar="ADDRESS", help="As in udpout:HOST:PORT.")
    ] = None,
    mavlink_system: Annotated[int | None, Option(help="The aircraft's id. Default: 1.")] = None,
    mavlink_pose_rate: Annotated[
        float | None, Option(metavar="HZ", help="Ask the autopilot for its pose at this rate.")
    ] = None,
    numbered: Annotated[
        bool, Option("--numbered", help="Write MAP_001, MAP_002, and so on.")
    ] = False,
    config: options.Flight = None,
    dark: options.Dark = None,
    white: options.White = None,
    panel_reflectance: options.Panel = None,
    exposure_ratio: options.Exposure = None,
    saturation: options.Saturation = None,
    bad_bands: options.BadBands = None,
    no_data: options.NoData = None,
    bands_first: options.BandsFirst = False,
    whole_lines: options.WholeLines = False,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Classify scan lines as they come, and write the map as it grows."""
    from edgehsi.cli.status import showing_status, stopping_on_signals
    from edgehsi.runtime.flight import fly
    from edgehsi.runtime.profile import read_profile

    names = (
        *("bundle", "out", "numbered", "record", "view", "block", "backend", "precision"),
        *("header", "rate", "follow", "give_up_seconds", "counter_bytes"),
        *("min_confidence", "max_novelty", "mavlink", "mavlink_system", "mavlink_pose_rate"),
    )
    profile = options.with_flags(read_profile(config), locals(), *names)
    if sources:
        profile = dataclasses.replace(
            profile, source=sources[0], continued_in=tuple(map(Path, sources[1:]))
        )
    with stopping_on_signals() as stop, showing_status() as show:
        result = fly(profile, force=force, stop=stop, on_status=show)
    if "error" in result:
        return dataclasses.replace(failure(EdgeHSIError(result["error"])), data=result)
    cover = ((c["id"], c["name"], f"{c['pixels']:,}", percent(c["share"])) for c in result["cover"])
    totals = (
        f"\n{result['lines_in']:,} lines in: {result['lines_classified']:,} classified, "
        f"{result['lines_dropped']:,} dropped, at {result['lines_per_second']:,.1f} lines/s. "
        f"{result['bad_pixels']:,} bad pixels, {result['unknown_pixels']:,} unknown."
    )
    what = "a PARTIAL map, " * result["partial"]
    written = [f"Wrote {what}{result['map']}. See {result['quicklook']}"]
    if profile.record:
        written.append(_about_the_recording(result))
    return Report(result, [table(("Id", "Class", "Pixels", "Cover"), cover, 2), totals, *written])


def _about_the_recording(result: dict[str, Any]) -> str:
    path, lines, cause = result["recording"], result["lines_recorded"], result["recording_stopped"]
    kept = f"Recorded {lines:,} lines in {path}" if path else "Recorded nothing"
    return f"{kept}. The recording STOPPED early: {cause}." if cause else kept
