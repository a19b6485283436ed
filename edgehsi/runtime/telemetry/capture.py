"""When to capture: each leg's start and stop, from arming, commands and triggers."""

import itertools
import math
import threading
from collections import deque
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.mavlink_poses import is_armed, is_from_autopilot
from edgehsi.runtime.profile import Capture

NO_LEG = 0
TRIGGER_DISTANCE = "CAM1_TRIGG_DIST"  # ArduPilot's parameter: metres in a pass, and 0 in a turn

# Why lines are captured. "distance" is PX4's command, and "survey" is ArduPilot's parameter.
Reason = Literal["armed", "video", "pictures", "distance", "survey", "triggers", "doubt"]

_MARGIN_SECONDS = 0.5  # kept before a start and after a stop, for a command or a line in transit
_HEARTBEAT_SECONDS = 1.0  # arming may be this much older than the heartbeat that tells of it
_BURST_SECONDS = 0.25  # what a stalled link has held back comes within this much of the margin
_SILENT_SECONDS = 1.5  # longer than between heartbeats; raw lines wait in memory meanwhile
_FIRST_HEARTBEAT_SECONDS = 3.0  # time to connect as well
_TRIGGERS_JUDGED = 12  # a few pictures' worth, since one may be told in three messages
_ONE_PICTURE_SECONDS = 0.5  # those messages all come within it
_FIRST_TRIGGER_SECONDS = 30.0  # the wait for the next trigger: 150 m at 5 m/s
_INTERVALS_NEEDED = 2  # to know their pace, since a survey's first interval may be short
_TRIGGER_INTERVALS = 2.5  # after that, the wait is so many intervals, so one may be lost
_LEAST_TRIGGER_SECONDS = 2.0  # and at least this, since an aircraft slows before a turn


class Schedule(Protocol):
    """Says which leg each moment of a flight belongs to. Times are on the monotonic clock."""

    def leg_at(self, moment: float, now: float) -> int | None:
        """The leg of that moment, from 1, or NO_LEG. It is None while a start may yet claim it."""

    @property
    def is_capturing(self) -> bool: ...

    @property
    def is_one_leg(self) -> bool:
        """Whether the whole flight is one leg, whatever happens."""


class Always:
    """The schedule of one leg."""

    is_capturing = True
    is_one_leg = True

    def leg_at(self, moment: float, now: float) -> int:
        return 1


@dataclass
class _Span:
    """One leg's time on the monotonic clock. `stop` is infinite while it lasts."""

    start: float
    stop: float = math.inf


