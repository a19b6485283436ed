"""`stream`: one flight, from a profile to a written map."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.cubes.geotiff import convert_map
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.runtime.classifier.alarms import GroundWatch
from edgehsi.runtime.classifier.core import Core, start_backend
from edgehsi.runtime.flight.monitor import Monitor, Tally
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.map_writer import MapWriter, line_bytes
from edgehsi.runtime.sinks.paths import MapPaths, claiming, map_paths
from edgehsi.runtime.sinks.raw_recorder import RawRecorder, room_for_the_map
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.link import Telemetry

if TYPE_CHECKING:
    from edgehsi.runtime.view.live import LiveView

log = logging.getLogger(__name__)


def fly(
    profile: FlightProfile,
    *,
    force: bool = False,
    stop: threading.Event | None = None,
    on_status: Callable[[Status], None] = lambda _: None,
) -> dict[str, Any]:
    """Classify a source until it ends or `stop` is set, and give the summary.

    The summary has an "error" if the flight ran and yet made no map.
    """
    bundle_path, source_name, out = required(profile)
    bundle = open_bundle(bundle_path)
    bundle.verify()
    manifest, source = bundle.manifest, open_source(source_name, profile)
    corrector = source.corrector(profile.correction, manifest.input)
    samples, ground = source.layout.samples, GroundWatch(corrector)
    wanted = outputs(out, source, profile)
    view = _open_view(profile, source, manifest)

    with claiming(wanted, profile.numbered, force, inputs(source, profile)) as paths:
        with ExitStack() as stack:
            if telemetry := open_telemetry(profile):
                stack.enter_context(telemetry)
            backend = stack.enter_context(start_backend(bundle, samples, profile.choice()))
            if raw := _open_recording(paths, source, manifest, force):
                stack.enter_context(closing(raw))  # after the map, which must not wait for it
            recorder = MapWriter(
                paths, source, manifest, telemetry.poses if telemetry else None, force
            )
            stack.enter_context(closing(recorder))
            tally = Tally(manifest.classes, samples)
            writers = [recorder.write, tally.add, lambda rows: ground.add(rows, time.monotonic())]
            if view:
                stack.enter_context(view)
                writers.append(view.waterfall.write)

            def report(status: Status) -> None:
                if raw and raw.stopped:
                    status = replace(status, alarmed=True)
                if telemetry:
                    telemetry.status = status
                if view:
                    view.status = status
                on_status(status)

            core = Core(corrector, backend, profile.refusal(), profile.counter_bytes or 8)
            pipeline = Pipeline(source, core, writers, stop or threading.Event())
            with Monitor(
                source, pipeline, recorder, tally, ground, manifest.lookahead_lines, report
            ):
                pipeline.run()
            totals = tally.summary()
            pixels = totals["lines_classified"] * samples
            ground.conclude(pixels, totals["bad_pixels"], totals["unknown_pixels"])

        written = paths.header if totals["lines_in"] else None
        if written and paths.tiff:
            convert_map(written, written := paths.named(paths.tiff), source.metadata.georeference)
    files = {"map": written and str(written), "quicklook": written and str(paths.quicklook)}
    setup = {"backend": backend.name, "precision": backend.precision, "block": backend.block}
    filled = {"filled_bands": sorted(corrector.faulty.named)}
    recorded = raw.summary() if raw else {}
    return files | recorded | setup | filled | _outcome(source, totals, pixels) | totals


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

    view = LiveView(profile.view, source, manifest.classes, profile.correction)
    source.listeners.append(view.waterfall.see)
    return view


def _open_recording(
    paths: MapPaths, source: Source, manifest: Manifest, force: bool
) -> RawRecorder | None:
    if not paths.raw:
        return None
    map_line = line_bytes(manifest, source.layout.samples)
    reserve = room_for_the_map(paths.raw.parent, paths.base.parent, map_line)
    raw = RawRecorder(paths.raw, source, reserve, force)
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


def _outcome(source: Source, totals: dict[str, Any], pixels: int) -> dict[str, Any]:
    lines, expected = totals["lines_in"], source.lines_expected
    outcome: dict[str, Any] = {
        "partial": expected is not None and lines < expected,
        "lines_expected": expected,
        "torn_bytes": source.torn_bytes,
        "unread_bytes": source.unread_bytes,
    }
    if not lines:
        outcome["error"] = (
            f"{source.name}: gave no whole line, so no map was written. Check the camera, and the "
            "header's layout."
        )
    elif not pixels:
        outcome["error"] = (
            f"{source.name}: every line was lost, so the map is blank. Check the cable and the "
            "packet size."
        )
    elif totals["bad_pixels"] == pixels:
        outcome["error"] = (
            f"{source.name}: every pixel was bad, so the map is blank. Check the exposure, "
            "'saturation' and 'no_data'."
        )
    elif outcome["partial"]:
        log.warning("the map is partial: it was stopped after %d of %d lines.", lines, expected)
    return outcome
