"""Accounting for lines: each one that goes in comes out once, in order, as a row of the map."""

import enum
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from edgehsi.formats.classes import class_ids
from edgehsi.runtime.backends.base import Backend, StepOutput

log = logging.getLogger(__name__)

# A counter has been reset if it jumps further than this, and than a camera could have gone since.
_LONGEST_GAP, _FASTEST_LINES_A_SECOND = 100_000, 2_000


class Flag(enum.IntFlag):
    """What happened to a line."""

    DROPPED = 1  # it arrived, and was given up to keep pace
    MISSING = 2  # it never arrived whole
    RESTART = 4  # the first line after a gap: it has no context behind it


LOST = Flag.DROPPED | Flag.MISSING


@dataclass(frozen=True)
class Classified:
    """Consecutive rows of the map. There may be none. The arrays are the caller's to keep.

    Attributes:
        first_line: The number of the first row, from 0, counting lost lines too.
        labels: (lines, samples) class ids, with 0 for unclassified.
        confidence: (lines, samples) float32, the winning probability; 0 at bad pixels.
        probabilities: (lines, classes, samples) if they were asked for, else with no classes.
        counters: (lines,) the camera's line counters, or the row numbers if none were given.
        timestamps: (lines,) seconds, as they were pushed.
        flags: (lines,) 1 for dropped, 2 for missing, 4 for the first line after a gap.
        bad_pixels: (lines,) how many were not finite, no-data or saturated.
    """

    first_line: int
    labels: np.ndarray
    confidence: np.ndarray
    probabilities: np.ndarray
    counters: np.ndarray
    timestamps: np.ndarray
    flags: np.ndarray
    bad_pixels: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)


def joined(parts: Sequence[Classified]) -> Classified:
    """Consecutive results as one."""
    if len(parts) == 1:
        return parts[0]
    arrays = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Classified)[1:])
    return Classified(parts[0].first_line, *arrays)


class CounterWatch:
    """Finds the lines that a camera's counter says were lost."""

    def __init__(self, modulus: int = 2**64) -> None:
        self._modulus = modulus
        self._expected: int | None = None
        self._seen_at = time.monotonic()

    def skipped(self, counter: int, lines: int) -> int | None:
        """How many lines are missing before these; 0 for a break of unknown length; else None."""
        expected, self._expected = self._expected, (counter + lines) % self._modulus
        away, self._seen_at = time.monotonic() - self._seen_at, time.monotonic()
        if expected is None or counter == expected:
            return None
        longest = min(self._modulus // 2, max(_LONGEST_GAP, away * _FASTEST_LINES_A_SECOND))
        if (missing := (counter - expected) % self._modulus) <= longest:
            return missing
        log.warning("the line counter went from %d to %d: taking it as reset.", expected, counter)
        return 0


class RowMaker:
    """Turns a `Stepper`'s outputs, and the gaps between them, into rows."""

    def __init__(self, backend: Backend, min_confidence: float) -> None:
        self._ids = class_ids(backend.manifest.classes)
        self._min_confidence = min_confidence
        self._shape = (len(self._ids) * backend.wants_probabilities, backend.samples)
        self._rows_out = self._counter = 0
        self._restarting = False
        # For the lines inside the look-ahead: good pixels, counters, timestamps and flags.
        self._held: tuple[np.ndarray, ...] = (
            np.zeros((0, backend.samples), bool),
            np.zeros(0, np.int64),
            np.zeros(0),
            np.zeros(0, np.uint8),
        )

    def add(
        self,
        valid: np.ndarray,
        counter: int | None,
        timestamps: np.ndarray,
        outputs: list[StepOutput],
    ) -> Classified:
        """Take the (lines, samples) flags of lines that were fed, and what feeding them gave."""
        flags = np.zeros(len(valid), np.uint8)
        if self._restarting:
            flags[0], self._restarting = Flag.RESTART, False
        new = (valid != 0, self._count(counter, len(valid)), timestamps, flags)
        self._held = tuple(np.concatenate(pair) for pair in zip(self._held, new, strict=True))
        return self._rows(outputs)

    @property
    def held(self) -> int:
        """How many lines are inside the look-ahead."""
        return len(self._held[0])

    def nothing(self) -> Classified:
        return self._rows([])

    def flush(self, outputs: list[StepOutput]) -> Classified:
        """Take what finishing gave: the rows that were still inside the look-ahead."""
        self._restarting = bool(self._rows_out or self.held)
        return self._rows(outputs)

    def lost(self, lines: int, flag: Flag, counter: int | None, timestamp: float) -> Classified:
        """An unclassified row for each lost line. Flush first, so that no context crosses them."""
        shape = (lines, self._shape[1])
        lost = Classified(
            self._rows_out,
            np.zeros(shape, self._ids.dtype),
            np.zeros(shape, np.float32),
            np.zeros((lines, *self._shape), np.float32),
            self._count(counter, lines),
            np.full(lines, timestamp),
            np.full(lines, flag, np.uint8),
            np.zeros(lines, np.int64),
        )
        self._rows_out += lines
        self._restarting = True
        return lost

    def _count(self, counter: int | None, lines: int) -> np.ndarray:
        first = self._counter if counter is None else counter % 2**62
        self._counter = first + lines
        return np.arange(first, first + lines)

    def _rows(self, outputs: list[StepOutput]) -> Classified:
        lines = sum(len(output.labels) for output in outputs)
        good, counters, timestamps, flags = (array[:lines] for array in self._held)
        self._held = tuple(array[lines:] for array in self._held)
        indices, confidence = np.zeros(good.shape, int), np.zeros(good.shape, np.float32)
        probabilities = np.zeros((lines, *self._shape), np.float32)
        if outputs:
            indices, confidence, found, _ = (
                np.concatenate(part) for part in zip(*outputs, strict=True)
            )
            probabilities = found if self._shape[0] else probabilities
        # A reduced-precision graph can overflow; such a pixel is bad, not a class.
        good = good & np.isfinite(confidence)
        labels, bad = self._ids.take(indices, mode="clip"), ~good
        if bad.any():
            labels[bad] = confidence[bad] = probabilities.transpose(0, 2, 1)[bad] = 0
        if self._min_confidence:
            labels[confidence < self._min_confidence] = 0
        first, self._rows_out = self._rows_out, self._rows_out + lines
        bad_pixels = np.count_nonzero(bad, axis=1)
        return Classified(
            first, labels, confidence, probabilities, counters, timestamps, flags, bad_pixels
        )
