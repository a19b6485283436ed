"""Whether an object is one that the camera has passed over before."""

import math
from dataclasses import replace

import numpy as np

from edgehsi.runtime.finds.places import Degrees, Place, metres_from

_TURNED_DEGREES = 90  # no pass bends so much between two neighbours


class Sightings:
    """The places of up to `most` finds, by number. Two passes may be `radius` metres apart."""

    def __init__(self, most: int, radius: float) -> None:
        self._radius = radius
        self._origin: Degrees | None = None
        # Each find has a slot. Its row, for a quick search: north, east, reach and class.
        self._table = np.full((4, most), np.nan, np.float32)
        self._slots: dict[int, int] = {}
        self._free = list(range(most))
        self._held: dict[int, tuple[int, Place, int]] = {}  # by slot: number, place and last line

    def put(self, number: int, class_id: int, place: Place, last_line: int) -> None:
        """Add a find, or move it. Lines count from the start of the flight."""
        self.remove(number)
        self._origin = self._origin or place.centre
        slot = self._slots[number] = self._free.pop()
        self._table[:, slot] = *metres_from(self._origin, place.centre), place.reach, class_id
        self._held[slot] = number, place, last_line

    def remove(self, number: int) -> None:
        if (slot := self._slots.pop(number, None)) is not None:
            self._table[:, slot] = np.nan
            self._free.append(slot)

    def seen_again(self, class_id: int, place: Place, lines: tuple[int, int]) -> int | None:
        """The nearest find that this may be. No neighbour on this pass is then taken for it."""
        if not self._origin:
            return None
        (north, east) = metres_from(self._origin, place.centre)
        (norths, easts, reaches, classes) = self._table
        reaches = reaches + (place.reach + max(self._radius, place.pixel))
        near = ((norths - north) ** 2 + (easts - east) ** 2 < reaches**2) & (classes == class_id)
        held = ((slot, *self._held[slot]) for slot in near.nonzero()[0].tolist())
        distances = [
            (self._distance(old, place), slot) for slot, _, old, last in held if last < lines[0]
        ]
        distance, slot = min(distances, default=(math.inf, 0))
        if distance > 1:
            return None
        number, old, _ = self._held[slot]
        self._held[slot] = number, replace(old, heading=place.heading, flown=place.flown), lines[1]
        return number

    def _distance(self, old: Place, new: Place) -> float:
        """A squared Mahalanobis distance: up to 1 where two sightings may be of one object.

        Within one pass, errors of position are shared, so neighbours are told apart: only objects
        that overlap are the same, as when a hovering aircraft rocks.
        """
        turned = abs(math.remainder(new.heading - old.heading, 360)) > _TURNED_DEGREES
        went_away = new.flown - old.flown > 2 * (self._radius + old.reach + new.reach)
        error = max(self._radius if turned or went_away else 0, new.pixel)
        north, east = metres_from(old.centre, new.centre)
        a = old.extent[0] + new.extent[0] + error**2
        b = old.extent[1] + new.extent[1]
        c = old.extent[2] + new.extent[2] + error**2
        return (c * north**2 - 2 * b * north * east + a * east**2) / (a * c - b * b)
