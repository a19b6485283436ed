"""`doctor --config`: the checks of one flight. Each runs if those that it needs have passed."""

import os
import tempfile
import time
from dataclasses import replace

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.flight.flight import Flight, assembled
from edgehsi.runtime.flight.parts import INCOMPLETE, Parts
from edgehsi.runtime.preflight.checks import Check, Checks, check_room, examine
from edgehsi.runtime.preflight.inputs import (
    SOCKET_LIMIT,
    check_lines,
    check_pose,
    check_socket_buffer,
)
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import USUAL_RATE, DiskUse, nearest_existing
from edgehsi.runtime.sinks.paths import check_free
from edgehsi.runtime.sources.genicam import CameraSource
from edgehsi.runtime.view.server import Server, parse_view

_TRIAL_BYTES = 2**22  # a couple of seconds of map
_RECORDING_TRIAL_BYTES = 2**25  # enough to get past a card's fast cache
_SLOW_SYNC_SECONDS = 0.5  # the time between two syncs in flight
_FLIGHT_MINUTES = 20  # one battery


def examine_flight(profile: FlightProfile) -> list[Check]:
    """Check the machine and the bundle, and then every part of the flight that can be reached."""
    if not (profile.bundle and profile.source and profile.out):
        raise InputError(INCOMPLETE)
    of_the_machine = examine(profile.bundle, profile.out.parent)
    with assembled(Flight(config=profile)) as parts:
        checks = Checks(of_the_machine)
        rate = _check_input(checks, parts)
        _check_files(checks, parts, rate)
        if profile.watch and checks.passed("header"):
            with checks.of("watch") as details:
                details.append(str(parts.watch))
        if profile.view:
            with checks.of("view") as details:
                details.append(check_view(profile.view))
        if profile.mavlink or profile.capture != "always":
            with checks.of("pose") as details:
                if parts.telemetry:
                    details.append(check_pose(checks, parts.telemetry))
    return checks.found


def _check_input(checks: Checks, parts: Parts) -> float | None:
    """From the header to a few seconds of rows. Gives the camera's rate, if it is known."""
    profile = parts.profile
    with checks.of("header") as details:
        source = parts.source
        layout = source.layout
        unreferenced = replace(source.metadata, references={})
        bare = Correction(bad_bands=profile.correction.bad_bands)
        Corrector(source.name, layout, unreferenced, bare, parts.manifest.input)
        details.append(f"{layout.samples} samples of {layout.bands} bands suit the model.")
    if not checks.passed("header"):
        return profile.rate
    with checks.of("references") as details:
        names = ", ".join(path.name for path in profile.correction.references())
        if parts.corrector:
            details.append(f"{names} are of the lines' size." if names else "There are none.")
    with checks.of("back end") as details:
        backend = parts.core.backend if checks.passed("references") else parts.backend
        details.append(f"{backend.name} in {backend.precision}: {parts.backend_reason}.")
    if isinstance(source, CameraSource) and source.address.on_network and SOCKET_LIMIT.exists():
        with checks.of("socket buffer") as details:
            details.append(check_socket_buffer(checks))
    if not checks.passed("references", "back end"):
        return profile.rate
    return check_lines(checks, source, parts.core, profile) or profile.rate


def _check_files(checks: Checks, parts: Parts, rate: float | None) -> None:
    has_source = checks.passed("header")
    with checks.of("output") as details:
        disk = DiskUse(parts.paths.base.parent, 0)
        if has_source:  # now the map's own width and rate are known
            disk = parts.map_disk
            checks.replace(check_room(disk, rate or USUAL_RATE))
            parts.check_outputs()
        if not parts.is_numbered:
            check_free(parts.paths, parts.inputs() if checks.passed("references") else [])
        details.append(_disk_speed(checks, disk, rate, "The map", _TRIAL_BYTES))
    if has_source and parts.profile.record and parts.is_live:
        with checks.of("recording") as details:
            if parts.raw_disk:
                details.append(_check_recording(checks, parts.raw_disk, rate))


def _check_recording(checks: Checks, disk: DiskUse, rate: float | None) -> str:
    speed = _disk_speed(checks, disk, rate, "The recording", _RECORDING_TRIAL_BYTES)
    minutes = disk.minutes_left(rate or USUAL_RATE)
    if minutes < _FLIGHT_MINUTES:
        checks.warn("That is less than a flight: free some space.")
    return f"{speed} It has room for {minutes:,.0f} minutes."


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
    folder = nearest_existing(disk.folder)
    needed = disk.line_bytes * (rate or USUAL_RATE)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        seconds = []
        for size in (1, trial):
            data = os.urandom(size)
            began = time.perf_counter()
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
