"""When to capture: each leg's start and stop, from arming, commands and triggers."""

import itertools
import math
import threading
from collections import deque
from dataclasses import dataclass
from typing import Any

from edgehsi.events import EventKind, Severity
from edgehsi.formats.mavlink_poses import AUTOPILOT, is_armed
from edgehsi.runtime.profile import Capture

NO_LEG = 0

_MARGIN_SECONDS = 0.5  # kept before a start and after a stop, for a command or a line in transit
_HEARTBEAT_SECONDS = 1.0  # arming may be this much older than the heartbeat that tells of it
_BURST_SECONDS = 0.25  # what a stalled link has held back comes within this much of the margin
_SILENT_SECONDS = 1.5  # longer than between heartbeats; raw lines wait in memory meanwhile
_FIRST_HEARTBEAT_SECONDS = 3.0  # time to connect as well
_TRIGGERS_JUDGED = 12  # a few pictures' worth, since one may be told in three messages
_ONE_PICTURE_SECONDS = 0.5  # those messages all come within it
_FIRST_TRIGGER_SECONDS = 30.0  # the wait for a second trigger: 150 m at 5 m/s
_TRIGGER_INTERVALS = 2.5  # after that, the wait is so many intervals, so one may be lost
_LEAST_TRIGGER_SECONDS = 2.0  # and at least this, since an aircraft slows before a turn
_IDLE_SECONDS = 90.0  # time to climb and to reach a nearby field


class CaptureEvent(EventKind):
    """A leg's start and end, and capture that was not asked for."""

    LEG_STARTED = Severity.NOTICE, "Leg {leg} started"
    LEG_ENDED = Severity.NOTICE, "Leg {leg} ended, {lines} lines"
    NOT_HEARD = Severity.WARNING, "No autopilot heard, so capturing all"
    HEARD_AGAIN = Severity.WARNING, "Link was lost, so capturing until a stop"
    ALREADY_ARMED = Severity.WARNING, "Armed before we started, so capturing"
    NOT_COMMANDED = Severity.WARNING, "Not capturing. Start video to begin"


@dataclass
class _Span:
    """One leg's time on the monotonic clock. `stop` is infinite while it lasts."""

    start: float
    stop: float = math.inf


