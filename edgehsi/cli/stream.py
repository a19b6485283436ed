"""`edgehsi stream`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.flight_console import showing_status, stopping_on_signals
from edgehsi.cli.options import flag, switch
from edgehsi.cli.output import Report, failure, percent, table
from edgehsi.errors import EdgeHSIError

if TYPE_CHECKING:
    from edgehsi.runtime.flight.leg import LegSummary
    from edgehsi.runtime.flight.summary import FlightSummary
    from edgehsi.runtime.sinks.raw_recorder import RecordingSummary

_FINDS_PRINTED = 10  # the file has them all


@dataclasses.dataclass(frozen=True)
class SourceFlags(options.FlagGroup):
    """The flags for where the lines come from."""

    heading = "Source"

    header: options.Header = None
    rate: Annotated[
        float | None, flag("HZ", "Set a camera to this line rate, or replay a recording at it.")
    ] = None
    follow: Annotated[bool, switch("--follow", "Read a file while a recorder writes it.")] = False
    counter_bytes: Annotated[
        int | None, flag("2|4|8", "Over TCP, the size of the counter before each line.")
    ] = None
    queue_lines: Annotated[
        int | None, flag("N", "Drop the waiting lines when this many wait. Default: 64 MiB.")
    ] = None
    gather_ms: Annotated[
        float | None,
        flag("MS", "How long lines may wait to share a step, saving CPU. Default: 20."),
    ] = None
    give_up_seconds: Annotated[
        float | None, flag("SECONDS", "How long to wait for a source that is lost. Default: 10.")
    ] = None


@dataclasses.dataclass(frozen=True)
class OutputFlags(options.FlagGroup):
    """The flags for what is written and shown."""

    heading = "Outputs"

    out: Annotated[Path | None, flag("MAP.hdr", "The map. MAP.tif also writes a GeoTIFF.")] = None
    record: Annotated[Path | None, flag("RAW.hdr", "Keep a live source's raw lines too.")] = None
    numbered: Annotated[bool, switch("--numbered", "Write MAP_001, then MAP_002, and so on.")] = (
        False
    )
    view: Annotated[
        str | None, flag("[ADDRESS:]PORT", "Serve a live page, by default on loopback.")
    ] = None


@dataclasses.dataclass(frozen=True)
class ClassifierFlags(options.FlagGroup):
    """The flags for how the model is run."""

    heading = "Classifier"

    backend: options.Backend = None
    precision: options.Precision = None
    block: Annotated[int | None, flag("LINES", "The most lines in one step of the model.")] = None
    min_confidence: Annotated[float | None, flag("0..1", "Leave pixels below it unclassified.")] = (
        None
    )
    max_novelty: Annotated[
        float | None, flag("N", "Refuse pixels above it as unknown. Default: 1; inf keeps all.")
    ] = None


@dataclasses.dataclass(frozen=True)
class AutopilotFlags(options.FlagGroup):
    """The flags for the MAVLink link."""

    heading = "Autopilot"

    mavlink: Annotated[
        str | None,
        flag("ADDRESS", "Report to it, and log its poses: udpout:HOST:PORT or a device."),
    ] = None
    mavlink_system: Annotated[int | None, flag("ID", "The aircraft's system id. Default: 1.")] = (
        None
    )
    mavlink_pose_rate: Annotated[float | None, flag("HZ", "Ask for poses at this rate.")] = None
    mount: Annotated[
        str | None,
        flag("fixed|nadir|gimbal", "How the camera is held: nadir is stabilised to look down."),
    ] = None
    capture: Annotated[
        str | None,
        flag("always|armed|command", "When to keep lines. With the last two, each leg is a map."),
    ] = None
    mavlink_camera: Annotated[
        int | None, flag("ID", "Our component as a MAVLink camera. Default: 100.")
    ] = None


@dataclasses.dataclass(frozen=True)
class FindFlags(options.FlagGroup):
    """The flags for reporting objects in flight."""

    heading = "Finds"

    watch: Annotated[
        list[str] | None, flag("CLASS,...", "Report objects of these classes, or of unknown.")
    ] = None
    find_pixels: Annotated[int | None, flag("N", "The smallest find. Default: 4; detectors 1.")] = (
        None
    )
    find_confidence: Annotated[
        float | None, flag("0..1", "A find's least mean confidence. Default: 0.5.")
    ] = None
    find_radius: Annotated[
        float | None,
        flag("METRES", "This near an earlier pass's find, it is the same. Default: 2."),
    ] = None
    fov: Annotated[
        float | None, flag("DEGREES", "The camera's field of view, to place finds and the map.")
    ] = None

    def given(self) -> dict[str, Any]:
        return super().given() | {"watch": tuple(self.watch or ()) or None}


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
    *,
    config: options.Flight = None,
    outputs: OutputFlags,
    source_flags: SourceFlags,
    classifier: ClassifierFlags,
    autopilot: AutopilotFlags,
    finds: FindFlags,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Classify scan lines as they come, and write the map as it grows.

    Examples:
      edgehsi stream bundle flight.hdr --dark dark.hdr --out map.hdr
      edgehsi stream --config flight.yaml --view 8000 --watch weed,unknown
    """
    from edgehsi.runtime.flight.flight import Flight
    from edgehsi.runtime.profile import read_profile

    groups = outputs, source_flags, classifier, autopilot, finds, correction, cube_flags
    profile = options.with_flags(read_profile(config), *groups, bundle=bundle)
    if sources:
        profile = dataclasses.replace(
            profile, source=sources[0], continued_in=tuple(map(Path, sources[1:]))
        )
    with stopping_on_signals() as stop, showing_status() as show:
        result = Flight(config=profile, force=force).run(stop, show, check=False)
    if result.error:
        return dataclasses.replace(failure(EdgeHSIError(result.error)), data=result)
    totals = result.totals
    cover = ((c.id, c.name, f"{c.pixels:,}", percent(c.share)) for c in totals.cover)
    what = f"a PARTIAL map, {result.map}" if result.partial else result.map
    text = [
        f"\n{totals.lines_in:,} lines in: {totals.lines_classified:,} classified, "
        f"{totals.lines_dropped:,} dropped, at {totals.lines_per_second:,.1f} lines/s. "
        f"{totals.bad_pixels:,} bad pixels, {totals.unknown_pixels:,} unknown.",
    ]
    found = _finds_text(result)
    if result.legs:
        return Report(result, [*_legs_text(result.legs), *text, *found])
    text.append(f"Wrote {what}. See {result.quicklook}")
    if result.recorded:
        text.append(_recording_text(result.recorded))
    return Report(result, [table(("Id", "Class", "Pixels", "Cover"), cover, 2), *text, *found])


