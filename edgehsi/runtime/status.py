"""The status of a flight, which the console, MAVLink and the live page all show."""

from dataclasses import dataclass

from edgehsi.alarms.board import Alarm


@dataclass(frozen=True)
class Status:
    """The flight over the last half second or so.

    Attributes:
        lines_expected: The length of a recording.
        queue: Lines that have arrived, and wait to be classified or written.
        unsaved_lines: Lines that are classified, and that a power cut would lose.
        alarms: What is wrong now, the gravest first.
        cover: The share of recent pixels in each class, by id.
        is_capturing: Whether lines go into a map now. Between legs they do not.
        leg: The number in the name of that map, if it has one.
        lines_saved: The rows of all the flight's maps that are safe on disk.
    """

    lines_in: int = 0
    lines_dropped: int = 0
    lines_per_second: float = 0.0
    queue: int = 0
    latency_ms: float = 0.0
    cover: tuple[tuple[int, float], ...] = ()
    lines_expected: int | None = None
    unsaved_lines: int = 0
    bad_share: float = 0.0
    unknown_share: float = 0.0
    disk_minutes: float | None = None
    alarms: tuple[Alarm, ...] = ()
    is_capturing: bool = True
    leg: int | None = None
    lines_saved: int = 0
