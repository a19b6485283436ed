"""What the pilot is sent: a heartbeat, a few values, warnings with the gravest first, and finds."""

import math
import threading
from typing import Any

from edgehsi.events import SHORT_LENGTH, Event, Severity
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.find_messages import FindMessages, find_text, send_marker

# With a heartbeat and three health values, four classes stay under 2 kbit/s.
_CLASSES_REPORTED = 4
_TEXT_EVERY_SECONDS = 3.0  # time for a ground station to speak one
_MOST_WAITING = 6  # texts; an older one would be stale by its turn


class PilotMessages:
    """The queue of short texts for the pilot's screen. Any thread may add to it.

    The gravest is sent first, and of those the oldest. When too many wait, the slightest goes.
    """

    def __init__(self) -> None:
        self._waiting: list[Event] = []
        self._lock, self._sent_at = threading.Lock(), -math.inf
        self._last_word: str | None = None

    def hear(self, event: Event) -> None:
        with self._lock:
            waiting = [each for each in self._waiting if not _outdates(event, each)]
            if all(each.short != event.short for each in waiting):
                waiting.append(event)
            if len(waiting) > _MOST_WAITING:
                waiting.remove(min(waiting, key=lambda each: each.severity))
            self._waiting = waiting

    def last_word(self, text: str) -> None:
        """Put one before all the others, to be sent at once."""
        self._last_word = text

    def due(self, now: float) -> bytes | None:
        """The text of the next STATUSTEXT, if it is time for one."""
        with self._lock:
            if self._last_word:
                text, self._last_word = self._last_word, None
            elif self._waiting and now - self._sent_at >= _TEXT_EVERY_SECONDS:
                self._waiting.remove(gravest := max(self._waiting, key=lambda each: each.severity))
                text = gravest.short
            else:
                return None
            self._sent_at = now
        return _status_text(text)


def _status_text(text: str) -> bytes:
    return f"HSI: {text[:SHORT_LENGTH]}".encode("ascii", "replace")


def _outdates(new: Event, old: Event) -> bool:
    """A notice that still waits would mislead, once there is later news of the same part."""
    return old.severity == Severity.NOTICE and type(old.kind) is type(new.kind)


class PilotReport:
    """Sends the flight's status as the onboard computer, once a second."""

    def __init__(self, dialect: Any, mav: Any) -> None:
        self._dialect, self._mav, self._dropped = dialect, mav, 0
        self.messages, self.finds = PilotMessages(), FindMessages()

    def tell(self, now: float) -> bool:
        """Send the next text, if one is due."""
        if text := self.messages.due(now):
            self._mav.statustext_send(self._dialect.MAV_SEVERITY_WARNING, text)
        return bool(text)

    def announce(self, now: float, ending: bool = False) -> None:
        """Send the finds that are due. A ground station shows such a text without speaking it."""
        for find, ground in self.finds.due(now, ending):
            self._mav.statustext_send(
                self._dialect.MAV_SEVERITY_INFO, _status_text(find_text(find))
            )
            send_marker(self._mav, find, ground, uptime_ms(now))

    def send(self, status: Status, capturing: bool, now: float) -> None:
        dialect, mav = self._dialect, self._mav
        active = capturing and status.lines_per_second
        state = dialect.MAV_STATE_ACTIVE if active else dialect.MAV_STATE_STANDBY
        if status.alarmed or status.lines_dropped > self._dropped:
            state, self._dropped = dialect.MAV_STATE_CRITICAL, status.lines_dropped
        mav.heartbeat_send(
            dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID, 0, 0, state
        )
        values = {
            "HSI_RATE": status.lines_per_second,
            "HSI_DROP": status.lines_dropped,
            "HSI_LAT": status.latency_ms,
        }
        classes = 1 if self.tell(now) else _CLASSES_REPORTED  # a warning takes their room
        largest = sorted(status.cover, key=lambda pair: -pair[1])[:classes]
        values |= {f"HSI_C{class_id}": share for class_id, share in largest}
        for name, value in values.items():
            mav.named_value_float_send(uptime_ms(now), name.encode(), value)


def uptime_ms(now: float) -> int:
    """A monotonic time as a message's `time_boot_ms`."""
    return int(1000 * now) % 2**32
