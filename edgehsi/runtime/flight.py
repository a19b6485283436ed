"""`stream`: one flight, from a profile to a written map."""

import logging
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.formats.bundle import open_bundle
from edgehsi.formats.geotiff import convert_map
from edgehsi.formats.readers import open_cube
from edgehsi.radiometry.correction import Correction, Corrector
from edgehsi.runtime.backends.openers import open_backend
from edgehsi.runtime.pipeline import Pipeline
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.mavlink import Telemetry
from edgehsi.runtime.sinks.paths import choose_paths
from edgehsi.runtime.sinks.recorder import Recorder
from edgehsi.runtime.sinks.tally import Status, Tally
from edgehsi.runtime.sources.kinds import open_source

log = logging.getLogger(__name__)


def fly(
    profile: FlightProfile,
    *,
    force: bool = False,
    stop: threading.Event | None = None,
    on_status: Callable[[Status], None] = lambda _: None,
) -> dict[str, Any]:
    """Classify a source until it ends or `stop` is set, and give the summary."""
    if not (profile.bundle and profile.source and profile.out):
        raise InputError(
            "give BUNDLE, SOURCE and --out, or 'bundle', 'source' and 'out' in --config."
        )
    bundle = open_bundle(profile.bundle)
    bundle.verify()
    manifest, source = bundle.manifest, open_source(profile.source, profile)
    corrector = Corrector(
        source.name, source.layout, source.metadata, profile.correction, manifest.input
    )
    inputs = (*source.files, *_reference_files(profile.correction))
    paths = choose_paths(profile.out, profile.numbered, force, inputs)
    tally = Tally(manifest.classes)

    with ExitStack() as stack:
        backend, why = open_backend(bundle, source.layout.samples, profile.choice())
        stack.enter_context(backend)
        telemetry = Telemetry(profile.mavlink, profile.mavlink_system) if profile.mavlink else None
        if telemetry:
            stack.callback(telemetry.close)
        paths.base.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(paths.base.parent, os.W_OK):
            raise InputError(f"{paths.base.parent}: cannot be written to. Choose another --out.")
        recorder = Recorder(
            paths, source, manifest.classes, telemetry.pose if telemetry else None, force
        )
        stack.callback(recorder.close)
        log.info("Running on %s in %s: %s.", backend.name, backend.precision, why)

        def report(status: Status) -> None:
            if telemetry:
                telemetry.status = status
            on_status(status)

        stop = stop or threading.Event()
        Pipeline(
            source, corrector, backend, profile.min_confidence, recorder, tally, stop, report
        ).run()

    written = paths.header if tally.lines else None
    if not written:
        log.warning("%s: gave no whole line, so no map was written.", source.name)
    elif paths.tiff:
        convert_map(written, written := paths.named(paths.tiff), source.metadata.georeference)
    setup = {"backend": backend.name, "precision": backend.precision, "block": backend.block}
    files = {"map": written and str(written), "quicklook": written and str(paths.quicklook)}
    return files | setup | {"torn_bytes": source.torn_bytes} | tally.summary()


def _reference_files(correction: Correction) -> list[Path]:
    return [file for path in correction.references() for file in open_cube(path).files]
