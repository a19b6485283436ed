"""Events: what goes wrong in a flight, or comes right again, in a form for each audience.

Each part of a flight lists its kinds of event in an `EventKind` enum. The console gets the long
form through `logging`. MAVLink, the live page and `doctor` get the `Event`, through `listening`.
"""

import enum
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

log = logging.getLogger(__name__)

# A MAVLink STATUSTEXT holds 50 characters, of which "HSI: " takes five.
SHORT_LENGTH = 45


class Severity(enum.IntEnum):
    """How grave an event is."""

    NOTICE = 1  # a fault is over, or there is nothing to do
    WARNING = 2  # the results may be worse than they could be
    CRITICAL = 3  # data is being lost, or the map is of no use


@dataclass(frozen=True)
class Event:
    """One thing that happened, with its remedy: `short` for the pilot, `long` for a log."""

    kind: "EventKind"
    severity: Severity
    short: str
    long: str


class Cause(NamedTuple):
    """The likely reason for an event and its remedy, to end its short form and its long one."""

    short: str
    long: str


_listeners: list[Callable[[Event], None]] = []


class EventKind(enum.Enum):
    """The base of each list of events. A member is a severity, and the short form's template."""

    def report(self, long: str, **values: object) -> None:
        """Log the event, and tell the listeners. `values` fill the short form's template."""
        severity, template = self.value
        event = Event(self, severity, template.format(**values), long)
        log.log(logging.INFO if severity == Severity.NOTICE else logging.WARNING, "%s", long)
        for listener in _listeners.copy():
            listener(event)


class FileEvent(EventKind):
    """The kinds of warning about an input file that is odd, but can still be read."""

    ODD_FILE = Severity.WARNING, "An input file is odd. Read the log"


@contextmanager
def listening(listener: Callable[[Event], None]) -> Iterator[None]:
    """Call `listener` with every event in this process, on the thread that reports it."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