class CaptureSchedule:
    """Decides which leg each moment belongs to. Any thread may call it.

    It captures while there is any reason to. One reason is doubt: when the autopilot is not heard,
    a start may be missed. That lasts until it says that it is disarmed, or that a leg is over.
    """

    def __init__(self, mode: Capture, system: int, now: float) -> None:
        self._mode, self._system, self._lock = mode, system, threading.Lock()
        self._lead = _MARGIN_SECONDS + (_HEARTBEAT_SECONDS if mode == "armed" else 0)
        self._legs: list[_Span] = []
        self._reasons: dict[str, float] = {}  # each with the time at which it lapses
        self._triggers: deque[float] = deque(maxlen=_TRIGGERS_JUDGED)
        self._armed: bool | None = None
        self._arrivals, self._silent = deque([now]), False  # from the last before any burst
        self._uses_video = False
        self._stopped_at, self._idle_since = -math.inf, math.inf

    def hear(self, message: Any, arrived: float) -> None:
        if (message.get_srcSystem(), message.get_srcComponent()) != (self._system, AUTOPILOT):
            return
        with self._lock:
            self._advance(arrived)
            if message.get_type() == "HEARTBEAT":
                self._heartbeat(is_armed(message), arrived)
            if self._armed is not None:
                self._heard(arrived)

    def _heard(self, now: float) -> None:
        if self._silent and "triggers" in self._reasons:  # some may have been missed
            self._reasons["triggers"] = now + self._wait_for_trigger()
        if self._silent and self._armed and self._mode == "command":  # the pilot could not be told
            long = "the autopilot is heard now. A start may have been missed, so capture goes on."
            CaptureEvent.HEARD_AGAIN.report(long)
        self._silent = False
        self._arrivals.append(now)
        while self._arrivals[1] <= now - _BURST_SECONDS:
            self._arrivals.popleft()

    @property
    def _horizon(self) -> float:
        """The earliest moment that a start which is yet to be heard could have meant."""
        return self._arrivals[0] + _BURST_SECONDS - self._lead

    def _heartbeat(self, armed: bool, now: float) -> None:
        if not armed:
            self._end(list(self._reasons) if self._armed else ["doubt"], now)
            self._idle_since = math.inf
        elif self._armed is None:
            if self._mode == "command" and not self._reasons:
                long = "the aircraft is armed already, so a start may have been missed."
                CaptureEvent.ALREADY_ARMED.report(f"{long} Capturing until a stop.")
            self._begin("doubt")
        elif self._mode == "armed":
            self._begin("armed")
        elif not (self._armed or self._reasons):
            self._idle_since = now
        self._armed = armed

    def start(self, reason: str, now: float, seconds: float = math.inf) -> None:
        """Capture until `stop` is given the same reason, or for so many seconds."""
        with self._lock:
            self._advance(now)
            self._begin(reason, now + seconds)
            self._uses_video |= reason == "video"

    def stop(self, reason: str, now: float) -> None:
        with self._lock:
            self._advance(now)
            self._end([reason, "triggers"] + ([] if self._silent else ["doubt"]), now)
            self._stopped_at = now

    def trigger(self, now: float) -> None:
        """One picture of a survey. A leg lasts for as long as they keep coming."""
        with self._lock:
            self._advance(now)
            if now - self._stopped_at < _ONE_PICTURE_SECONDS:  # a survey's stop takes one more
                return
            if "triggers" not in self._reasons:
                self._triggers.clear()
            self._triggers.append(now)
            self._begin("triggers", now + self._wait_for_trigger())

    def _wait_for_trigger(self) -> float:
        times = self._triggers
        if times[-1] - times[0] < _ONE_PICTURE_SECONDS and len(times) < _TRIGGERS_JUDGED:
            return _FIRST_TRIGGER_SECONDS
        longest = max(later - earlier for earlier, later in itertools.pairwise(times))
        return max(_TRIGGER_INTERVALS * longest, _LEAST_TRIGGER_SECONDS)

    def _begin(self, reason: str, lapses: float = math.inf) -> None:
        if not self._reasons:
            last_stop = self._legs[-1].stop if self._legs else -math.inf
            self._legs.append(_Span(max(self._horizon, last_stop)))
        self._reasons[reason], self._idle_since = lapses, math.inf

    def _end(self, reasons: list[str], moment: float) -> None:
        left = {reason: lapses for reason, lapses in self._reasons.items() if reason not in reasons}
        if self._reasons and not left:
            self._legs[-1].stop = moment
        self._reasons = left

    def _advance(self, now: float) -> None:
        """Do what the passing of time calls for."""
        for reason, lapses in list(self._reasons.items()):
            if lapses <= self._arrivals[0]:  # what a stalled link holds back may yet renew it
                # Where video is used, the pictures may be another camera's.
                self._end([reason] if self._uses_video else [reason, "doubt"], lapses)
        patience = _FIRST_HEARTBEAT_SECONDS if self._armed is None else _SILENT_SECONDS
        if now - self._arrivals[-1] > patience and not self._silent:
            self._silent = True
            self._begin("doubt")
            CaptureEvent.NOT_HEARD.report(
                "the autopilot is not heard, so every line is captured until it says to stop. "
                "Check the link and 'mavlink_system'."
            )
        if now - self._idle_since > _IDLE_SECONDS:
            self._idle_since = math.inf
            CaptureEvent.NOT_COMMANDED.report(
                f"armed for {_IDLE_SECONDS:.0f} s, and nothing has started a capture. Check the "
                "mission and the autopilot's camera type, or start video from the ground."
            )

    def leg_at(self, moment: float, now: float) -> int | None:
        """The leg of that moment, from 1, or NO_LEG. It is None while a start may yet claim it."""
        with self._lock:
            self._advance(now)
            number = len(self._legs)
            while number and self._legs[number - 1].start > moment:
                number -= 1
            stop = self._legs[number - 1].stop if number else -math.inf
            if moment <= stop:
                return number
            if not self._reasons and moment > self._horizon:
                return None
            return number if moment <= stop + _MARGIN_SECONDS else NO_LEG

    def seconds_captured(self, now: float) -> float | None:
        """How long this leg has lasted, or None between legs."""
        with self._lock:
            return now - self._legs[-1].start if self._reasons else None
