"""A flight whose legs are cut by line number, so that a day of them takes seconds."""

import os
import time

import numpy as np

from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.flight.parts import Parts


class ByHand:
    """A schedule that is told each leg's number, or 0 for none, or None to leave lines waiting."""

    is_one_leg, is_capturing = False, True

    def __init__(self):
        self.changes = [(-np.inf, 0)]

    def set(self, leg):
        self.changes = [*self.changes[-9:], (time.monotonic(), leg)]

    def claim(self, leg):
        """Give it the lines that wait, too."""
        self.changes = [(at, leg if old is None else old) for at, old in self.changes]

    def leg_at(self, moment, now):
        return next(leg for at, leg in reversed(self.changes) if at <= moment)


class Sorties(Flight):
    """Its lines are pushed, and its schedule is `by_hand`."""

    def __init__(self, *arguments, **keys):
        super().__init__(*arguments, numbered=True, **keys)
        self.by_hand = ByHand()

    def _make_parts(self) -> Parts:
        self.parts = super()._make_parts()
        self.parts.schedule = self.by_hand
        return self.parts

    def fly(self, leg, lines):
        self.by_hand.set(leg)
        for line in lines:
            self.push(line, wait=True)


def open_descriptors():
    return len(os.listdir("/proc/self/fd"))  # noqa: PTH208
