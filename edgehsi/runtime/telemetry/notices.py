"""Warnings, cut to fit a pilot's screen and spaced to spare the radio."""

import logging
import math
import time
from collections import deque

_LONGEST = 50
_EVERY_SECONDS = 3.0
_MOST_WAITING = 6


class Notices(logging.Handler):
    """Collects what is logged as a warning. When too many wait, the oldest go."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._waiting: deque[str] = deque(maxlen=_MOST_WAITING)
        self._sent_at = -math.inf

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if str(record.msg).startswith("%s: ") and isinstance(record.args, tuple):
            text = text.removeprefix(f"{record.args[0]}: ")  # a path would fill the message
        if text not in self._waiting:
            self._waiting.append(text)

    def last_word(self, text: str) -> None:
        """Put one before all the others, to be sent at once."""
        self._waiting.appendleft(text)
        self._sent_at = -math.inf

    def due(self) -> bytes | None:
        """The text of the next STATUSTEXT, if it is time for one."""
        if not self._waiting or time.monotonic() - self._sent_at < _EVERY_SECONDS:
            return None
        self._sent_at = time.monotonic()
        return f"HSI: {self._waiting.popleft()}".encode("ascii", "replace")[:_LONGEST]
