"""The former name of the table of alarms."""

from edgehsi.alarms.kinds import AlarmKind

FileEvent = AlarmKind
