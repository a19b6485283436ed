"""From raw lines to rows of the map. A flight and the Python classifier both drive this."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.native.correction import open_correction
from edgehsi.runtime.backends.native.counts_pass import can_read
from edgehsi.runtime.backends.stepper import Stepper
from edgehsi.runtime.classifier.rows import BRIDGED_LINES, Classified, Gap, Refusal, RowMaker

log = logging.getLogger(__name__)

_GAP_ROWS = 16  # made at a time, so that a gap of minutes takes little memory

# Rows that are yet to be made. Call each once, in order, on any one thread.
PendingRows = Callable[[], Classified]


def start_backend(
    bundle: Bundle, samples: int, choice: BackendChoice, probabilities: bool = False
) -> Backend:
    """Open a back end for a flight, and say which it is."""
    backend, why = open_backend(bundle, samples, choice, probabilities)
    announce_backend(backend, why)
    return backend


def announce_backend(backend: Backend, why: str) -> None:
    log.info("Running on %s in %s: %s.", backend.name, backend.precision, why)
    if not (backend.manifest.novelty or backend.manifest.detector):
        log.info("This bundle cannot tell unknown ground. To have that, train it again.")


@dataclass(frozen=True, eq=False)
class PreparedLines:
    """Consecutive lines that are corrected, and ready for a back end's step."""

    values: np.ndarray
    valid: np.ndarray
    timestamps: np.ndarray
    counter: int | None


class Core:
    """Turns raw lines into rows of the map, in three stages which may each have a thread.

    They are `prepare`, `step`, and calling the pending rows that it gives. That is a stage of its
    own because each NumPy call lets go of the interpreter's lock, and getting the lock back would
    cost the thread that steps more than the call.
    """

    def __init__(
        self, corrector: Corrector, backend: Backend, refusal: Refusal, counter_bytes: int = 8
    ) -> None:
        self.corrector = corrector
        self.backend = backend
        backend.suit(corrector)
        self.rows = RowMaker(backend, refusal, counter_bytes)
        self.stepper = Stepper(backend)
        self._lost_in_a_row = 0
        line_values = backend.manifest.input.bands * backend.samples
        self._piece = backend.input_buffers(max(1, backend.piece_values // line_values))[0]
        self._in_c = open_correction(keep_cached=backend.correction_buffer(0) is None)

    def prepare(
        self, raw: np.ndarray, timestamps: np.ndarray, counter: int | None
    ) -> PreparedLines:
        """Correct up to the back end's `batch` of (lines, samples, bands), which are not kept."""
        valid = np.empty(raw.shape[:2], np.float32)
        values = self.backend.from_counts(self.corrector, raw, valid)
        if values is None:
            values = self._backend_input(raw, valid)
        return PreparedLines(values, valid, timestamps, counter)

    def _backend_input(self, raw: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Correct into the back end's buffer, or else in pieces that its `prepare` finds cached."""
        if (room := self.backend.correction_buffer(len(raw))) is not None:
            self._correct(raw, room, valid)
            return room
        parts = []
        for rows in self._pieces(len(raw)):
            values = self._piece[: len(raw[rows])]
            self._correct(raw[rows], values, valid[rows])
            parts.append(self.backend.prepare(values))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _correct(self, raw: np.ndarray, values: np.ndarray, valid: np.ndarray) -> None:
        with self.backend.correcting():
            if self._in_c and can_read(raw):
                self._in_c.apply(self.corrector, raw, values, valid)
                return
            for rows in self._pieces(len(raw)):
                self.corrector.apply(raw[rows], values[rows], valid[rows])

    def _pieces(self, lines: int) -> list[slice]:
        most = len(self._piece)
        return [slice(start, start + most) for start in range(0, lines, most)]

    def no_lines(self) -> PreparedLines:
        """What to step when no more lines come, so that any that the stepper holds are run."""
        return PreparedLines(*self.backend.input_buffers(0), np.zeros(0), None)

    def step(self, item: PreparedLines | Gap) -> Iterator[PendingRows]:
        """Step the graph now, over lines or up to a gap. A gap's rows come a few at a time."""
        if isinstance(item, Gap):
            return self._step_to(item)
        if len(item.valid):
            self._lost_in_a_row = 0
        outputs = self.stepper.feed(item.values, item.valid)
        return iter([partial(self.rows.add, item.valid, item.counter, item.timestamps, outputs)])

    def classify(self, raw: np.ndarray, timestamps: np.ndarray) -> list[Classified]:
        """All three stages in turn, on this thread, for a trial of up to a `batch` of lines."""
        return [make_rows() for make_rows in self.step(self.prepare(raw, timestamps, None))]

    def finish(self) -> PendingRows:
        """The rows still inside the look-ahead. The next line starts a new scene."""
        return partial(self.rows.flush, self.stepper.finish())

    def _step_to(self, gap: Gap) -> Iterator[PendingRows]:
        self._lost_in_a_row += gap.lines
        if self.backend.bridges_gaps and gap.lines and self._lost_in_a_row <= BRIDGED_LINES:
            return iter([partial(self.rows.bridge, gap)])
        return self._lost(partial(self.rows.flush, self.stepper.finish(at_gap=True)), gap)

    def _lost(self, before: PendingRows, gap: Gap) -> Iterator[PendingRows]:
        yield before
        for done in range(0, gap.lines, _GAP_ROWS):
            lines = min(_GAP_ROWS, gap.lines - done)
            counter = None if done else gap.counter
            yield partial(self.rows.lost, lines, gap.flag, counter, gap.noticed)
