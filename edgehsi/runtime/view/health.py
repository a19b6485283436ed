"""The page's headline: the one state that a flight is in, and what is wrong with it."""

import math
import time
from dataclasses import replace
from typing import Any

from edgehsi.alarms.board import Alarm, Board, Severity
from edgehsi.runtime.classifier.alarms import BAD_SHARE, UNKNOWN_SHARE
from edgehsi.runtime.status import Status

_PAUSE_SECONDS = 1.5  # rows come in blocks, so a slow camera may give none for one status
_DOUBT_SECONDS = 1.0  # a critical fault that has lasted so long is shown, though it is yet to sound


class Health:
    """Follows a flight's status, and puts it in words. The tone is "good" only if all is well."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._status = Status()
        self._shown_at: float | None = None
        self._flowed_at = -math.inf
        self._error: str | None = None
        self.is_over = False

    def show(self, status: Status) -> None:
        now = time.monotonic()
        if status.lines_per_second > 0:
            self._flowed_at = now
        self._status = status
        self._shown_at = now

    def end(self, error: str | None, **totals: Any) -> None:
        """`totals` replace those of the last status."""
        self._status = replace(self._status, **totals)
        self._error = error
        self.is_over = True

    def state(self) -> dict[str, Any]:
        is_over = self.is_over
        status = self._status
        now = time.monotonic()
        alarms = self._alarms()
        is_flowing = not is_over and now - self._flowed_at < _PAUSE_SECONDS
        has_pixels = is_flowing and status.lines_per_second > 0
        title, tone = self._headline(is_over, is_flowing, alarms)
        disk_minutes = None if is_over else status.disk_minutes
        return {
            "title": title,
            "tone": tone,
            "trouble": alarms[0].short if alarms else self._doubt(),
            "is_over": is_over,
            "is_flowing": is_flowing,
            "error": self._error,
            "age": 0 if is_over else round(now - (self._shown_at or now), 2),
            "alarms": [_alarm_state(alarm) for alarm in alarms],
            "lines_in": status.lines_in,
            "lines_saved": status.lines_saved,
            "lines_dropped": status.lines_dropped,
            "lines_per_second": round(status.lines_per_second),
            "bad_share": status.bad_share if has_pixels else None,
            "unknown_share": status.unknown_share if has_pixels else None,
            "disk_minutes": disk_minutes if disk_minutes != math.inf else None,
        }

    def _alarms(self) -> list[Alarm]:
        sounding = {alarm.kind for alarm in self._board.alarms()}
        return [
            alarm
            for alarm in self._board.alarms(delayed_too=True)
            if alarm.kind in sounding
            or (alarm.severity == Severity.CRITICAL and alarm.age > _DOUBT_SECONDS)
        ]

    def _headline(self, is_over: bool, is_flowing: bool, alarms: list[Alarm]) -> tuple[str, str]:
        status = self._status
        gravest = alarms[0].severity.name.lower() if alarms else None
        if is_over:
            return ("Flight failed", "critical") if self._error else ("Flight over", "over")
        if not (status.lines_in or gravest == "critical"):
            title = "Waiting for lines" if self._shown_at else "Starting"
            return title, gravest or "idle"
        if not is_flowing:
            return "Not mapping", "critical"
        if not status.is_capturing:
            return "Not capturing", gravest or "idle"
        title = f"Mapping leg {status.leg}" if status.leg else "Mapping"
        return title, gravest or ("warning" if self._doubt() else "good")

    def _doubt(self) -> str | None:
        """A blank map takes seconds to sound its alarm, and is not well meanwhile."""
        if self._status.bad_share > BAD_SHARE:
            return f"{self._status.bad_share:.0%} of the pixels are bad"
        if self._status.unknown_share > UNKNOWN_SHARE:
            return f"{self._status.unknown_share:.0%} of the pixels are unknown"
        return None


def _alarm_state(alarm: Alarm) -> dict[str, Any]:
    return {
        "name": alarm.name,
        "severity": alarm.severity.name.lower(),
        "short": alarm.short,
        "long": alarm.long,
        "age": round(alarm.age, 1),
    }
