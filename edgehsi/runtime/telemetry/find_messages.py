"""Telling the pilot of finds: a quiet text for each, and a marker on the ground station's map."""

import itertools
import math
import threading
from collections.abc import Iterable
from typing import Any

from edgehsi.alarms.board import SHORT_LENGTH
from edgehsi.formats.outputs.finds_file import Find, best_first

_EVERY_SECONDS = 0.75  # about 1.3 kbit/s, and the first in the queue still goes within a second
_MOST_AT_ONCE = 4  # after a quiet spell, so that neighbours need not wait for each other
_MOST_WAITING = 80  # a minute's worth; the others are in the file
_MOST_AT_THE_END = 10  # when the flight stops, nothing else needs the link


class FindMessages:
    """The finds that wait to be sent, the best first, with their classes taking turns.

    They have a queue and a pace of their own, so no warning ever waits for one. Any thread
    may add to it.
    """

    def __init__(self) -> None:
        self._waiting: dict[Find, float] = {}
        self._turns = itertools.count(1)
        self._last_turn: dict[str, int] = {}  # by class
        self._lock = threading.Lock()
        self._sent_at = -math.inf  # of the last one, had each gone as early as the pace allowed

    def add(self, finds: Iterable[tuple[Find, float]]) -> None:
        """Each find comes with the altitude of its ground. Those with a place go first."""
        with self._lock:
            self._waiting.update(finds)
            ranked = sorted(best_first(self._waiting), key=lambda find: find.latitude is None)
            self._waiting = {find: self._waiting[find] for find in ranked[:_MOST_WAITING]}

    def due(self, now: float, ending: bool = False) -> list[tuple[Find, float]]:
        if not self._waiting:
            return []
        room = int(min((now - self._sent_at) / _EVERY_SECONDS, _MOST_AT_ONCE))
        with self._lock:
            count = min(len(self._waiting), _MOST_AT_THE_END if ending else room)
            due = [self._take_next() for _ in range(count)]
        earliest = max(self._sent_at, now - _MOST_AT_ONCE * _EVERY_SECONDS)
        self._sent_at = earliest + len(due) * _EVERY_SECONDS
        return due

    def _take_next(self) -> tuple[Find, float]:
        def order(find: Find) -> tuple[bool, int]:
            return find.latitude is None, self._last_turn.get(find.class_name, 0)

        find = min(self._waiting, key=order)
        self._last_turn[find.class_name] = next(self._turns)
        return find, self._waiting.pop(find)


def find_text(find: Find) -> str:
    """If it is too long for the pilot's screen, the class's name is cut, and never the place."""
    number = f"#{find.number}"
    where = find.coordinates or f"line {find.lines[0]}"
    name = "".join(c if c.isprintable() else " " for c in find.class_name)
    return f"{number} {name[: SHORT_LENGTH - len(number) - len(where) - 2]} {where}"


def send_marker(mav: Any, find: Find, ground: float, uptime_ms: int) -> None:
    """QGroundControl marks the place of each picture that a camera says it has taken."""
    if find.latitude is not None and find.longitude is not None:
        mav.camera_image_captured_send(
            time_boot_ms=uptime_ms,
            time_utc=0,
            camera_id=0,
            lat=round(1e7 * find.latitude),
            lon=round(1e7 * find.longitude),
            alt=round(1000 * ground),
            relative_alt=0,
            q=(1, 0, 0, 0),
            image_index=find.number,
            capture_result=1,
            file_url=b"",
        )