class CaptureSchedule:
    """The schedule that the autopilot sets. Any thread may call it.

    It captures while there is any reason to. One reason is doubt: when the autopilot is not heard,
    a start may be missed. That lasts until it says that it is disarmed, or that a leg is over.
    """

    is_one_leg = False

    def __init__(self, mode: Capture, system: int, now: float) -> None:
        self._mode = mode
        self._system = system
        self._lock = threading.Lock()
        self._lead = _MARGIN_SECONDS + (_HEARTBEAT_SECONDS if mode == "armed" else 0)
        self._legs: list[_Span] = []
        self._reasons: dict[Reason, float] = {}  # each with the time at which it lapses
        self._triggers: deque[float] = deque(maxlen=_TRIGGERS_JUDGED)
        self._armed: bool | None = None
        self._arrivals = deque([now])  # from the last before any burst
        self._silent = False
        self._uses_video = False
        self._stopped_at = -math.inf
        self._distance: float | None = None  # as it was last read in this sortie
        self._sortie_has_a_leg = False
        self._board = current_board()

    def handle_message(self, message: Any, arrived: float) -> None:
        if not is_from_autopilot(message, self._system):
            return
        with self._lock:
            self._advance(arrived)
            if message.get_type() == "HEARTBEAT":
                self._heartbeat(is_armed(message), arrived)
            elif message.get_type() == "PARAM_VALUE" and message.param_id == TRIGGER_DISTANCE:
                self._read_distance(message.param_value, arrived)
            if self._armed is not None:
                self._heard(arrived)

    def _heard(self, now: float) -> None:
        if self._silent and "triggers" in self._reasons:  # some may have been missed
            self._reasons["triggers"] = now + self._wait_for_trigger()
        if self._silent and self._armed and self._mode == "command":  # the pilot could not be told
            long = "the autopilot is heard now. A start may have been missed, so capture goes on."
            self._board.set(AlarmKind.HEARD_AGAIN, long)
        self._board.clear(AlarmKind.NOT_HEARD)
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
            self._distance = None
        elif self._armed is None:
            if self._mode == "command" and not self._reasons:
                long = "the aircraft is armed already, so a start may have been missed."
                self._board.set(AlarmKind.ALREADY_ARMED, f"{long} Capturing until a stop.")
            self._begin("doubt")
        elif self._mode == "armed":
            self._begin("armed")
        elif not self._armed:
            self._sortie_has_a_leg = bool(self._reasons)
        self._armed = armed
        self._check_for_a_leg()

    def _check_for_a_leg(self) -> None:
        if not self._armed or self._sortie_has_a_leg:
            self._board.clear(AlarmKind.NOT_COMMANDED)
            return
        self._board.set(
            AlarmKind.NOT_COMMANDED,
            "the aircraft has long been armed, and nothing has started a capture. Check the "
            "mission and the autopilot's camera type, or start video from the ground. To reach a "
            "second camera, ArduPilot's video commands need 2 as their param1.",
        )

    def _read_distance(self, metres: float, now: float) -> None:
        """A distance that is set starts no leg by itself: a return in mid-pass leaves it so."""
        if metres > 0 and self._armed and (self._distance == 0 or "triggers" in self._reasons):
            self._begin("survey")
        elif metres == 0 and "survey" in self._reasons:
            self._stop("survey", now)
        self._distance = metres

    def start(self, reason: Reason, now: float, seconds: float = math.inf) -> None:
        """Capture until `stop` is given the same reason, or for so many seconds."""
        with self._lock:
            self._advance(now)
            self._begin(reason, now + seconds)
            self._uses_video |= reason == "video"

    def stop(self, reason: Reason, now: float) -> None:
        with self._lock:
            self._advance(now)
            self._stop(reason, now)

    def _stop(self, reason: Reason, now: float) -> None:
        """Any stop also ends what has no stop of its own."""
        ended: list[Reason] = [reason, "triggers", "survey"]
        if reason == "video":  # a ground station is shown that as video
            ended.append("distance")
        if not self._silent:
            ended.append("doubt")
        self._end(ended, now)
        self._stopped_at = now

    def trigger(self, now: float) -> bool:
        """One picture of a survey. A leg lasts for as long as they keep coming.

        Returns:
            False on the ground, where a picture is a test and no survey.
        """
        with self._lock:
            self._advance(now)
            if self._armed is False:
                return False
            if now - self._stopped_at >= _ONE_PICTURE_SECONDS:  # a survey's stop takes one more
                if "triggers" not in self._reasons:
                    self._triggers.clear()
                self._triggers.append(now)
                self._begin("triggers", now + self._wait_for_trigger())
            return True

    def _wait_for_trigger(self) -> float:
        intervals = [later - earlier for earlier, later in itertools.pairwise(self._triggers)]
        pictures_apart = sum(interval >= _ONE_PICTURE_SECONDS for interval in intervals)
        paced = pictures_apart >= _INTERVALS_NEEDED or len(self._triggers) == _TRIGGERS_JUDGED
        least = _LEAST_TRIGGER_SECONDS if paced else _FIRST_TRIGGER_SECONDS
        return max(_TRIGGER_INTERVALS * max(intervals, default=0), least)

    def _begin(self, reason: Reason, lapses: float = math.inf) -> None:
        if not self._reasons:
            last_stop = self._legs[-1].stop if self._legs else -math.inf
            self._legs.append(_Span(max(self._horizon, last_stop)))
        self._reasons[reason] = lapses
        self._sortie_has_a_leg = True

    def _end(self, reasons: list[Reason], moment: float) -> None:
        left = {reason: lapses for reason, lapses in self._reasons.items() if reason not in reasons}
        if self._reasons and not left:
            self._legs[-1].stop = moment
        self._reasons = left
        if "doubt" not in left:
            self._board.clear(AlarmKind.HEARD_AGAIN)
            self._board.clear(AlarmKind.ALREADY_ARMED)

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
            self._board.set(
                AlarmKind.NOT_HEARD,
                "the autopilot is not heard, so every line is captured until it says to stop. "
                "Check the link and 'mavlink_system'.",
            )

    def leg_at(self, moment: float, now: float) -> int | None:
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

    @property
    def is_capturing(self) -> bool:
        return bool(self._reasons)

    def state(self, now: float) -> tuple[set[Reason], float]:
        """Why it captures, and for how many seconds this leg has lasted."""
        with self._lock:
            seconds = now - self._legs[-1].start if self._reasons else 0.0
            return set(self._reasons), seconds