def _finds_text(result: "FlightSummary") -> list[Any]:
    from edgehsi.formats.outputs.finds_file import best_first

    if not (watched := result.watched):
        return []
    best = best_first(watched.finds)[:_FINDS_PRINTED]
    rows = (
        (
            f.number,
            f.class_name,
            f.coordinates or "-",
            f.lines[0],
            f"{f.pixels:,}",
            percent(f.confidence),
        )
        for f in best
    )
    where = "each leg's _finds.geojson" if result.legs else result.finds_file or "no file"
    text = f"\nFinds: {len(watched.finds):,}, in {where}."
    if watched.finds_left_out:
        text += f" {watched.finds_left_out:,} slighter ones were left out."
    if watched.lines_not_watched:
        text += f" {watched.lines_not_watched:,} lines were NOT watched."
    if watched.finds_error:
        text += f" But {watched.finds_error}"
    heading = ("Find", "Class", "Place", "Line", "Pixels", "Confidence")
    return [text, table(heading, rows, 3)] if best else [text]


def _legs_text(legs: "list[LegSummary]") -> list[str]:
    text = []
    for leg in legs:
        lines = leg.totals.lines_in
        dropped = leg.totals.lines_dropped
        text.append(f"Wrote {leg.written.map}: {lines:,} lines, {dropped:,} dropped.")
        if leg.written.recorded:
            text.append(f"  {_recording_text(leg.written.recorded)}")
    return text


def _recording_text(raw: "RecordingSummary") -> str:
    kept = f"{raw.lines_recorded:,} lines in {raw.recording}" if raw.recording else "nothing"
    stop_cause = raw.recording_stopped
    ending = f". The recording STOPPED early: {stop_cause}." if stop_cause else ""
    return f"Recorded {kept}{ending}"
