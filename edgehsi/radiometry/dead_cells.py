"""Detector cells whose white is no brighter than their dark."""

import logging

import numpy as np

from edgehsi.errors import InputError

log = logging.getLogger(__name__)


class DeadCells:
    """Detector cells that see no light. Each is filled from the nearest live bands of its sample.

    Attributes:
        blind_samples: Samples that have lost most of their bands, and cannot be classified.
    """

    def __init__(self, dead: np.ndarray, used_bands: np.ndarray, source: object) -> None:
        """`dead` is (bands, samples) bool; `used_bands` is (bands,) bool."""
        self.blind_samples = np.flatnonzero(dead[used_bands].mean(axis=0) > 0.5)
        if len(self.blind_samples) == dead.shape[1]:
            raise InputError(
                f"{source}: the white reference is no brighter than the dark one. "
                "Check that they are not swapped, and that the lens cap was off."
            )
        fill = dead & used_bands[:, None]
        fill[:, self.blind_samples] = False
        bands, samples = dead.shape
        index, live = np.arange(bands)[:, None], ~dead & used_bands[:, None]
        below = np.maximum.accumulate(np.where(live, index, -1))[fill]
        above = np.minimum.accumulate(np.where(live, index, bands)[::-1])[::-1][fill]
        below, above = np.where(below < 0, above, below), np.where(above == bands, below, above)
        band, sample = np.nonzero(fill)
        self._cells, self._below, self._above = (b * samples + sample for b in (band, below, above))
        self._share = ((band - below) / np.maximum(above - below, 1)).astype(np.float32)
        if fill.any() or self.blind_samples.size:
            log.warning(
                "%s: white is not above dark in %d cells, which are filled from neighbouring "
                "bands; %d samples are blind and come out unclassified.",
                source,
                fill.sum(),
                self.blind_samples.size,
            )

    def cover(self, line: np.ndarray) -> None:
        """Overwrite the dead cells of a contiguous (bands, samples) line with live neighbours."""
        line.flat[self._cells] = line.flat[self._below]

    def fill(self, values: np.ndarray) -> None:
        """Mend contiguous (lines, bands, samples) values in place."""
        if self._cells.size:
            flat = values.reshape(len(values), -1)
            below = flat[:, self._below]
            flat[:, self._cells] = below + self._share * (flat[:, self._above] - below)
