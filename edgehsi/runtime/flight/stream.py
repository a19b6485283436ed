"""`stream`: one flight, from a profile to its written maps."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.runtime.classifier.alarms import BlankMapAlarms
from edgehsi.runtime.classifier.core import Core, start_backend
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.finds.watch import read_watch
from edgehsi.runtime.flight.leg import Leg
from edgehsi.runtime.flight.legs import Legs
from edgehsi.runtime.flight.monitor import Monitor, Tally
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.flight.summary import FlightSummary, summarise
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import DiskUse, map_line_bytes
from edgehsi.runtime.sinks.paths import MapPaths, claiming, free_numbers, map_paths
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.link import Telemetry, open_telemetry

if TYPE_CHECKING:
    from edgehsi.runtime.view.live import LiveView

log = logging.getLogger(__name__)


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
    # Legs take numbers as they come. Their flight claims the bare name, and never writes it.
    numbered, may_exist = (
        (profile.numbered, force) if profile.capture == "always" else (False, True)
    )
    with claiming(wanted, numbered, may_exist, inputs(source, profile)) as paths:
        with ExitStack() as stack:
            if telemetry := open_telemetry(profile):
                stack.enter_context(telemetry)
            finder = stack.enter_context(_finding(profile, source, manifest, telemetry, view))
            backend = stack.enter_context(start_backend(bundle, samples, profile.choice()))
            disk = DiskUse(paths.base.parent, map_line_bytes(manifest, samples))
            files = stack.enter_context(
                _writing(paths, source, manifest, disk, telemetry, finder, force)
            )
            tally = Tally(manifest.classes, samples)
            writers = [files.write, tally.add, lambda rows: alarms.add(rows, time.monotonic())]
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
                source, core, writers, stop or threading.Event(), files.is_recording
            )
            lookahead = manifest.lookahead_lines
            with Monitor(source, pipeline, files, disk, tally, alarms, lookahead, report):
                pipeline.run()
            totals = tally.totals()
            alarms.conclude(
                totals.lines_classified * samples, totals.bad_pixels, totals.unknown_pixels
            )
        watched = finder.summary() if finder else None
        return summarise(files, source, corrector, backend, totals, pipeline.failure, watched)


def required(profile: FlightProfile) -> tuple[Path, str, Path]:
    """The bundle, the source and the map, without which there is no flight."""
    if not (profile.bundle and profile.source and profile.out):
        raise InputError(
            "give BUNDLE, SOURCE and --out, or 'bundle', 'source' and 'out' in --config."
        )
    return profile.bundle, profile.source, profile.out


@contextmanager
def _finding(
    profile: FlightProfile,
    source: Source,
    manifest: Manifest,
    telemetry: Telemetry | None,
    view: "LiveView | None",
) -> Iterator[Finder | None]:
    """The sink that makes the finds of every leg, if the flight watches for any."""
    if not (watch := read_watch(profile, manifest, source.layout.samples)):
        yield None
        return
    log.info("%s", watch)
    thumbnail = view.waterfall.thumbnail if view else None
    with Finder(
        watch, profile, source.layout.samples, _is_live(source, profile), telemetry, thumbnail
    ) as finder:
        if view:
            view.finder = finder
        yield finder


@contextmanager
def _writing(
    paths: MapPaths,
    source: Source,
    manifest: Manifest,
    disk: DiskUse,
    telemetry: Telemetry | None,
    finder: Finder | None,
    force: bool,
) -> Iterator[Leg | Legs]:
    """The flight's map and recording, or those of each of its legs."""
    poses, schedule = (telemetry.poses, telemetry.schedule) if telemetry else (None, None)
    raw_disk = (
        disk.recording_beside(paths.raw.parent, source.layout.line_bytes) if paths.raw else None
    )

    def open_leg(paths: MapPaths, first_line: int = 0) -> Leg:
        replace = force and not schedule
        return Leg(paths, source, manifest, poses, raw_disk, replace, finder, first_line)

    files: Leg | Legs
    if schedule:
        new_tally = partial(Tally, manifest.classes, source.layout.samples)
        files = Legs(schedule, free_numbers(paths), open_leg, new_tally)
        source.listeners.append(files.put)
    elif (files := open_leg(paths)).recorder:
        source.listeners.append(files.recorder.put)
    with closing(files):
        yield files


def _open_view(profile: FlightProfile, source: Source, manifest: Manifest) -> "LiveView | None":
    if not profile.view:
        return None
    from edgehsi.runtime.view.live import LiveView

    view = LiveView(profile.view, source, manifest.classes)
    source.listeners.append(view.waterfall.see)
    return view


def _is_live(source: Source, profile: FlightProfile) -> bool:
    """Whether lines come at their own pace, and not as fast as a recording can be read."""
    return source.lines_expected is None or bool(profile.rate)


def outputs(out: Path, source: Source, profile: FlightProfile) -> MapPaths:
    """The files that a flight asks to write."""
    if profile.record and not _is_live(source, profile):
        raise InputError(
            f"{source.name}: is a recording already. Leave out 'record', or rehearse with --rate."
        )
    if profile.capture != "always" and not _is_live(source, profile):
        raise InputError(
            f"{source.name}: is a recording already. Add --capture always, or rehearse with --rate."
        )
    return map_paths(out, profile.record)


def inputs(source: Source, profile: FlightProfile) -> list[Path]:
    """Every file that a flight reads."""
    references = (open_cube(path).files for path in profile.correction.references())
    angles = [profile.view_angles] if profile.view_angles else []
    return [*source.files, *angles, *(file for files in references for file in files)]
