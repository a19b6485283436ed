"""Counting the lines and pixels of a flight, or of one leg."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.formats.classes import ClassInfo
from edgehsi.runtime.classifier.rows import LOST, Classified
from edgehsi.runtime.status import Status


@dataclass(frozen=True)
class Cover:
    """How much of a map one class takes."""

    id: int
    name: str
    pixels: int
    share: float


@dataclass(frozen=True)
class Totals:
    """A whole flight's counts. `seconds` run from the first line's arrival to the last row."""

    lines_in: int
    lines_classified: int
    lines_dropped: int
    lines_per_second: float
    seconds: float
    worst_latency_ms: float
    bad_pixels: int
    unknown_pixels: int
    cover: list[Cover]


@dataclass(frozen=True)
class Counts:
    """Of some rows. `pixels` is by class id, and lost lines are unclassified.

    Attributes:
        first_time: When the first of the lines came, or was lost. NaN if that is not known.
        first_arrival: The same for the first that was classified.
    """

    pixels: np.ndarray
    lines: int = 0
    classified: int = 0
    bad: int = 0
    unknown: int = 0
    first_time: float = np.nan
    first_arrival: float = np.nan

    def __add__(self, later: "Counts") -> "Counts":
        return Counts(
            self.pixels + later.pixels,
            self.lines + later.lines,
            self.classified + later.classified,
            self.bad + later.bad,
            self.unknown + later.unknown,
        )


class Tally:
    """Adds up counts. One thread may add while another asks."""

    def __init__(self, classes: Sequence[ClassInfo], samples: int) -> None:
        self._classes = classes
        self._samples = samples
        self._now = self._then = Counts(np.zeros(max(c.id for c in classes) + 1, np.int64))
        self._asked_at = time.monotonic()
        self._first_arrival = self._last_written = self._latency = self._worst_latency = 0.0

    def count(self, rows: Classified) -> Counts:
        """What to `add` for those rows, here or to any other tally of the same classes."""
        arrivals = rows.timestamps[rows.flags & int(LOST) == 0]
        return Counts(
            pixels=np.bincount(rows.labels.ravel(), minlength=len(self._now.pixels)),
            lines=len(rows),
            classified=len(arrivals),
            bad=int(rows.bad_pixels.sum()),
            unknown=int(rows.unknown_pixels.sum()),
            first_time=float(rows.timestamps[0]),
            first_arrival=float(arrivals[0]) if len(arrivals) else np.nan,
        )

    def add(self, counts: Counts) -> None:
        """Call it once the rows are written."""
        now = time.monotonic()
        if not self._now.lines:
            self._first_arrival = float(np.nan_to_num(counts.first_time, nan=self._asked_at))
        self._last_written = now
        self._now += counts
        if not math.isnan(counts.first_arrival):
            self._latency = now - counts.first_arrival
            self._worst_latency = max(self._worst_latency, self._latency)

    def status(self) -> Status:
        """How things have gone since the last call."""
        then = self._then
        now = self._now
        seconds = time.monotonic() - self._asked_at
        self._then = now
        self._asked_at = time.monotonic()
        recent = (now.pixels - then.pixels) / max(1, (now.pixels - then.pixels).sum())
        pixels = max(1, (now.classified - then.classified) * self._samples)
        return Status(
            now.lines,
            now.lines - now.classified,
            (now.classified - then.classified) / max(seconds, 1e-9),
            latency_ms=1000 * self._latency,
            cover=tuple((c.id, float(recent[c.id])) for c in self._classes if recent[c.id]),
            bad_share=(now.bad - then.bad) / pixels,
            unknown_share=(now.unknown - then.unknown) / pixels,
        )

    def totals(self) -> Totals:
        counts = self._now
        seconds = self._last_written - self._first_arrival
        shares = counts.pixels / max(1, counts.pixels.sum())
        names = [(0, "Unclassified"), *((c.id, c.name) for c in self._classes)]
        return Totals(
            lines_in=counts.lines,
            lines_classified=counts.classified,
            lines_dropped=counts.lines - counts.classified,
            lines_per_second=counts.classified / seconds if seconds else 0.0,
            seconds=seconds,
            worst_latency_ms=1000 * self._worst_latency,
            bad_pixels=counts.bad,
            unknown_pixels=counts.unknown,
            cover=[Cover(i, name, int(counts.pixels[i]), float(shares[i])) for i, name in names],
        )
