"""A few saturated or stuck bands, which would otherwise cost every pixel of a flight."""

from collections.abc import Sequence

import numpy as np

from edgehsi.radiometry.correction import CorrectionEvent
from edgehsi.radiometry.resampling import following_shape

_FEWEST_SAMPLES = 16  # in a narrower line, a sound band can well have one value
_SATURATED_SHARE = 0.2  # of a line; fewer saturated pixels are bright objects, not a faulty band
_LIVELY = 0.1  # a band with this share of the median band's range has light in it


class FaultyBands:
    """Finds stuck and saturated bands, and fills them from their neighbours.

    Each line is judged by itself, so that the map does not depend on the block size.

    Attributes:
        named: Each band that has been filled so far, and "saturated" or "stuck".
    """

    def __init__(self, source: object, used: np.ndarray, typical: Sequence[float] | None) -> None:
        """`used` is (bands,) bool, and `typical` a spectrum whose shape the filling keeps."""
        self.named: dict[int, str] = {}
        self._source, self._used, self._typical = source, used, typical
        self._few = min(int(used.sum()) // 4, max(3, int(used.sum()) // 20))

    def may_be_stuck(self, lines: np.ndarray) -> np.ndarray:
        """(lines,) bool, from a few samples of (lines, bands, samples)."""
        if lines.shape[2] < _FEWEST_SAMPLES:
            return np.zeros(len(lines), bool)
        some = lines[:, :, :: lines.shape[2] // 8]
        return ((some == some[:, :, :1]).all(axis=2) & self._used).any(axis=1)

    def may_be_saturated(self, highs: np.ndarray, level: float) -> bool:
        """Whether a band may be, from the highest value of each pixel of a line."""
        return int(np.count_nonzero(~(highs < level))) >= _SATURATED_SHARE * len(highs)

    def fill(self, line: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
        """Fill a line's corrected `values` in place, and give the line without what was filled.

        Both are (bands, samples). A pixel is bad all the same if the bands beside are saturated.
        """
        if line.shape[1] < _FEWEST_SAMPLES:
            return line
        full, ranges = line >= level, line.max(axis=1).astype(float) - line.min(axis=1)
        saturated = self._used & (full.mean(axis=1) >= _SATURATED_SHARE)
        still = self._used & (ranges == 0) & ~saturated
        faulty = np.flatnonzero(saturated | still)
        if not 0 < len(faulty) <= self._few:
            return line
        sound, line = np.flatnonzero(self._used & ~saturated & ~still), line.copy()
        for band in faulty.tolist():
            beside = sound[
                np.clip(np.searchsorted(sound, band) - np.array([1, 0]), 0, len(sound) - 1)
            ]
            # Beside bands as quiet as itself, it is only a band with no light in it.
            if still[band] and ranges[beside].max() < _LIVELY * np.median(ranges[sound]):
                continue
            upper = np.interp(band, beside, [0, 1])
            weights = following_shape(np.array([1 - upper, upper]), beside, band, self._typical)
            cells = full[band] | still[band]
            values[band, cells] = weights @ values[beside][:, cells]
            line[band, cells] = line[beside[0], cells]
            self._name(band, "stuck" if still[band] else "saturated")
        return line

    def _name(self, band: int, fault: str) -> None:
        if band not in self.named:
            self.named[band] = fault
            kind, remedy = CorrectionEvent.BAND_SATURATED, "Shorten the exposure"
            if fault == "stuck":
                kind, remedy = CorrectionEvent.BAND_STUCK, "Check the camera"
            found = f"{self._source}: band {band} is {fault}, and is filled from its neighbours."
            kind.report(f"{found} {remedy}, or train with it in 'bad_bands'.", band=band)
