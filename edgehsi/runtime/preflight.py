"""`doctor --config`: checking one flight, from its camera to its disk. It writes no map."""

import logging
import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.extras import explaining_missing_extras
from edgehsi.formats.bundle import open_bundle
from edgehsi.formats.locks import locked
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.openers import open_backend
from edgehsi.runtime.core import Core
from edgehsi.runtime.doctor import Check, examine, nearest_existing
from edgehsi.runtime.flight import inputs, open_telemetry, required
from edgehsi.runtime.health import BAD_SHARE, UNKNOWN_SHARE
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.rows import Classified, Flag, Gap, joined
from edgehsi.runtime.sinks.paths import map_paths, refuse_what_exists
from edgehsi.runtime.sinks.recorder import line_bytes
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.sources.pipe import Pipe
from edgehsi.runtime.telemetry.link import Telemetry

_LISTEN_SECONDS, _MOST_PIXELS = 3.0, 2**21
_TRIAL_BYTES, _SLOW_SYNC_SECONDS, _USUAL_RATE = 2**22, 0.5, 350
_DIM_SHARE, _FEW_POSES = 0.05, 9


class _Checks(logging.Handler):
    """The findings so far. Inside `of`, an error fails that check and a warning marks it."""

    def __init__(self, found: list[Check]) -> None:
        super().__init__(logging.WARNING)
        self.found, self._warnings = found, list[str]()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != "edgehsi.runtime.telemetry.link":
            self._warnings.append(record.getMessage())

    @contextmanager
    def of(self, name: str) -> Iterator[list[str]]:
        """Gives a list, for what there is to say if all is well."""
        details, logger = list[str](), logging.getLogger("edgehsi")
        self._warnings.clear()
        logger.addHandler(self)
        try:
            with explaining_missing_extras():
                yield details
        except (EdgeHSIError, OSError) as error:
            remedy = ". Check the path and the disk." * isinstance(error, OSError)
            self.found.append(Check(name, "failed", f"{error}{remedy}"))
        else:
            detail = " ".join([*details, *self._warnings])
            self.found.append(Check(name, "warning" if self._warnings else "ok", detail))
        finally:
            logger.removeHandler(self)

    def warn(self, message: str) -> None:
        self._warnings.append(message)


@dataclass
class _Sample:
    """A few seconds of real lines. `peak` is the 99th percentile of a pixel's brightest band."""

    rows: list[Classified] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)
    missing: int = 0
    peak: float = 0.0
    busy_seconds: float = 0.0

    @property
    def rate(self) -> float | None:
        seconds = np.ptp([t for t in self.arrivals if not np.isnan(t)] or [0])
        return float((len(self.arrivals) + self.missing) / seconds) if seconds > 1 else None


def examine_flight(profile: FlightProfile) -> list[Check]:
    """Check the machine and the bundle, and then every part of the flight that can be reached."""
    bundle_path, source_name, out = required(profile)
    checks, bundle = _Checks(examine(bundle_path, out.parent)), open_bundle(bundle_path)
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
                corrector = Corrector(source.name, layout, metadata, profile.correction, spec)
                details.append(_references(checks, profile, corrector, source))
            with checks.of("back end") as details:
                backend, why = open_backend(bundle, layout.samples, profile.choice())
                stack.enter_context(backend)
                details.append(f"{backend.name} in {backend.precision}: {why}.")
                core = corrector and Core(corrector, backend, profile.refusal())
        if source and core:
            rate = _lines(checks, source, core, profile) or rate
    with checks.of("output") as details:
        paths = map_paths(out)
        if not profile.numbered:
            with locked(paths.base) if paths.base.parent.is_dir() else ExitStack() as ours:
                if not ours:
                    raise InputError(
                        f"{paths.header}: another flight is writing it. Stop that one."
                    )
            refuse_what_exists(
                paths, False, inputs(source, profile) if corrector and source else ()
            )
        needed = (
            line_bytes(bundle.manifest, layout.samples) * (rate or _USUAL_RATE) if source else 0
        )
        details.append(_disk_speed(checks, nearest_existing(paths.base.parent), needed))
    if profile.mavlink:
        with checks.of("pose") as details:
            if telemetry := open_telemetry(profile):
                details.append(_pose(checks, telemetry))
    return checks.found


def _references(
    checks: _Checks, profile: FlightProfile, corrector: Corrector, source: Source
) -> str:
    correction, spec = profile.correction, corrector.spec
    reflectance = bool(correction.white or source.metadata.reflectance_scale)
    if spec.values == "reflectance" and not reflectance:
        checks.warn("The model takes reflectance: for raw counts, set 'dark' and 'white'.")
    elif spec.values == "stored" and correction.white:
        checks.warn("The model was trained with no white reference: give both the same.")
    elif spec.dark_subtracted and not correction.dark:
        checks.warn("The model was trained with a dark reference: set 'dark'.")
    names = [path.name for path in correction.references()]
    return f"{', '.join(names)} fit the lines." if names else "None is given."


