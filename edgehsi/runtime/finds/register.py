"""A flight's finds: their numbers, and which of them are kept."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from edgehsi.alarms.board import current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.finds_file import Find, highest_number, worth_of
from edgehsi.runtime.finds.grid_places import GridPlacer
from edgehsi.runtime.finds.objects import MapObject
from edgehsi.runtime.finds.places import Place, Placer
from edgehsi.runtime.finds.sightings import Sightings
from edgehsi.runtime.finds.watch import UNKNOWN_ID, Watch
from edgehsi.runtime.sinks.paths import MapPaths, earlier_numbers

MOST_FINDS = 2000  # bounds the memory, and the file that is written again at each change

_STRIPE_SAMPLES = 2  # a faulty cell of the sensor, or dust on the slit, spoils no more
_STRIPE_FINDS = 8  # so many in the same samples are no chance, if they are also this share of all
_STRIPE_SHARE = 0.25
_SEEN_BEFORE = 0  # in place of a find's number
_DEGREE_DECIMALS = 7  # about a centimetre

# Draws the lines and samples of an object, with its lines counted from the flight's first.
Thumbnailer = Callable[[tuple[int, int], tuple[int, int]], str]


@dataclass(frozen=True, eq=False)
class WatchedMap:
    """A map whose rows are watched. `first_line` counts from the start of the flight."""

    paths: MapPaths
    first_line: int

    @cached_property
    def name(self) -> str:
        return self.paths.header.name

    def in_flight(self, lines: tuple[int, int]) -> tuple[int, int]:
        return self.first_line + lines[0], self.first_line + lines[1]


@dataclass(frozen=True, eq=False)
class Entry:
    """A find, with what the flight keeps beside it."""

    find: Find
    map: WatchedMap
    place: Place | None
    thumbnail: str | None
    why_unplaced: str | None = None


def last_find_number(paths: MapPaths) -> int:
    """In the numbered maps of that name, or 0. A restart goes on from it."""
    numbers = (highest_number(earlier.finds) for earlier in earlier_numbers(paths))
    return next(filter(None, numbers), 0)


class Register:
    """Numbers the finds of a flight, and keeps the best of each class. One thread adds to it.

    Attributes:
        entries: By number.
        left_out: How many were given up for better ones.
        changed: The maps whose finds have changed. Whoever saves them empties it.
    """

    def __init__(
        self,
        watch: Watch,
        placer: Placer | GridPlacer | None,
        radius: float,
        thumbnail: Thumbnailer | None,
        numbered_after: int,
    ) -> None:
        self._watch = watch
        self._placer = placer
        self._thumbnail = thumbnail
        self.entries: dict[int, Entry] = {}
        self.changed: set[WatchedMap] = set()
        self.left_out = 0
        self._numbered_after = numbered_after
        self._found = 0
        self._sightings = Sightings(MOST_FINDS, radius)
        self._kept = Counter[str]()  # how many entries each class has
        # A heap of worths and numbers for each class, which `_least` brings up to date.
        self._by_worth: defaultdict[str, list[tuple[float, int]]] = defaultdict(list)
        self._going_on: dict[int, int] = {}  # the number of each long object, by its key
        self._narrow_finds: Counter[tuple[int, int]] = Counter()  # by their samples
        self._board = current_board()

    def add(self, objects: Iterable[MapObject], source: WatchedMap) -> list[Entry]:
        """Gives the new finds among them, and any that were given up and have grown back in."""
        wanted = [found for found in objects if found.earlier_keys or self._has_room(found)]
        places = self._placer.places(wanted) if self._placer else [None] * len(wanted)
        added = (self._add(*pair, source) for pair in zip(wanted, places, strict=True))
        return [entry for entry in added if entry]

    def _add(self, found: MapObject, place: Place | str | None, source: WatchedMap) -> Entry | None:
        why_unplaced = None
        if isinstance(place, str):
            self._report_unplaced(found, place)
            why_unplaced = place
            place = None
        numbers = sorted(self._going_on.pop(k) for k in found.earlier_keys if k in self._going_on)
        new = None
        kept = [number for number in numbers if number in self.entries]
        given_up = [number for number in numbers if number not in (*kept, _SEEN_BEFORE)]
        self.left_out -= len(given_up)  # it is judged afresh
        if kept:
            number = self._join(kept, found, source, place)
        elif _SEEN_BEFORE in numbers:
            number = _SEEN_BEFORE
        elif given_up:
            number = given_up[0]
            if self._has_room(found):
                new = self._admit(number, found, source, place)
            elif not found.ended:
                self.left_out += 1
        elif not self._has_room(found):
            return None
        elif place and self._count_sighting(found, source, place):
            number = _SEEN_BEFORE
        else:
            self._found += 1
            number = self._numbered_after + self._found
            new = self._admit(number, found, source, place)
            self._check_for_stripe(found.samples)
        if why_unplaced and (entry := self.entries.get(number)) and not entry.place:
            self.entries[number] = replace(entry, why_unplaced=why_unplaced)
        if not found.ended:
            self._going_on[found.key] = number
        return new

    def _join(
        self, numbers: list[int], found: MapObject, source: WatchedMap, place: Place | None
    ) -> int:
        """Grow a long object's find. Those that have joined take the first one's number."""
        number, *parts = numbers
        for part in parts:
            self._remove(part)
        old = self.entries[number]
        self._store(number, found, source, place or old.place, old.thumbnail)
        return number

    def _count_sighting(self, found: MapObject, source: WatchedMap, place: Place) -> bool:
        """If an earlier pass found this object, add to that find's sightings, and say so."""
        earlier = self._sightings.seen_again(found.class_id, place, source.in_flight(found.lines))
        if not earlier:
            return False
        old = self.entries[earlier]
        find = replace(old.find, sightings=old.find.sightings + 1)
        self.entries[earlier] = replace(old, find=find)
        self.changed.add(old.map)
        return True

    def _admit(
        self, number: int, found: MapObject, source: WatchedMap, place: Place | None
    ) -> Entry:
        name = self._watch.names[found.class_id]
        if len(self.entries) >= MOST_FINDS:
            self._remove(self._least(self._class_to_give_way(name)).number)
            self._leave_out()
        lines = source.in_flight(found.lines)
        thumbnail = self._thumbnail(lines, found.samples) if self._thumbnail else None
        entry = self._store(number, found, source, place, thumbnail)
        self._kept[name] += 1
        heapq.heappush(self._by_worth[name], (entry.find.worth, number))
        return entry

    def _store(
        self,
        number: int,
        found: MapObject,
        source: WatchedMap,
        place: Place | None,
        thumbnail: str | None,
    ) -> Entry:
        find = Find(
            number=number,
            class_name=self._watch.names[found.class_id],
            class_id=0 if found.class_id == UNKNOWN_ID else found.class_id,
            pixels=found.pixels,
            confidence=found.confidence,
            map=source.name,
            lines=found.lines,
            samples=found.samples,
            latitude=round(place.centre[0], _DEGREE_DECIMALS) if place else None,
            longitude=round(place.centre[1], _DEGREE_DECIMALS) if place else None,
            sightings=self.entries[number].find.sightings if number in self.entries else 1,
        )
        if place and self._placer and self._placer.sees_ground_again:
            self._sightings.put(number, found.class_id, place, source.in_flight(found.lines)[1])
        self.entries[number] = Entry(find, source, place, thumbnail)
        self.changed.add(source)
        return self.entries[number]

    def _remove(self, number: int) -> None:
        self._sightings.remove(number)
        entry = self.entries.pop(number)
        self._kept[entry.find.class_name] -= 1
        self.changed.add(entry.map)

    def _has_room(self, found: MapObject) -> bool:
        """Whether it would be kept. If not, and it can grow no more, it counts as left out."""
        if len(self.entries) < MOST_FINDS:
            return True
        name = self._watch.names[found.class_id]
        if self._class_to_give_way(name) != name:
            return True
        if worth_of(found.pixels, found.confidence) > self._least(name).worth:
            return True
        if found.ended:
            self._leave_out()
        return False

    def _class_to_give_way(self, name: str) -> str:
        """For one more of that class: the commonest, or its own if that has nearly as many."""
        commonest, most = self._kept.most_common(1)[0]
        return name if self._kept[name] >= max(1, most - 1) else commonest

    def _least(self, name: str) -> Find:
        """The find of that class that is worth least."""
        heap = self._by_worth[name]
        while True:
            worth, number = heap[0]
            if not (entry := self.entries.get(number)):
                heapq.heappop(heap)
            elif entry.find.worth != worth:  # it has grown
                heapq.heapreplace(heap, (entry.find.worth, number))
            else:
                return entry.find

    def _leave_out(self) -> None:
        self.left_out += 1
        self._board.set(
            AlarmKind.TOO_MANY_FINDS,
            f"there are over {MOST_FINDS:,} finds, so only the best of each class are kept. "
            "Raise 'find_pixels' or 'find_confidence'.",
        )

    def _report_unplaced(self, found: MapObject, why: str) -> None:
        if not found.earlier_keys:
            long = f"the find at line {found.lines[0]} has no place: {why}"
            self._board.set(AlarmKind.FIND_NOT_PLACED, long)

    def _check_for_stripe(self, samples: tuple[int, int]) -> None:
        if samples[1] - samples[0] >= _STRIPE_SAMPLES:
            return
        self._narrow_finds[samples] += 1
        count = self._narrow_finds[samples]
        if count >= max(_STRIPE_FINDS, _STRIPE_SHARE * self._found):
            self._board.set(
                AlarmKind.FINDS_IN_A_STRIPE,
                f"{count} of {self._found} finds lie at sample {samples[0]}, so they may be a "
                "stripe of the camera's own. Take the dark and the white again.",
            )
