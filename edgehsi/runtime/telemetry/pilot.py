"""What the pilot is sent: a heartbeat, a few values, alarms with the gravest first, and finds."""

import math
from typing import Any

from edgehsi.alarms.board import SHORT_LENGTH, Reader, Severity, current_board
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry.find_messages import FindMessages, find_text, send_marker

# With a heartbeat and three health values, four classes stay under 2 kbit/s.
_CLASSES_REPORTED = 4
_TEXT_EVERY_SECONDS = 3.0  # time for a ground station to speak one


class PilotReport:
    """Sends the flight's status as the onboard computer, once a second.

    An alarm is read from the board when its turn comes, so none is sent that is over by then.
    """

    def __init__(self, dialect: Any, mav: Any) -> None:
        self.finds = FindMessages()
        self._dialect = dialect
        self._mav = mav
        self._board = current_board()
        self._news = Reader(self._board)
        self._told_at = -math.inf
        self._classes_shown: list[int] = []  # those whose last value was not 0

    def send(self, status: Status, capturing: bool, now: float) -> None:
        dialect = self._dialect
        mav = self._mav
        active = capturing and status.lines_per_second
        state = dialect.MAV_STATE_ACTIVE if active else dialect.MAV_STATE_STANDBY
        if any(alarm.severity == Severity.CRITICAL for alarm in self._board.alarms()):
            state = dialect.MAV_STATE_CRITICAL
        mav.heartbeat_send(
            dialect.MAV_TYPE_ONBOARD_CONTROLLER, dialect.MAV_AUTOPILOT_INVALID, 0, 0, state
        )
        values = {
            "HSI_RATE": status.lines_per_second,
            "HSI_DROP": status.lines_dropped,
            "HSI_LAT": status.latency_ms,
        }
        told = now - self._told_at >= _TEXT_EVERY_SECONDS and self._tell_news(now)
        shares = self._shares(status, room=1 if told else _CLASSES_REPORTED)  # a text takes theirs
        values |= {f"HSI_C{class_id}": share for class_id, share in shares}
        for name, value in values.items():
            mav.named_value_float_send(uptime_ms(now), name.encode(), value)

    def _shares(self, status: Status, room: int) -> list[tuple[int, float]]:
        """The commonest classes' cover. A screen keeps its values, so one that leaves gets 0."""
        commonest = dict(sorted(status.cover, key=lambda pair: -pair[1])[:_CLASSES_REPORTED])
        gone = [(class_id, 0.0) for class_id in self._classes_shown if class_id not in commonest]
        present = list(commonest.items())
        shares = [*present[:1], *gone, *present[1:]][:room]
        shown = dict.fromkeys(self._classes_shown, 1.0) | dict(shares)
        self._classes_shown = [class_id for class_id, share in shown.items() if share]
        return shares

    def _tell_news(self, now: float) -> bool:
        if text := self._news.take_short():
            self._send_text(self._dialect.MAV_SEVERITY_WARNING, text)
            self._told_at = now
        return bool(text)

    def announce(self, now: float, ending: bool = False) -> None:
        """Send the finds that are due. A ground station shows such a text without speaking it."""
        for find, ground in self.finds.due(now, ending):
            self._send_text(self._dialect.MAV_SEVERITY_INFO, find_text(find))
            send_marker(self._mav, find, ground, uptime_ms(now))

    def sign_off(self, now: float, last_word: str | None) -> None:
        """The flight is over. Send why, or else the gravest news, and the last finds."""
        if last_word:
            self._send_text(self._dialect.MAV_SEVERITY_WARNING, last_word)
        else:
            self._tell_news(now)
        self.announce(now, ending=True)

    def _send_text(self, severity: int, text: str) -> None:
        line = f"HSI: {text[:SHORT_LENGTH]}"
        self._mav.statustext_send(severity, line.encode("ascii", "replace"))


def uptime_ms(now: float) -> int:
    """A monotonic time as a message's `time_boot_ms`."""
    return int(1000 * now) % 2**32
