"""The former lists of events, for the parts that are not yet in the table of alarms."""

import enum
from typing import Any

from edgehsi.alarms.board import Cause, Severity
from edgehsi.alarms.kinds import AlarmKind

__all__ = ["Cause", "EventKind", "FileEvent", "Severity"]

FileEvent = AlarmKind


class EventKind(enum.Enum):
    """A list whose members have the names of rows in the table."""

    def report(self, long: str, **values: Any) -> None:
        AlarmKind[self.name].report(long, **values)
