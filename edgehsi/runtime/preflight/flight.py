"""`doctor --config`: the checks of one flight. Each runs if those that it needs have passed."""

import os
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace

from edgehsi.errors import EdgeHSIError
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.choice import open_backend
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.finds.watch import read_watch
from edgehsi.runtime.flight.stream import inputs, outputs, required
from edgehsi.runtime.preflight.checks import Check, Checks, check_room, examine
from edgehsi.runtime.preflight.inputs import (
    SOCKET_LIMIT,
    check_lines,
    check_pose,
    check_references,
    check_socket_buffer,
)
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import USUAL_RATE, DiskUse, map_line_bytes, nearest_existing
from edgehsi.runtime.sinks.paths import check_free, map_paths
from edgehsi.runtime.sources.genicam import CameraSource
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.telemetry.link import open_telemetry
from edgehsi.runtime.view.server import Server, parse_view

_TRIAL_BYTES = 2**22  # a couple of seconds of map
_RECORDING_TRIAL_BYTES = 2**25  # enough to get past a card's fast cache
_SLOW_SYNC_SECONDS = 0.5  # the time between two syncs in flight
_FLIGHT_MINUTES = 20  # one battery


def examine_flight(profile: FlightProfile) -> list[Check]:
    """Check the machine and the bundle, and then every part of the flight that can be reached."""
    bundle_path, source_name, out = required(profile)
    checks, bundle = Checks(examine(bundle_path, out.parent)), open_bundle(bundle_path)
    source = corrector = core = None
    rate, spec = profile.rate, bundle.manifest.input
    with ExitStack() as stack:
        with checks.of("header") as details:
            opened = open_source(source_name, profile)
            layout, metadata = opened.layout, opened.metadata
            bare = Correction(bad_bands=profile.correction.bad_bands)
            Corrector(opened.name, layout, replace(metadata, references={}), bare, spec)
            details.append(f"{layout.samples} samples of {layout.bands} bands suit the model.")
            source = opened
        if source:
            with checks.of("references") as details:
                corrector = source.corrector(profile.correction, spec)
                details.append(check_references(profile, corrector))
            with checks.of("back end") as details:
                backend, why = open_backend(bundle, layout.samples, profile.choice())
                stack.enter_context(backend)
                details.append(f"{backend.name} in {backend.precision}: {why}.")
                core = corrector and Core(corrector, backend, profile.refusal())
        if isinstance(source, CameraSource) and source.address.on_network and SOCKET_LIMIT.exists():
            with checks.of("socket buffer") as details:
                details.append(check_socket_buffer(checks))
        if source and core:
            rate = check_lines(checks, source, core, profile) or rate
    map_line = map_line_bytes(bundle.manifest, layout.samples) if source else 0
    map_disk, paths = DiskUse(out.parent, map_line), None
    if source:  # now that the map's own width and rate are known
        room = check_room(map_disk, rate or USUAL_RATE)
        checks.found = [room if check.name == room.name else check for check in checks.found]
    with checks.of("output") as details:
        paths = outputs(out, source, profile) if source else map_paths(out, profile.record)
        if not profile.numbered and profile.capture == "always":
            check_free(paths, inputs(source, profile) if corrector and source else [])
        details.append(_disk_speed(checks, map_disk, rate, "The map", _TRIAL_BYTES))
    if source and paths and paths.raw:
        with checks.of("recording") as details:
            disk = map_disk.recording_beside(paths.raw.parent, layout.line_bytes)
            details.append(_disk_speed(checks, disk, rate, "The recording", _RECORDING_TRIAL_BYTES))
            minutes = disk.minutes_left(rate or USUAL_RATE)
            details.append(f"It has room for {minutes:,.0f} minutes.")
            if minutes < _FLIGHT_MINUTES:
                checks.warn("That is less than a flight: free some space.")
    if profile.watch and source:
        with checks.of("watch") as details:
            details.append(str(read_watch(profile, bundle.manifest, layout.samples)))
    if profile.view:
        with checks.of("view") as details:
            details.append(check_view(profile.view))
    if profile.mavlink or profile.capture != "always":
        with checks.of("pose") as details:
            if telemetry := open_telemetry(profile):
                details.append(check_pose(checks, telemetry))
    return checks.found


def check_view(where: str) -> str:
    host, port = address = parse_view(where)
    try:
        Server(address, bytes).server_close()
    except OSError as error:
        raise EdgeHSIError(
            f"{host}:{port} cannot be listened on ({error.strerror}). Choose another 'view'."
        ) from None
    return f"It will be at http://{host}:{port}/"


def _disk_speed(checks: Checks, disk: DiskUse, rate: float | None, what: str, trial: int) -> str:
    folder, needed = nearest_existing(disk.folder), disk.line_bytes * (rate or USUAL_RATE)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        seconds = []
        for size in (1, trial):
            data, began = os.urandom(size), time.perf_counter()
            file.write(data)
            os.fsync(file.fileno())
            seconds.append(time.perf_counter() - began)
    speed = trial / seconds[1]
    found = f"{folder} takes {speed / 1e6:,.1f} MB/s, and {1000 * seconds[0]:,.0f} ms for a sync."
    if speed < needed:
        raise EdgeHSIError(f"{found} {what} needs {needed / 1e6:.1f} MB/s: use a faster disk.")
    if seconds[0] > _SLOW_SYNC_SECONDS:
        checks.warn("A power cut would lose some seconds: use a faster disk.")
    return found
