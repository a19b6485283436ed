"""Accounting for lines: each one that goes in comes out once, in order, as a row of the map."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from edgehsi.errors import require_that
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.classes import class_ids
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.stepper import joined_outputs


class Flag(enum.IntFlag):
    """What happened to a line, if it was lost or follows a gap."""

    DROPPED = 1  # it arrived, and was given up to keep pace
    MISSING = 2  # it never arrived whole
    RESTART = 4  # the first line after a gap: a trained model has no context behind it


LOST = Flag.DROPPED | Flag.MISSING
BRIDGED_LINES = 32  # an object goes on across so many lost lines, so that gaps do not multiply it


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
        novelty: (lines, samples) float32, where over 1 is unlike any ground in training. It is 0
            at bad pixels, and everywhere for a detector or a bundle of format 1.
        unknown_pixels: (lines,) how many came out unclassified for their novelty.
        scores: (lines, scores, samples) float32 from a detector: the anomaly's, and then each
            target's. 1 is the threshold, and bad pixels have 0. A trained model has no scores.
    """

    first_line: int
    labels: np.ndarray
    confidence: np.ndarray
    probabilities: np.ndarray
    counters: np.ndarray
    timestamps: np.ndarray
    flags: np.ndarray
    bad_pixels: np.ndarray
    novelty: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    unknown_pixels: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    scores: np.ndarray = field(default_factory=lambda: np.zeros((0, 0, 0), np.float32))

    def __len__(self) -> int:
        return len(self.labels)


def joined(parts: Sequence[Classified]) -> Classified:
    """Consecutive results as one."""
    if len(parts) == 1:
        return parts[0]
    arrays = (np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Classified)[1:])
    return Classified(parts[0].first_line, *arrays)


def no_rows(manifest: Manifest, samples: int, probabilities: bool) -> Classified:
    """A result with no rows, whose arrays have the types and the other sizes of any."""
    return Classified(
        first_line=0,
        labels=np.zeros((0, samples), class_ids(manifest.classes).dtype),
        confidence=np.zeros((0, samples), np.float32),
        probabilities=np.zeros((0, len(manifest.classes) * probabilities, samples), np.float32),
        counters=np.zeros(0, np.int64),
        timestamps=np.zeros(0),
        flags=np.zeros(0, np.uint8),
        bad_pixels=np.zeros(0, np.int64),
        novelty=np.zeros((0, samples), np.float32),
        scores=np.zeros((0, len(manifest.score_names), samples), np.float32),
    )


@dataclass(frozen=True)
class Gap:
    """Lines that were lost. With none, it still marks a break that context must not cross."""

    lines: int
    flag: Flag
    noticed: float
    counter: int | None = None


@dataclass(frozen=True)
class Refusal:
    """The thresholds beyond which a sound pixel is left unclassified."""

    min_confidence: float = 0.0
    max_novelty: float = 1.0

    def __post_init__(self) -> None:
        require_that(0 <= self.min_confidence <= 1, "'min_confidence' must be from 0 to 1.")
        require_that(self.max_novelty > 0, "'max_novelty' must be above 0; inf keeps every pixel.")


class RowMaker:
    """Turns a back end's outputs, and the gaps between them, into numbered rows of the map."""

    def __init__(self, backend: Backend, refusal: Refusal, counter_bytes: int = 8) -> None:
        self._ids = class_ids(backend.manifest.classes)
        self._refusal = refusal
        self._modulus = min(256**counter_bytes, 2**62)
        self._shape = (len(self._ids) * backend.wants_probabilities, backend.samples)
        self._scores_shape = (len(backend.manifest.score_names), backend.samples)
        none: dict[str, np.ndarray] = {
            name: np.zeros(*tensor) for name, tensor in backend.tensors(0).items()
        }
        self._no_output = backend.step_output(none, 0)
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
            flags[0] = Flag.RESTART
            self._restarting = False
        self._hold(valid != 0, self._count(counter, len(valid)), timestamps, flags)
        return self._rows(outputs)

    def bridge(self, gap: Gap) -> Classified:
        """Take a gap that the back end is not told of. Its unclassified rows wait their turn."""
        self._hold(
            np.zeros((gap.lines, self._shape[1]), bool),
            self._count(gap.counter, gap.lines),
            np.full(gap.lines, gap.noticed),
            np.full(gap.lines, gap.flag, np.uint8),
        )
        self._restarting = True
        return self._rows([])

    def _hold(self, *new: np.ndarray) -> None:
        self._held = tuple(np.concatenate(pair) for pair in zip(self._held, new, strict=True))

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
            np.zeros(shape, np.float32),
            np.zeros(lines, np.int64),
            np.zeros((lines, *self._scores_shape), np.float32),
        )
        self._rows_out += lines
        self._restarting = True
        return lost

    def _count(self, counter: int | None, lines: int) -> np.ndarray:
        first = self._counter if counter is None else counter % self._modulus
        self._counter = first + lines
        return np.arange(first, first + lines) % self._modulus

    def _rows(self, outputs: list[StepOutput]) -> Classified:
        found = joined_outputs(outputs or [self._no_output])
        if (bridged := self._held[-1] & int(LOST) != 0).any():
            found = _with_bridged_rows(found, bridged)
        lines = len(found.labels)
        good, counters, timestamps, flags = (array[:lines] for array in self._held)
        self._held = tuple(array[lines:] for array in self._held)
        indices = found.labels
        confidence = found.confidence
        novelty = found.novelty if len(found.novelty) else np.zeros_like(confidence)
        probabilities = found.probabilities
        if not self._shape[0]:
            probabilities = np.zeros((lines, *self._shape), np.float32)
        scores = found.scores
        if not len(scores):
            scores = np.zeros((lines, *self._scores_shape), np.float32)
        # A reduced-precision graph can overflow; such a pixel is bad, not a class.
        good = good & np.isfinite(confidence + novelty)
        labels = self._ids.take(indices, mode="clip")
        bad = ~good
        if bad.any():
            labels[bad] = confidence[bad] = novelty[bad] = probabilities.transpose(0, 2, 1)[bad] = 0
            bad[bridged[:lines]] = False  # a lost line has no pixels
        unknown = novelty > self._refusal.max_novelty
        labels[unknown] = 0
        if self._refusal.min_confidence:
            labels[confidence < self._refusal.min_confidence] = 0
        first = self._rows_out
        self._rows_out = self._rows_out + lines
        arrays = labels, confidence, probabilities, counters, timestamps, flags
        return Classified(first, *arrays, _in_each_row(bad), novelty, _in_each_row(unknown), scores)


def _with_bridged_rows(found: StepOutput, bridged: np.ndarray) -> StepOutput:
    """Add a row of zeros for each held line that is `bridged`, up to the next with no output."""
    stepped = np.append(np.flatnonzero(~bridged), len(bridged))
    places = stepped[: len(found.labels)]
    lines = stepped[len(found.labels)]

    def spread(part: np.ndarray) -> np.ndarray:
        if len(part) < len(places):  # an output that this back end does not give
            return part
        whole = np.zeros((lines, *part.shape[1:]), part.dtype)
        whole[places] = part
        return whole

    return StepOutput(*map(spread, found))


def _in_each_row(marked: np.ndarray) -> np.ndarray:
    return marked.sum(axis=1) if marked.any() else np.zeros(len(marked), np.int64)
