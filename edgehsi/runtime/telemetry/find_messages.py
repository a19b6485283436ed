"""Telling the pilot of finds: a quiet text for each, and a marker on the ground station's map."""

import math
import threading
from collections import deque
from collections.abc import Iterable
from typing import Any

from edgehsi.events import SHORT_LENGTH
from edgehsi.formats.outputs.finds_file import Find

# At most so many are sent in so many seconds, which is about 1 kbit/s.
_MOST_AT_ONCE = 3
_WINDOW_SECONDS = 3.0
_MOST_WAITING = 60  # a minute's worth; the others are in the file
_MOST_AT_THE_END = 10  # when the flight stops, nothing else needs the link


class FindMessages:
    """The finds that wait to be sent, the best first. Any thread may add to it.

    They have a queue and a pace of their own, so no warning ever waits for one.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[Find, float]] = []
        self._lock = threading.Lock()
        self._sent_at = deque([-math.inf] * _MOST_AT_ONCE, _MOST_AT_ONCE)

    def add(self, finds: Iterable[tuple[Find, float]]) -> None:
        """Each find comes with the altitude of its ground. Those with a place go first."""
        with self._lock:
            self._waiting += finds
            self._waiting.sort(key=lambda each: (each[0].latitude is None, -each[0].worth))
            del self._waiting[_MOST_WAITING:]

    def due(self, now: float, ending: bool = False) -> list[tuple[Find, float]]:
        if not self._waiting:
            return []
        room = sum(now - sent >= _WINDOW_SECONDS for sent in self._sent_at)
        with self._lock:
            due = self._waiting[: _MOST_AT_THE_END if ending else room]
            del self._waiting[: len(due)]
        self._sent_at.extend([now] * len(due))
        return due


def find_text(find: Find) -> str:
    """If it is too long for the pilot's screen, the class's name is cut, and never the place."""
    number, where = f"#{find.number}", find.coordinates or f"line {find.lines[0]}"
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
