"""Checks of what comes in: references, lines and poses."""

import threading
import time
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edgehsi.alarms.board import Severity, current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import EdgeHSIError
from edgehsi.runtime.classifier.alarms import BAD_SHARE, UNKNOWN_SHARE
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Classified, Flag, Gap, joined
from edgehsi.runtime.genicam.aravis import SOCKET_BYTES
from edgehsi.runtime.preflight.checks import Checks
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.base import RawSource, Source
from edgehsi.runtime.sources.genicam import CameraSource
from edgehsi.runtime.sources.pipe import PipeSource
from edgehsi.runtime.telemetry.link import Telemetry

LISTEN_SECONDS = 3.0  # long enough to measure a rate
SOCKET_LIMIT = Path("/proc/sys/net/core/rmem_max")

_MOST_PIXELS = 2**21  # a recording comes faster than a camera, and its rows are all kept
_LEAST_SOCKET_BYTES = 2**22  # with less, the simulated camera's frames came damaged
_DIM_SHARE = 0.05  # of saturation; below it there is little but noise


@dataclass
class _TrialLines:
    """A few seconds of real lines. `peak` is the 99th percentile of a pixel's brightest band."""

    rows: list[Classified] = field(default_factory=list)
    arrivals: list[float] = field(default_factory=list)
    missing: int = 0
    peak: float = 0.0
    busy_seconds: float = 0.0


def check_socket_buffer(checks: Checks) -> str:
    most = int(SOCKET_LIMIT.read_text())
    if most < _LEAST_SOCKET_BYTES:
        checks.warn(f"Frames will be damaged. Run: sudo sysctl net.core.rmem_max={SOCKET_BYTES}")
    return f"The system allows {most / 2**20:.1f} MiB."


def check_lines(checks: Checks, source: Source, core: Core, profile: FlightProfile) -> float | None:
    """Check real lines, and give the rate at which a live camera sent them."""
    sample = None
    with checks.of("lines") as details:
        if isinstance(source, PipeSource):
            checks.warn(
                "Not tried: lines taken from a pipe would be lost to the flight. To check them, "
                "record a few seconds and give that file as the source."
            )
            return None
        if not (taken := _take(source, core, profile)).arrivals:
            cause = f" ({source.fault})" if isinstance(source, CameraSource) else ""
            raise EdgeHSIError(
                f"{source.name}: no line came in {LISTEN_SECONDS:.0f} s{cause}. Start the camera, "
                "and check the address and the header."
            )
        measured = source.line_rate.measured if isinstance(source, RawSource) else None
        pace = f", at {measured:,.1f} a second" if measured else ""
        details.append(f"{len(taken.arrivals):,} came{pace}.")
        if taken.missing:
            checks.warn(f"{taken.missing:,} more were lost. Check the cable and the link.")
        sample = taken
    if not sample:
        return None
    rows = joined(sample.rows)
    corrector = core.corrector
    pixels = len(sample.arrivals) * core.backend.samples
    bad = int(rows.bad_pixels.sum())
    why_bad = corrector.bad_pixels.commonest_cause().long
    with checks.of("exposure") as details:
        if bad > BAD_SHARE * pixels:
            raise EdgeHSIError(f"{bad / pixels:.0%} of the pixels are bad: {why_bad}")
        details.append(
            f"{bad / pixels:.1%} of the pixels are bad; the brightest read {sample.peak:g}."
        )
        if bad > pixels / 100:
            checks.warn(f"That is many: {why_bad}")
        top = source.saturation.stated(sample.peak)
        if top and sample.peak < _DIM_SHARE * top:
            checks.warn(f"That is little of {top:g}: check the lens cap, or lengthen the exposure.")
    if core.backend.manifest.novelty and bad < pixels:
        with checks.of("novelty") as details:
            share = np.count_nonzero(rows.novelty > min(profile.max_novelty, 1)) / (pixels - bad)
            details.append(f"{share:.0%} of the pixels are unknown.")
            if share > UNKNOWN_SHARE:  # which the ground under a parked aircraft may well be
                cause = corrector.diagnosis.why_unknown().long
                checks.warn(f"Over the crop that would be a fault: {cause}")
    rate = max(profile.rate or 0, measured or 0) or None
    with checks.of("speed") as details:
        capacity = len(sample.arrivals) / sample.busy_seconds
        details.append(f"One core classifies {capacity:,.0f} lines/s.")
        if rate and capacity < rate:
            checks.warn(
                f"The camera gives {rate:,.0f}. Measure it with edgehsi bench --rate {rate:.0f}."
            )
    return rate


def _take(source: Source, core: Core, profile: FlightProfile) -> _TrialLines:
    sample = _TrialLines()
    stop = threading.Event()
    timer = _timer(LISTEN_SECONDS + profile.camera.waiting_seconds(), stop)
    try:
        with closing(source.read(core.backend.batch, stop)) as items:
            for item in items:
                if isinstance(item, Gap):
                    sample.missing += item.lines * (item.flag == Flag.MISSING)
                    continue
                if not sample.arrivals:  # the time that a camera took to start does not count
                    timer.cancel()
                    timer = _timer(LISTEN_SECONDS, stop)
                began = time.perf_counter()
                sample.rows += [
                    part() for part in core.step(core.prepare(item.raw, item.arrived, None))
                ]
                sample.busy_seconds += time.perf_counter() - began
                sample.arrivals += item.arrived.tolist()
                brightest = np.nan_to_num(item.raw[-1][:, core.corrector.used].max(axis=1))
                sample.peak = max(sample.peak, float(np.percentile(brightest, 99)))
                source.confirm()
                if len(sample.arrivals) * core.backend.samples > _MOST_PIXELS:
                    break
    finally:
        timer.cancel()
    last_rows = core.finish()
    sample.rows.append(last_rows())
    return sample


def _timer(seconds: float, stop: threading.Event) -> threading.Timer:
    timer = threading.Timer(seconds, stop.set)
    timer.name = "doctor's timer"
    timer.start()
    return timer


def check_pose(checks: Checks, telemetry: Telemetry) -> str:
    """It listens for less than a pose's alarm waits, so those that still wait count too."""
    board = current_board()
    before = {alarm.kind for alarm in board.alarms(delayed_too=True)}
    with telemetry:
        time.sleep(LISTEN_SECONDS)
    alarms = [alarm for alarm in board.alarms(delayed_too=True) if alarm.kind not in before]
    for alarm in alarms:
        if alarm.kind is AlarmKind.LINK_DOWN:  # which is the cause of the others
            raise EdgeHSIError(alarm.long)
    for alarm in alarms:
        if alarm.severity == Severity.CRITICAL:
            raise EdgeHSIError(alarm.long[0].upper() + alarm.long[1:])
        if alarm.kind is not AlarmKind.NOT_COMMANDED:  # nothing is, before a flight
            checks.warn(alarm.long)
    return f"{telemetry.poses.rate(time.monotonic()):.0f} positions and attitudes come in a second."
