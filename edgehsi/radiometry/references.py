"""Dark and white references, as an offset and a gain for each band and sample."""

import logging
from os import PathLike
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.cube import Cube, Layout
from edgehsi.formats.readers import open_cube
from edgehsi.radiometry.correction import Correction

log = logging.getLogger(__name__)


class References:
    """A correction's references, read for lines of one size.

    Attributes:
        dark: (bands, samples) float32 to subtract, if there is one.
        gain: What to multiply by then: (bands, samples), one number, or None.
        blind_samples: Samples that cannot be classified.
    """

    def __init__(
        self, correction: Correction, layout: Layout, used: np.ndarray, scale: float | None
    ) -> None:
        """`used` is (bands,) bool, and `scale` the file's own reflectance scale factor."""
        self.dark: np.ndarray | None = None
        self.gain: np.ndarray | None = None
        self.dead: DeadCells | None = None
        dark = floor = _dark_frame(correction.dark or 0, layout)
        dead = ~np.isfinite(dark)
        if correction.white:
            if correction.white_dark is not None:
                floor = _dark_frame(correction.white_dark, layout)
            cube = open_cube(correction.white)
            white = _mean_frame(cube, layout)
            span = white - floor
            top = np.iinfo(cube.dtype).max if cube.dtype.kind in "iu" else np.inf
            if clipped := np.count_nonzero(
                ((white >= (correction.saturation or top)) & (span > 0))[used]
            ):
                log.warning(
                    "%s: %d of its cells are saturated, so reflectance is too high there. Record "
                    "the panel at a shorter exposure, and give --exposure-ratio.",
                    correction.white,
                    clipped,
                )
            dead |= ~(np.isfinite(span) & (span > 0))
            factor = correction.panel_reflectance / correction.exposure_ratio
            self.gain = np.ascontiguousarray(factor / np.where(dead, np.inf, span), np.float32)
        elif scale not in (None, 1):
            self.gain = np.array(1 / float(scale or 1), np.float32)
        if correction.dark:
            self.dark = np.ascontiguousarray(np.where(dead, 0, dark), np.float32)
        if dead.any():
            self.dead = DeadCells(dead, used, correction.white or correction.dark)
        self.blind_samples = self.dead.blind_samples if self.dead else np.zeros(0, int)

    def apply(self, values: np.ndarray) -> None:
        """Correct contiguous (lines, bands, samples) counts in place."""
        if self.dark is not None:
            values -= self.dark
        if self.gain is not None:
            values *= self.gain
        if self.dead:
            self.dead.fill(values)

    def covered(self, line: np.ndarray) -> np.ndarray:
        """A (bands, samples) line without its dead cells, which are filled and so spoil nothing."""
        if self.dead:
            self.dead.cover(line := line.copy())
        return line


def _mean_frame(cube: Cube, layout: Layout) -> np.ndarray:
    """A reference's mean line, (bands, samples)."""
    if cube.bands != layout.bands or cube.samples not in (1, layout.samples):
        raise InputError(
            f"{cube.path}: has {cube.samples} samples of {cube.bands} bands, but the lines have "
            f"{layout.samples} of {layout.bands}. Record the reference with the flight's binning."
        )
    with np.errstate(invalid="ignore"):
        total = sum(cube.read(*strip).sum(axis=0, dtype=np.float64) for strip in cube.strips(2**21))
    return np.broadcast_to(np.transpose(total) / cube.lines, (layout.bands, layout.samples))


def _dark_frame(dark: Path | float, layout: Layout) -> np.ndarray:
    """From one level, or a recording. One that ends in dark lines stands for those lines."""
    if isinstance(dark, str | PathLike):
        cube = open_cube(dark)
        return _mean_frame(cube.dark_lines or cube, layout)
    return np.full((layout.bands, layout.samples), float(dark))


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
