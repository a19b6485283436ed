"""The streaming classifier, for a program that receives lines from a camera itself."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.alarms.board import Alarm, Board
from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.records import from_plain
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.opening import open_cube
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.choice import BackendChoice, BackendOption
from edgehsi.runtime.classifier.alarms import BlankMapAlarms
from edgehsi.runtime.classifier.camera_header import describe_lines
from edgehsi.runtime.classifier.core import Core, PendingRows, start_backend
from edgehsi.runtime.classifier.counters import LineCounter, check_counter_bytes
from edgehsi.runtime.classifier.rows import Classified, Flag, Gap, Refusal, joined, no_rows

log = logging.getLogger(__name__)

_SOURCE = "the pushed lines"
_CATCH_UP_PIXELS = 2**20  # about 10 MB of rows, so that a long gap cannot fill the memory
_ANY_TYPE = np.dtype(np.float32)


class StreamClassifier:
    """Classifies scan lines as they are pushed. Use it as a context manager, one call at a time.

    `push` does the work on the calling thread, and never drops a line. To overlap reading with
    inference, or to write a map that survives a power cut, push the lines to a `Flight`.

    Args:
        bundle: The folder that `export` or `detector` wrote.
        header: The camera's ENVI header. It gives the width, the wavelengths, the gains and the
            scale, the no-data value and the bad bands, as it does for `stream`.
        samples: The line width. With it or a header, the back end starts now, not at a push.
        wavelengths_nm: The camera's band centres, if they may differ from the model's.
        correction: Dark and white references, saturation and bad bands. The files are read and
            checked now.
        backend: "auto" takes a matching TensorRT engine, or else "native", or else "onnxruntime".
        precision: Default: FP32 on the CPU, and on the GPU whatever has been built.
        block: The most lines in one step of the graph. A push is never held back to fill it.
        min_confidence: Pixels below this come out unclassified.
        max_novelty: So do pixels above this, as unknown ground. `math.inf` keeps them all.
        counter_bytes: The width of the camera's counter, so that its wrap is not a reset.
        probabilities: Also return every class's probability.

    Attributes:
        classes: Each with `id`, `name` and `colour`, in the order of `probabilities`.
        lookahead_lines: How many lines the output lags the input by.
        waiting_rows: How many rows are still to be returned after a long gap. See `push`.
    """

    def __init__(
        self,
        bundle: Path | str,
        *,
        header: Path | str | None = None,
        samples: int | None = None,
        wavelengths_nm: Sequence[float] | None = None,
        correction: Correction | None = None,
        backend: BackendOption = "auto",
        precision: Precision | None = None,
        block: int | None = None,
        min_confidence: float = 0.0,
        max_novelty: float = 1.0,
        counter_bytes: int = 8,
        probabilities: bool = False,
    ) -> None:
        self._refusal = Refusal(min_confidence, max_novelty)
        check_counter_bytes(counter_bytes, (1, 2, 3, 4, 8))
        self._board = Board()
        with self._board.in_use():
            self._bundle = open_bundle(bundle)
            self._counters = LineCounter(256**counter_bytes)
        self.classes = self._bundle.manifest.classes
        self.lookahead_lines = self._bundle.manifest.lookahead_lines
        chosen = {"backend": backend, "precision": precision, "block": block and int(block)}
        self._choice = from_plain(BackendChoice, chosen, "StreamClassifier")
        self._centres = None if wavelengths_nm is None else tuple(map(float, wavelengths_nm))
        self._correction = correction or Correction()
        self._probabilities = probabilities
        self._counter_bytes = counter_bytes
        self._described: Metadata | None = None
        self._backend: Backend | None = None
        self._core: Core | None = None
        self._pending: deque[Iterator[PendingRows]] = deque()
        self._rows_due = self._rows_returned = 0
        self._clocks: tuple[float, float | None] = (time.monotonic(), None)
        self._seconds = 0.0
        self._closed = False
        with self._board.in_use():
            layout = self._read_header(Path(header), samples) if header else self._guess(samples)
            self._corrector = self._make_corrector(layout)
            if header or samples is not None:
                self._backend = self._start_backend(layout.samples)

    def _read_header(self, path: Path, samples: int | None) -> Layout:
        layout, self._described = describe_lines(read_header(path))
        if samples not in (None, layout.samples):
            raise InputError(f"{path}: has {layout.samples} samples, not {samples}. Give only one.")
        return layout

    def _guess(self, samples: int | None) -> Layout:
        """The likeliest layout, by which the references can be checked before any line comes."""
        references = [open_cube(path) for path in self._correction.references()]
        if samples is None:
            samples = max((cube.samples for cube in references), default=1)
        bands = references[0].bands if references else self._bundle.manifest.input.bands
        return Layout(samples, len(self._centres or ()) or bands, _ANY_TYPE)

    def _start_backend(self, samples: int) -> Backend:
        return start_backend(self._bundle, samples, self._choice, self._probabilities)

    def _make_corrector(self, layout: Layout) -> Corrector:
        layout.check(_SOURCE)
        centres = self._centres
        spec = self._bundle.manifest.input
        if centres is not None and len(centres) != layout.bands:
            raise InputError(
                f"{_SOURCE}: have {layout.bands} bands, but {len(centres)} wavelengths were "
                "given. Push (lines, samples, bands)."
            )
        same = spec.wavelengths_nm if layout.bands == spec.bands else None
        metadata = self._described or Metadata(same)
        metadata = replace(metadata, wavelengths_nm=centres or metadata.wavelengths_nm)
        corrector = Corrector(_SOURCE, layout, metadata, self._correction, spec)
        corrector.diagnosis.check_references(layout.dtype)
        return corrector

    @property
    def backend(self) -> str | None:
        """The back end that runs, such as "native". It is None until the width is known."""
        return self._backend.name if self._backend else None

    @property
    def precision(self) -> str | None:
        """Its precision, such as "fp32"."""
        return self._backend.precision if self._backend else None

    @property
    def alarms(self) -> list[Alarm]:
        """What is wrong now, once each, with the gravest first."""
        return self._board.alarms()

    @property
    def waiting_rows(self) -> int:
        held = self._core.rows.held if self._core else 0
        return self._rows_due - self._rows_returned - held if self._pending else 0

    def push(
        self, lines: np.ndarray, *, counter: int | None = None, timestamp: float | None = None
    ) -> Classified:
        """Classify more lines, and return the rows that are now complete.

        A gap can be minutes long, so one call returns at most about a million pixels beyond those
        that it was given. The later calls catch up; to do so at once, push no lines for as long as
        there are `waiting_rows`.

        Args:
            lines: (lines, samples, bands), or (samples, bands) for one line, of any real type. For
                a BIL frame of (bands, samples), pass `frame.T`: that is the fastest. The array is
                not kept, so the camera may reuse it.
            counter: The camera's number for the first of them. Lines that it shows to be missing
                come out as unclassified rows.
            timestamp: Seconds, on any clock, to come back with the rows. Default: `time.time()`.
        """
        with self._board.in_use():
            return self._push(np.asarray(lines), counter, timestamp)

    def _push(self, lines: np.ndarray, counter: int | None, timestamp: float | None) -> Classified:
        lines = lines[None] if lines.ndim == 2 else lines
        core = self._ready_for(lines)
        when = time.time() if timestamp is None else timestamp
        self._tick(timestamp)
        if counter is not None and len(lines):
            counter = int(counter)
            missing = self._counters.skipped(counter, len(lines), self._seconds)
            if missing is not None:
                self._pending.append(core.step(Gap(missing, Flag.MISSING, when)))
                self._rows_due += missing
        for start in range(0, len(lines), core.backend.batch):
            raw = lines[start:][: core.backend.batch]
            first = None if counter is None else counter + start
            self._pending.append(core.step(core.prepare(raw, np.full(len(raw), when), first)))
        self._rows_due += len(lines)
        return self._take(core, len(lines) + max(1, _CATCH_UP_PIXELS // core.backend.samples))

    def _tick(self, timestamp: float | None) -> None:
        """Count seconds as fast as the faster of our clock and the caller's."""
        (before, stamped) = self._clocks
        self._clocks = (time.monotonic(), timestamp)
        by_stamps = 0 if stamped is None or timestamp is None else timestamp - stamped
        self._seconds += max(self._clocks[0] - before, by_stamps)

    def _take(self, core: Core, most: float) -> Classified:
        made = list[Classified]()
        end = self._rows_returned + most
        while self._pending and self._rows_returned < end:
            if part := next(self._pending[0], None):
                made.append(part())
                self._rows_returned += len(made[-1])
            else:
                self._pending.popleft()
        rows = joined(made) if made else core.rows.nothing()
        self._blank_map.add(rows, self._seconds)
        return rows

    def _ready_for(self, lines: np.ndarray) -> Core:
        self._refuse_if_closed()
        if lines.ndim != 3:
            raise InputError(
                f"{_SOURCE}: have the shape {lines.shape}. Push (lines, samples, bands)."
            )
        layout = Layout(lines.shape[1], lines.shape[2], lines.dtype)
        known = self._corrector.layout
        layout.check(_SOURCE)
        if (layout.samples, layout.bands) != (known.samples, known.bands):
            if self._core or self._described or (self._backend and layout.samples != known.samples):
                raise InputError(
                    f"{_SOURCE}: have {layout.samples} samples of {layout.bands} bands, but this "
                    f"stream has {known.samples} of {known.bands}. Push (lines, samples, "
                    "bands), and use a classifier for each camera."
                )
            self._corrector = self._make_corrector(layout)
        if self._core is None:
            self._corrector.diagnosis.check_references(lines.dtype)
            self._backend = self._backend or self._start_backend(layout.samples)
            self._core = Core(self._corrector, self._backend, self._refusal, self._counter_bytes)
            self._blank_map = BlankMapAlarms(self._corrector)
        return self._core

    def flush(self) -> Classified:
        """Return all the rows that are left. Lines pushed after this start a new scene."""
        self._refuse_if_closed()
        if self._core is None:
            samples = self._backend.samples if self._backend else 0
            return no_rows(self._bundle.manifest, samples, self._probabilities)
        with self._board.in_use():
            self._pending.append(iter([self._core.finish()]))
            return self._take(self._core, math.inf)

    def close(self) -> None:
        """Release the back end."""
        if self._backend and not self._closed:
            if left := self._rows_due - self._rows_returned:
                log.warning("closed with %d lines unclassified: call flush first.", left)
            self._backend.close()
        self._closed = True

    def _refuse_if_closed(self) -> None:
        if self._closed:
            raise EdgeHSIError("this classifier is closed. Make a new one.")

    def __enter__(self) -> "StreamClassifier":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
