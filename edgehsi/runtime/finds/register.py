"""A flight's finds: which objects are new, which were seen before, and which are kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from edgehsi.formats.outputs.finds_file import Find
from edgehsi.runtime.finds.objects import MapObject
from edgehsi.runtime.finds.places import Place, Placer, metres_from
from edgehsi.runtime.finds.watch import UNKNOWN_ID, FindEvent, Watch
from edgehsi.runtime.sinks.paths import MapPaths

MOST_FINDS = 2000  # bounds the memory, and the file that is written again at each change

_SEEN_BEFORE = 0  # in place of a find's number
_DEGREE_DECIMALS = 7  # about a centimetre
_DEGREES_A_METRE = 1 / 110_000  # of latitude, at most

# Draws the lines and samples of an object, with its lines counted from the flight's first.
Thumbnailer = Callable[[tuple[int, int], tuple[int, int]], str]


@dataclass(frozen=True, eq=False)
class WatchedMap:
    """A map whose rows are watched. `first_line` counts from the start of the flight."""

    paths: MapPaths
    first_line: int


@dataclass(frozen=True, eq=False)
class Entry:
    """A find, with what the flight keeps beside it. `place` and `last_line` are as last seen."""

    find: Find
    map: WatchedMap
    place: Place | None
    last_line: int
    thumbnail: str | None


class Register:
    """Numbers the finds of a flight, and keeps the best of them. One thread adds to it.

    Attributes:
        entries: By number.
        left_out: How many were given up for better ones.
        changed: The maps whose finds have changed. Whoever saves them empties it.
    """

    def __init__(
        self, watch: Watch, placer: Placer | None, radius: float, thumbnail: Thumbnailer | None
    ) -> None:
        self._watch, self._placer, self._radius, self._thumbnail = watch, placer, radius, thumbnail
        self.entries: dict[int, Entry] = {}
        self.changed: set[WatchedMap] = set()
        self.left_out = self._last_number = 0
        self._least_worth = 0.0  # that a new find must beat, once there are too many
        self._going_on: dict[int, int] = {}  # the number of each long object, by its key
        self._said_unplaced = False

    def add(self, found: MapObject, source: WatchedMap) -> Entry | None:
        """Gives the entry if it is a new find."""
        numbers = sorted(self._going_on.pop(k) for k in found.earlier_keys if k in self._going_on)
        parts, new = [self.entries[n] for n in numbers if n in self.entries], None
        if parts:
            number = self._extend(parts, found)
        elif numbers:
            number = numbers[0]
        elif (
            len(self.entries) >= MOST_FINDS and found.pixels * found.confidence <= self._least_worth
        ):
            self._leave_out(found.ended)
            return None
        elif (place := self._place(found)) and self._seen_again(found, place, source):
            number = _SEEN_BEFORE
        else:
            number = self._last_number = self._last_number + 1
            new = self._store(number, found, source, place)
            self._make_room()
        if not found.ended:
            self._going_on[found.key] = number
        return new

    def _place(self, found: MapObject) -> Place | None:
        place = self._placer.place(found) if self._placer else None
        if not isinstance(place, str):
            return place
        if not (self._said_unplaced or found.earlier_keys):
            self._said_unplaced = True
            FindEvent.NOT_PLACED.report(f"the find at line {found.lines[0]} has no place: {place}")
        return None

    def _store(
        self, number: int, found: MapObject, source: WatchedMap, place: Place | None
    ) -> Entry:
        first, last = (source.first_line + line for line in found.lines)
        old = self.entries.get(number)
        thumbnail = (
            self._thumbnail((first, last), found.samples) if self._thumbnail and not old else None
        )
        find = Find(
            number=number,
            class_name=self._watch.names[found.class_id],
            class_id=0 if found.class_id == UNKNOWN_ID else found.class_id,
            pixels=found.pixels,
            confidence=round(found.confidence, 4),
            map=source.paths.header.name,
            lines=found.lines,
            samples=found.samples,
            latitude=round(place.centre[0], _DEGREE_DECIMALS) if place else None,
            longitude=round(place.centre[1], _DEGREE_DECIMALS) if place else None,
            sightings=old.find.sightings if old else 1,
        )
        self.entries[number] = Entry(find, source, place, last, old.thumbnail if old else thumbnail)
        self.changed.add(source)
        return self.entries[number]

    def _extend(self, parts: list[Entry], found: MapObject) -> int:
        """A long object has grown. Finds that have turned out to be parts of it take one number."""
        first, *others = parts
        for other in others:
            del self.entries[other.find.number]
        self._store(first.find.number, found, first.map, self._place(found) or first.place)
        return first.find.number

    def _make_room(self) -> None:
        if len(self.entries) > MOST_FINDS:
            slightest = min(self.entries.values(), key=lambda entry: entry.find.worth)
            self._least_worth = slightest.find.worth
            self.changed.add(self.entries.pop(slightest.find.number).map)
            self._leave_out(True)

    def _leave_out(self, counted: bool) -> None:
        if counted and not self.left_out:
            FindEvent.TOO_MANY.report(
                f"there are over {MOST_FINDS:,} finds, so only the best are kept. Raise "
                "'find_pixels' or 'find_confidence'."
            )
        self.left_out += counted

    def _seen_again(self, found: MapObject, place: Place, source: WatchedMap) -> bool:
        """Count it as a sighting of the nearest find of its class, if one is near enough."""
        name, nearest, least = self._watch.names[found.class_id], None, 1.0
        latitude, reach = place.centre[0], place.reach + self._radius + place.pixel
        for entry in self.entries.values():
            old = entry.place
            if not old or abs(old.centre[0] - latitude) > (old.reach + reach) * _DEGREES_A_METRE:
                continue
            if (
                entry.find.class_name != name
                or entry.last_line >= source.first_line + found.lines[0]
            ):
                continue
            if (distance := self._distance(old, place)) <= least:
                nearest, least = (entry, old), distance
        if nearest:
            entry, old = nearest
            self.entries[entry.find.number] = replace(
                entry,
                find=replace(entry.find, sightings=entry.find.sightings + 1),
                place=replace(old, heading=place.heading, flown=place.flown),
                last_line=source.first_line + found.lines[1],
            )
            self.changed.add(entry.map)
        return bool(nearest)

    def _distance(self, old: Place, new: Place) -> float:
        """Up to 1 where two sightings may be of one object.

        Within one pass, errors of position are shared, so neighbours are told apart: only objects
        that overlap are the same, as when a hovering aircraft rocks. Passes may be a radius out.
        """
        turned = abs(math.remainder(new.heading - old.heading, 360)) > 90
        went_away = new.flown - old.flown > 2 * (self._radius + old.reach + new.reach)
        error = max(self._radius if turned or went_away else 0, new.pixel)
        apart = np.array(metres_from(old.centre, new.centre))
        return float(apart @ np.linalg.solve(old.extent + new.extent + error**2 * np.eye(2), apart))
