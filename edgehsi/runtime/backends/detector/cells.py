"""The recent lines at one scale, as square cells of pixels."""

from collections.abc import Iterator

import numpy as np

from edgehsi.runtime.backends.detector.plan import Plan
from edgehsi.runtime.backends.detector.tape import Tape

_PIECE_VALUES = 2**16


class Cells:
    """Rows of (bins, columns) spectra, each the mean of the good pixels in a square of `width`."""

    def __init__(self, plan: Plan, bins: int, samples: int, width: int = 1) -> None:
        self.width = width
        self.columns = -(-samples // width)
        self.rows = 0
        self._piece_rows = 1 + _PIECE_VALUES // max(1, bins * self.columns)
        length = (plan.kept_lines // plan.stretch + 1) * plan.stretch // width
        self._spectra = Tape(length, (bins, self.columns))
        self._good = Tape(length, (self.columns,), bool)

    def clear(self) -> None:
        self.rows = 0
        self._good.clear()

    def add(self, spectra: np.ndarray, good: np.ndarray) -> None:
        """Take (lines, bins, samples) pixels, which are 0 where bad, and their (lines, samples)."""
        if self.width > 1:
            counts = self._sums(good.astype(np.float32))
            spectra = self._sums(spectra) / np.maximum(counts, 1)[:, None]
            good = 2 * counts >= self.width**2
        self._spectra.write(self.rows, spectra)
        self._good.write(self.rows, good)
        self.rows += len(good)

    def good(self, start: int, stop: int) -> np.ndarray:
        """(rows, columns) bool. Rows that have not come are not good."""
        good = self._good.read(start, stop).copy()
        good[max(0, self.rows - start) :] = False
        return good

    def read(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Those rows' spectra, and which are good."""
        return self._spectra.read(start, stop), self.good(start, stop)

    def pieces(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Those rows' spectra, a few at a time, so that work on them stays in the cache."""
        for first in range(start, stop, self._piece_rows):
            yield self._spectra.read(first, min(first + self._piece_rows, stop))

    def _sums(self, pixels: np.ndarray) -> np.ndarray:
        rows = pixels.reshape(-1, self.width, *pixels.shape[1:]).sum(axis=1)
        sums = rows[..., :: self.width].copy()
        for offset in range(1, self.width):
            part = rows[..., offset :: self.width]
            sums[..., : part.shape[-1]] += part
        return sums
