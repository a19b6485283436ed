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
    lines: int = 0
    rate: float | None = None  # at which a live source sent them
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
    with checks.of("lines") as details:
        if isinstance(source, PipeSource):
            checks.warn(
                "Not tried: lines taken from a pipe would be lost to the flight. To check them, "
                "record a few seconds and give that file as the source."
            )
            return None
        trial = _take(source, core, profile)
        details.append(_check_arrival(checks, source, trial))
    if not checks.passed("lines"):
        return None
    rows = joined(trial.rows)
    pixels = trial.lines * core.backend.samples
    bad = int(rows.bad_pixels.sum())
    with checks.of("exposure") as details:
        details.append(_check_exposure(checks, source, core, bad, pixels, trial.peak))
    if core.backend.manifest.novelty and bad < pixels:
        with checks.of("novelty") as details:
            unknown = np.count_nonzero(rows.novelty > min(profile.max_novelty, 1))
            details.append(_check_novelty(checks, core, float(unknown / (pixels - bad))))
    rate = max(profile.rate or 0, trial.rate or 0) or None
    with checks.of("speed") as details:
        details.append(_check_speed(checks, trial, rate))
    return rate


def _check_arrival(checks: Checks, source: Source, trial: _TrialLines) -> str:
    if not trial.lines:
        cause = f" ({source.fault})" if isinstance(source, CameraSource) else ""
        raise EdgeHSIError(
            f"{source.name}: no line came in {LISTEN_SECONDS:.0f} s{cause}. Start the camera, "
            "and check the address and the header."
        )
    if trial.missing:
        checks.warn(f"{trial.missing:,} more were lost. Check the cable and the link.")
    pace = f", at {trial.rate:,.1f} a second" if trial.rate else ""
    return f"{trial.lines:,} came{pace}."


def _check_exposure(
    checks: Checks, source: Source, core: Core, bad: int, pixels: int, peak: float
) -> str:
    why_bad = core.corrector.bad_pixels.commonest_cause().long
    if bad > BAD_SHARE * pixels:
        raise EdgeHSIError(f"{bad / pixels:.0%} of the pixels are bad: {why_bad}")
    if bad > pixels / 100:
        checks.warn(f"That is many: {why_bad}")
    top = source.saturation.stated(peak)
    if top and peak < _DIM_SHARE * top:
        checks.warn(f"That is little of {top:g}: check the lens cap, or lengthen the exposure.")
    return f"{bad / pixels:.1%} of the pixels are bad; the brightest read {peak:g}."


def _check_novelty(checks: Checks, core: Core, unknown_share: float) -> str:
    if unknown_share > UNKNOWN_SHARE:  # which the ground under a parked aircraft may well be
        cause = core.corrector.diagnosis.why_unknown().long
        checks.warn(f"Over the crop that would be a fault: {cause}")
    return f"{unknown_share:.0%} of the pixels are unknown."


def _check_speed(checks: Checks, trial: _TrialLines, rate: float | None) -> str:
    capacity = trial.lines / trial.busy_seconds
    if rate and capacity < rate:
        checks.warn(
            f"The camera gives {rate:,.0f}. Measure it with edgehsi bench --rate {rate:.0f}."
        )
    return f"One core classifies at least {capacity:,.0f} lines/s."


def _take(source: Source, core: Core, profile: FlightProfile) -> _TrialLines:
    trial = _TrialLines()
    stop = threading.Event()
    timer = _timer(LISTEN_SECONDS + profile.camera.waiting_seconds(), stop)
    try:
        with closing(source.read(core.backend.batch, stop)) as items:
            for item in items:
                if isinstance(item, Gap):
                    trial.missing += item.lines if item.flag == Flag.MISSING else 0
                    continue
                if not trial.lines:  # the time that a camera took to start does not count
                    timer.cancel()
                    timer = _timer(LISTEN_SECONDS, stop)
                began = time.perf_counter()
                trial.rows += core.classify(item.raw, item.arrived)
                trial.busy_seconds += time.perf_counter() - began
                trial.lines += len(item.raw)
                brightest = np.nan_to_num(item.raw[-1][:, core.corrector.used].max(axis=1))
                trial.peak = max(trial.peak, float(np.percentile(brightest, 99)))
                source.confirm()
                if trial.lines * core.backend.samples > _MOST_PIXELS:
                    break
    finally:
        timer.cancel()
    last_rows = core.finish()
    trial.rows.append(last_rows())
    if isinstance(source, RawSource):
        trial.rate = source.line_rate.measured
    return trial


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
