"""The order of the checks, each of which runs if those that it needs have passed."""

from contextlib import ExitStack
from dataclasses import replace

from edgehsi.formats.bundle import open_bundle
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.openers import open_backend
from edgehsi.runtime.core import Core
from edgehsi.runtime.doctor import Check, examine
from edgehsi.runtime.flight import inputs, open_telemetry, outputs, required
from edgehsi.runtime.preflight.checks import Checks
from edgehsi.runtime.preflight.inputs import (
    SOCKET_LIMIT,
    check_lines,
    check_pose,
    check_references,
    check_socket_buffer,
)
from edgehsi.runtime.preflight.outputs import check_recording, check_view, disk_speed
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import check_free, map_paths
from edgehsi.runtime.sinks.recorder import line_bytes
from edgehsi.runtime.sources.genicam import GenICam
from edgehsi.runtime.sources.kinds import open_source

_USUAL_RATE = 350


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
                details.append(check_references(checks, profile, corrector, source))
            with checks.of("back end") as details:
                backend, why = open_backend(bundle, layout.samples, profile.choice())
                stack.enter_context(backend)
                details.append(f"{backend.name} in {backend.precision}: {why}.")
                core = corrector and Core(corrector, backend, profile.refusal())
        if isinstance(source, GenICam) and source.address.on_network and SOCKET_LIMIT.exists():
            with checks.of("socket buffer") as details:
                details.append(check_socket_buffer(checks))
        if source and core:
            rate = check_lines(checks, source, core, profile) or rate
    map_line, paths = line_bytes(bundle.manifest, layout.samples) if source else 0, None
    with checks.of("output") as details:
        paths = outputs(out, source, profile) if source else map_paths(out, profile.record)
        if not profile.numbered:
            check_free(paths, inputs(source, profile) if corrector and source else [])
        needed = map_line * (rate or _USUAL_RATE)
        details.append(disk_speed(checks, paths.base.parent, needed, "The map"))
    if source and paths and paths.raw:
        with checks.of("recording") as details:
            needed = layout.line_bytes * (rate or _USUAL_RATE)
            details += check_recording(
                checks, paths.raw.parent, paths.base.parent, needed, map_line
            )
    if profile.view:
        with checks.of("view") as details:
            details.append(check_view(profile.view))
    if profile.mavlink:
        with checks.of("pose") as details:
            if telemetry := open_telemetry(profile):
                details.append(check_pose(checks, telemetry))
    return checks.found
