"""The streaming classifier, for a program that receives lines from a camera itself."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.formats.bundle import open_bundle
from edgehsi.formats.cube import Layout, Metadata
from edgehsi.formats.manifest import Precision
from edgehsi.formats.records import from_plain
from edgehsi.radiometry.correction import Correction, Corrector
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.openers import BackendChoice, BackendOption, open_backend
from edgehsi.runtime.feeder import Feeder
from edgehsi.runtime.rows import Classified, CounterWatch, Flag, RowMaker, joined
from edgehsi.runtime.stepper import Stepper

log = logging.getLogger(__name__)

_SOURCE = "the pushed lines"


class StreamClassifier:
    """Classifies scan lines as they are pushed. Use it as a context manager, one call at a time.

    `push` does the work on the calling thread, and never drops a line. To overlap reading with
    inference, or to write a map that survives a power cut, pipe the lines to `edgehsi stream`.

    Args:
        bundle: The folder that `export` wrote.
        samples: The line width. Given here, the back end starts now and not at the first push.
        wavelengths_nm: The camera's band centres, if they may differ from the model's.
        correction: Dark and white references, saturation and bad bands.
        backend: "auto" takes a matching TensorRT engine, or else ONNX Runtime.
        precision: Default: FP32 on the CPU, and on the GPU whatever has been built.
        block: The most lines in one step of the graph. A push is never held back to fill it.
        min_confidence: Pixels below this come out unclassified.
        probabilities: Also return every class's probability.

    Attributes:
        classes: Each with `id`, `name` and `colour`, in the order of `probabilities`.
        lookahead_lines: How many lines the output lags the input by.
    """

    def __init__(
        self,
        bundle: Path | str,
        *,
        samples: int | None = None,
        wavelengths_nm: Sequence[float] | None = None,
        correction: Correction | None = None,
        backend: BackendOption = "auto",
        precision: Precision | None = None,
        block: int | None = None,
        min_confidence: float = 0.0,
        probabilities: bool = False,
    ) -> None:
        require_that(0 <= min_confidence <= 1, "'min_confidence' must be from 0 to 1.")
        self._bundle = open_bundle(bundle)
        self.classes = self._bundle.manifest.classes
        self.lookahead_lines = self._bundle.manifest.lookahead_lines
        chosen = {"backend": backend, "precision": precision, "block": block and int(block)}
        self._choice = from_plain(BackendChoice, chosen, "StreamClassifier")
        centres = None if wavelengths_nm is None else tuple(map(float, wavelengths_nm))
        self._metadata = Metadata(wavelengths_nm=centres)
        self._correction = correction or Correction()
        self._min_confidence, self._probabilities = min_confidence, probabilities
        self._watch = CounterWatch()
        self._backend: Backend | None = None
        self._feed: Feeder | None = None
        self._closed = False
        if samples is not None:
            Layout(samples, 1, np.dtype(np.float32)).check("StreamClassifier")
            self._start(samples)

    def _start(self, samples: int) -> Backend:
        backend, why = open_backend(self._bundle, samples, self._choice, self._probabilities)
        log.info("Running on %s in %s: %s.", backend.name, backend.precision, why)
        self._backend, self._stepper = backend, Stepper(backend)
        self._rows = RowMaker(backend, self._min_confidence)
        return backend

    def push(
        self, lines: np.ndarray, *, counter: int | None = None, timestamp: float | None = None
    ) -> Classified:
        """Classify more lines, and return the rows that are now complete.

        Args:
            lines: (lines, samples, bands), or (samples, bands) for one line, of any real type. For
                a BIL frame of (bands, samples), pass `frame.T`: that is the fastest. The array is
                not kept, so the camera may reuse it.
            counter: The camera's number for the first of them. Lines that it shows to be missing
                come out as unclassified rows.
            timestamp: Seconds, on any clock, to come back with the rows. Default: `time.time()`.
        """
        lines = np.asarray(lines)
        lines = lines[None] if lines.ndim == 2 else lines
        backend, feed = self._ready_for(lines)
        when = time.time() if timestamp is None else timestamp
        parts = []
        if counter is not None and len(lines):
            counter = int(counter)
            if (missing := self._watch.skipped(counter, len(lines))) is not None:
                parts += [self.flush(), self._rows.lost(missing, Flag.MISSING, None, when)]
        for start in range(0, len(lines), backend.block):
            raw = lines[start : start + backend.block]
            first = None if counter is None else counter + start
            values, valid = feed(raw)
            outputs = self._stepper.feed(values, valid)
            parts.append(self._rows.add(valid, first, np.full(len(raw), when), outputs))
        return joined(parts) if parts else self._rows.nothing()

    def _ready_for(self, lines: np.ndarray) -> tuple[Backend, Feeder]:
        self._refuse_if_closed()
        if lines.ndim != 3:
            raise InputError(
                f"{_SOURCE}: have the shape {lines.shape}. Push (lines, samples, bands)."
            )
        layout = Layout(lines.shape[1], lines.shape[2], lines.dtype)
        if self._feed is None:
            self._feed, self._bands = self._feeder(layout), layout.bands
        assert self._backend
        if (layout.samples, layout.bands) != (self._backend.samples, self._bands):
            raise InputError(
                f"{_SOURCE}: have {layout.samples} samples of {layout.bands} bands, but this "
                f"stream has {self._backend.samples} of {self._bands}. Push (lines, samples, "
                "bands), and use a classifier for each camera."
            )
        return self._backend, self._feed

    def _feeder(self, layout: Layout) -> Feeder:
        layout.check(_SOURCE)
        centres, spec = self._metadata.wavelengths_nm, self._bundle.manifest.input
        if centres is not None and len(centres) != layout.bands:
            raise InputError(
                f"{_SOURCE}: have {layout.bands} bands, but {len(centres)} wavelengths were "
                "given. Push (lines, samples, bands)."
            )
        layout = replace(layout, samples=self._backend.samples if self._backend else layout.samples)
        corrector = Corrector(_SOURCE, layout, self._metadata, self._correction, spec)
        return Feeder(corrector, self._backend or self._start(layout.samples))

    def flush(self) -> Classified:
        """Return the last `lookahead_lines` rows. Lines pushed after this start a new scene."""
        self._refuse_if_closed()
        if self._backend is None:
            no_rows = np.zeros((0, 0), np.uint8), np.zeros((0, 0)), np.zeros((0, 0, 0))
            return Classified(0, *no_rows, *(np.zeros(0) for _ in range(4)))
        return self._rows.flush(self._stepper.finish())

    def close(self) -> None:
        """Release the back end."""
        if self._backend and not self._closed:
            if self._rows.held:
                log.warning("closed with %d lines unclassified: call flush first.", self._rows.held)
            self._backend.close()
        self._closed = True

    def _refuse_if_closed(self) -> None:
        if self._closed:
            raise EdgeHSIError("this classifier is closed. Make a new one.")

    def __enter__(self) -> "StreamClassifier":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