def _lines(checks: _Checks, source: Source, core: Core, profile: FlightProfile) -> float | None:
    """Check real lines, and give the rate at which a live camera sent them."""
    sample = None
    with checks.of("lines") as details:
        if isinstance(source, Pipe):
            checks.warn(
                "Not tried: lines taken from a pipe would be lost to the flight. To check them, "
                "record a few seconds and give that file as the source."
            )
            return None
        if not (taken := _take(source, core)).arrivals:
            raise EdgeHSIError(
                f"{source.name}: no line came in {_LISTEN_SECONDS:.0f} s. Start the camera, and "
                "check the address and the header."
            )
        details.append(f"{len(taken.arrivals):,} came.")
        if taken.missing:
            checks.warn(f"{taken.missing:,} more were lost. Check the cable and 'counter_bytes'.")
        sample = taken
    if not sample:
        return None
    rows, corrector = joined(sample.rows), core.corrector
    pixels, bad = len(sample.arrivals) * core.backend.samples, int(rows.bad_pixels.sum())
    with checks.of("exposure") as details:
        if bad > BAD_SHARE * pixels:
            raise EdgeHSIError(f"{bad / pixels:.0%} of the pixels are bad: {corrector.why_bad()}")
        details.append(
            f"{bad / pixels:.1%} of the pixels are bad; the brightest read {sample.peak:g}."
        )
        if bad > pixels / 100:
            checks.warn(f"Most of those, {corrector.why_bad()}")
        if (
            top := profile.correction.saturation or corrector.ceiling
        ) and sample.peak < _DIM_SHARE * top:
            checks.warn(f"That is little of {top:g}: check the lens cap, or lengthen the exposure.")
    if core.backend.manifest.novelty and bad < pixels:
        with checks.of("novelty") as details:
            share = np.count_nonzero(rows.novelty > 1) / (pixels - bad)
            details.append(f"{share:.0%} of the pixels are unknown.")
            if share > UNKNOWN_SHARE:  # which the ground under a parked aircraft may well be
                checks.warn(f"Over the crop that would be a fault: {corrector.watch.why_unknown()}")
    rate = profile.rate or (sample.rate if source.lines_expected is None else None)
    with checks.of("speed") as details:
        capacity = len(sample.arrivals) / sample.busy_seconds
        details.append(f"One core classifies {capacity:,.0f} lines/s.")
        if rate and capacity < rate:
            checks.warn(
                f"The camera gives {rate:,.0f}. Measure it with edgehsi bench --rate {rate:.0f}."
            )
    return rate


def _take(source: Source, core: Core) -> _Sample:
    sample, stop = _Sample(), threading.Event()
    timer = threading.Timer(_LISTEN_SECONDS, stop.set)
    timer.start()
    try:
        with closing(source.read(core.backend.batch, stop)) as items:
            for item in items:
                if isinstance(item, Gap):
                    sample.missing += item.lines * (item.flag == Flag.MISSING)
                    continue
                began = time.perf_counter()
                sample.rows += [
                    part() for part in core.step(core.prepare(item.raw, item.arrived, None))
                ]
                sample.busy_seconds += time.perf_counter() - began
                sample.arrivals += item.arrived.tolist()
                brightest = np.nan_to_num(item.raw[-1][:, core.corrector.used].max(axis=1))
                sample.peak = max(sample.peak, float(np.percentile(brightest, 99)))
                if len(sample.arrivals) * core.backend.samples > _MOST_PIXELS:
                    break
    finally:
        timer.cancel()
    sample.rows.append(core.finish()())
    return sample


def _disk_speed(checks: _Checks, folder: Path, needed: float) -> str:
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        seconds = []
        for size in (1, _TRIAL_BYTES):
            data, began = os.urandom(size), time.perf_counter()
            file.write(data)
            os.fsync(file.fileno())
            seconds.append(time.perf_counter() - began)
    speed = _TRIAL_BYTES / seconds[1]
    found = f"{folder} takes {speed / 1e6:,.1f} MB/s, and {1000 * seconds[0]:,.0f} ms for a sync."
    if speed < needed:
        raise EdgeHSIError(f"{found} The map needs {needed / 1e6:.1f} MB/s: use a faster disk.")
    if seconds[0] > _SLOW_SYNC_SECONDS:
        checks.warn("A power cut would lose some seconds: use a faster disk.")
    return found


def _pose(checks: _Checks, telemetry: Telemetry) -> str:
    with telemetry:
        deadline = time.monotonic() + _LISTEN_SECONDS
        while telemetry.poses.rate < _FEW_POSES and time.monotonic() < deadline:
            time.sleep(0.02)
    if telemetry.poses.heard_at > 0:
        if (rate := telemetry.poses.rate) < _FEW_POSES:
            checks.warn("That is too few to place the map well: set 'mavlink_pose_rate' to 50.")
        return f"{rate:.0f} positions and attitudes come in a second."
    if telemetry.fault:
        raise EdgeHSIError(f"MAVLink is down ({telemetry.fault}). Check the address and the cable.")
    raise EdgeHSIError(f"None came in {_LISTEN_SECONDS:.0f} s: {telemetry.poses.why_none()}")
