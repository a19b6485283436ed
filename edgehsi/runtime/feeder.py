"""From stored values to what a back end's step takes."""

import numpy as np

from edgehsi.radiometry.correction import Corrector
from edgehsi.runtime.backends.base import Backend

# About a core's cache of float32: the projection then finds the corrected lines still there.
_PIECE_VALUES = 400_000


class Feeder:
    """Corrects and prepares lines a few at a time, through one buffer."""

    def __init__(self, corrector: Corrector, backend: Backend) -> None:
        self._corrector, self._backend = corrector, backend
        line_values = backend.manifest.input.bands * backend.samples
        self._buffer = backend.input_buffers(max(1, _PIECE_VALUES // line_values))[0]

    def __call__(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One or more (lines, samples, bands) as `step`'s two arguments, the caller's to keep."""
        valid, prepared = np.empty(raw.shape[:2], np.float32), np.empty(0)
        for start in range(0, len(raw), len(self._buffer)):
            rows = slice(start, start + len(self._buffer))
            values = self._buffer[: len(raw) - start]
            self._corrector.apply(raw[rows], values, valid[rows])
            piece = self._backend.prepare(values)
            if not start:
                prepared = np.empty((len(raw), *piece.shape[1:]), np.float32)
            prepared[rows] = piece
        return prepared, valid
