"""`stream`: one flight, from a profile to a written map."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.cubes.geotiff import convert_map
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.results import MERGED, OMITTED_IF_NONE
from edgehsi.runtime.classifier.alarms import BlankMapAlarms
from edgehsi.runtime.classifier.core import Core, start_backend
from edgehsi.runtime.flight.monitor import Monitor, Tally, Totals
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import DiskUse, OutputEvent, map_line_bytes
from edgehsi.runtime.sinks.map_writer import MapWriter
from edgehsi.runtime.sinks.paths import MapPaths, claiming, map_paths
from edgehsi.runtime.sinks.raw_recorder import RawRecorder, RecordingSummary
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.link import Telemetry

if TYPE_CHECKING:
    from edgehsi.runtime.view.live import LiveView


@dataclass(frozen=True)
class FlightSummary:
    """What a flight came to. It has an `error` if the flight ran and yet made no map."""

    map: Path | None
    quicklook: Path | None
    recorded: RecordingSummary | None = field(metadata=MERGED)
    backend: str
    precision: str
    block: int
    filled_bands: list[int]
    partial: bool
    lines_expected: int | None
    torn_bytes: int
    unread_bytes: int
    error: str | None = field(metadata=OMITTED_IF_NONE)
    totals: Totals = field(metadata=MERGED)


def fly(
    profile: FlightProfile,
    *,
    force: bool = False,
    stop: threading.Event | None = None,
    on_status: Callable[[Status], None] = lambda _: None,
) -> FlightSummary:
    """Classify a source until it ends or `stop` is set."""
    bundle_path, source_name, out = required(profile)
    bundle = open_bundle(bundle_path)
    bundle.verify()
    manifest, source = bundle.manifest, open_source(source_name, profile)
    corrector = source.corrector(profile.correction, manifest.input)
    corrector.diagnosis.check_references(source.layout.dtype)
    samples, alarms = source.layout.samples, BlankMapAlarms(corrector)
    wanted = outputs(out, source, profile)
    view = _open_view(profile, source, manifest)
    with claiming(wanted, profile.numbered, force, inputs(source, profile)) as paths:
        with ExitStack() as stack:
            if telemetry := open_telemetry(profile):
                stack.enter_context(telemetry)
            backend = stack.enter_context(start_backend(bundle, samples, profile.choice()))
            disk = DiskUse(paths.base.parent, map_line_bytes(manifest, samples))
            if raw := _open_recording(paths, source, disk, force):
                stack.enter_context(closing(raw))  # after the map, which must not wait for it
            poses = telemetry.poses if telemetry else None
            writer = stack.enter_context(closing(MapWriter(paths, source, manifest, poses, force)))
            tally = Tally(manifest.classes, samples)
            writers = [writer.write, tally.add, lambda rows: alarms.add(rows, time.monotonic())]
            if view:
                stack.enter_context(view)
                writers.append(view.waterfall.write)

            def report(status: Status) -> None:
                if telemetry:
                    telemetry.status = status
                if view:
                    view.status = status
                on_status(status)

            core = Core(corrector, backend, profile.refusal(), profile.counter_bytes or 8)
            pipeline = Pipeline(
                source,
                core,
                writers,
                stop or threading.Event(),
                lambda: bool(raw and not raw.stopped),
            )
            with Monitor(
                source, pipeline, writer, disk, raw, tally, alarms, manifest.lookahead_lines, report
            ):
                pipeline.run()
            totals = tally.totals()
            alarms.conclude(
                totals.lines_classified * samples, totals.bad_pixels, totals.unknown_pixels
            )
        written = paths.header if totals.lines_in and paths.header.exists() else None
        if written and paths.tiff and not pipeline.failure:
            convert_map(written, written := paths.named(paths.tiff), source.metadata.georeference)
    partial = totals.lines_in < (source.lines_expected or 0)
    error = _why_no_map(source, totals)
    error = error and f"{source.name}: {error}"
    if pipeline.failure:
        partial, error = True, f"{pipeline.failure} To have the whole map, stream {paths.raw}"
    if partial and not error:
        lines = f"{totals.lines_in} of {source.lines_expected} lines"
        OutputEvent.MAP_PARTIAL.report(f"the map is partial: it was stopped after {lines}.")
    return FlightSummary(
        map=written,
        quicklook=written and paths.quicklook,
        recorded=raw.summary() if raw else None,
        backend=backend.name,
        precision=backend.precision,
        block=backend.block,
        filled_bands=sorted(corrector.faulty_bands.named),
        partial=partial,
        lines_expected=source.lines_expected,
        torn_bytes=source.torn_bytes,
        unread_bytes=source.unread_bytes,
        error=error,
        totals=totals,
    )


def required(profile: FlightProfile) -> tuple[Path, str, Path]:
    """The bundle, the source and the map, without which there is no flight."""
    if not (profile.bundle and profile.source and profile.out):
        raise InputError(
            "give BUNDLE, SOURCE and --out, or 'bundle', 'source' and 'out' in --config."
        )
    return profile.bundle, profile.source, profile.out


def open_telemetry(profile: FlightProfile) -> Telemetry | None:
    if not profile.mavlink:
        return None
    return Telemetry(profile.mavlink, profile.mavlink_system, profile.mavlink_pose_rate)


def _open_view(profile: FlightProfile, source: Source, manifest: Manifest) -> "LiveView | None":
    if not profile.view:
        return None
    from edgehsi.runtime.view.live import LiveView

    view = LiveView(profile.view, source, manifest.classes)
    source.listeners.append(view.waterfall.see)
    return view


def _open_recording(
    paths: MapPaths, source: Source, map_disk: DiskUse, force: bool
) -> RawRecorder | None:
    if not paths.raw:
        return None
    disk = map_disk.recording_beside(paths.raw.parent, source.layout.line_bytes)
    raw = RawRecorder(paths.raw, source, disk, force)
    source.listeners.append(raw.put)
    return raw


def outputs(out: Path, source: Source, profile: FlightProfile) -> MapPaths:
    """The files that a flight asks to write."""
    if profile.record and source.lines_expected is not None and not profile.rate:
        raise InputError(
            f"{source.name}: is a recording already. Leave out 'record', or rehearse with --rate."
        )
    return map_paths(out, profile.record)


def inputs(source: Source, profile: FlightProfile) -> list[Path]:
    """Every file that a flight reads."""
    references = (open_cube(path).files for path in profile.correction.references())
    return [*source.files, *(file for files in references for file in files)]


def _why_no_map(source: Source, totals: Totals) -> str | None:
    if not totals.lines_in:
        return (
            "gave no whole line, so no map was written. Check the camera, and the header's layout."
        )
    if not totals.lines_classified:
        return "every line was lost, so the map is blank. Check the cable and the packet size."
    if totals.bad_pixels == totals.lines_classified * source.layout.samples:
        return "every pixel was bad. Check the exposure, 'saturation' and 'no_data'."
    return None
