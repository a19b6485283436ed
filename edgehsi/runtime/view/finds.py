"""What the page is told of finds, and of the track."""

import itertools
from collections.abc import Iterable
from typing import Any

from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.finds.places import Degrees, metres_from
from edgehsi.runtime.finds.register import Entry
from edgehsi.runtime.profile import FlightProfile


class FindsFeed:
    """Gives each page every find once, and again only when it changes. One thread asks at a time.

    Each change has a rising revision, and a page says which was the last that it had. So the page
    holds all the finds, and still has them when the link or the flight has ended.
    """

    def __init__(self, finder: Finder, profile: FlightProfile) -> None:
        self._finder = finder
        self._why_never_placed = _why_never_placed(profile)
        self._revisions = itertools.count(1)
        self._known: dict[int, tuple[int, Entry]] = {}  # by number
        self._origin: Degrees | None = None

    def state(self, after: int, most: int, thumbnails: Iterable[int]) -> dict[str, Any]:
        """The `most` earliest changes `after` that revision, and those finds' `thumbnails`."""
        entries = self._finder.register.entries.copy()
        self._known = {number: self._revised(number, entry) for number, entry in entries.items()}
        changes = sorted(known for known in self._known.values() if known[0] > after)
        sent = changes[:most]
        return {
            "changed": [self._row(entry) for _, entry in sent],
            "revision": sent[-1][0] if sent else after,
            "has_more": len(changes) > most,
            "kept": _runs(sorted(entries)),
            "thumbnails": {n: entries[n].thumbnail for n in thumbnails if n in entries},
            "has_plan": not self._why_never_placed,
            "track": [self._on_the_plan(point[2]) for point in self._finder.track.points.copy()],
        }

    def _revised(self, number: int, entry: Entry) -> tuple[int, Entry]:
        known = self._known.get(number)
        return known if known and known[1] is entry else (next(self._revisions), entry)

    def _row(self, entry: Entry) -> dict[str, Any]:
        find = entry.find
        return {
            "number": find.number,
            "name": find.class_name,
            "pixels": find.pixels,
            "confidence": round(find.confidence, 2),
            "worth": round(find.worth, 1),
            "leg": entry.map.paths.number,
            "line": find.lines[0],
            "coordinates": find.coordinates,
            "point": self._on_the_plan(entry.place.centre) if entry.place else None,
            "why_unplaced": None if entry.place else entry.why_unplaced or self._why_never_placed,
        }

    def _on_the_plan(self, position: Degrees) -> tuple[float, float]:
        """Metres east and south of the first position that was asked about."""
        self._origin = self._origin or position
        north, east = metres_from(self._origin, position)
        return round(east, 1), round(-north, 1)


def _why_never_placed(profile: FlightProfile) -> str | None:
    if not profile.mavlink:
        return "there are no poses. Set 'mavlink'."
    if not (profile.fov or profile.view_angles):
        return "the field of view is unknown. Set 'fov'."
    return None


def _runs(numbers: list[int]) -> list[list[int]]:
    """The first and the last of each run of consecutive numbers."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number - 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return runs
