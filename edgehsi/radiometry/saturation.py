"""The count at which a detector is full: as it is stated, or as the counts themselves show it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

# 10, 12 and 14 bits at the top of a 16-bit word, as FLIR's Mono16 has them.
_FULL_AT_THE_TOP = (65_472, 65_520, 65_532)
_FULL_AT_THE_BOTTOM = (1023, 4095, 16_383)
# Levels that are given for a bit depth, which the counts may never reach; and that depth's top.
_TOP_OF_DEPTH: dict[float, int] = {2**n: 2**n - 1 for n in (8, 10, 12, 14, 16)} | {65_535: 65_535}
_FEWEST_CLIPPED_PIXELS = 3  # of a line; so many never share its highest count by chance
_CLIPPED_SHARE = 0.001  # of a reference's cells; a few hot cells are usual
_FEWEST_CLIPPED_CELLS = 8  # fewer can share a count by chance
_PILE_UP = 3  # noise thins out towards its highest count, and clipping piles up there


@dataclass
class Saturation:
    """The count at which a detector is full. Every command and every check asks this class.

    Attributes:
        given: The correction's `saturation`, which is taken as it is unless it only names a
            bit depth, as 4,096 and 65,535 do. Clipping below that is then still found.
        ceiling: What a header states, or the top of a camera's pixel format.
    """

    given: float | None = None
    ceiling: float | None = None

    def stated(self, highest: float = 0) -> float | None:
        """The level, if a user, a header or a camera states it, for data with that highest value.

        A header's ceiling is often left over from the raw counts, so a value above it disproves it.
        """
        if self.given is not None:
            return self.given
        return self.ceiling if self.ceiling and highest <= self.ceiling else None

    def level(self, dtype: np.dtype, highest: float = 0, highs: np.ndarray | None = None) -> float:
        """The level for one line: as stated, or as it shows, or else the top of its type.

        Args:
            highs: (samples,) each pixel's highest value, of which `highest` is the highest.
        """
        top = _top_of_type(dtype)
        if self.given is not None:
            if dtype.kind not in "iu" or self.given not in _TOP_OF_DEPTH:
                return self.given
            top = min(top, _TOP_OF_DEPTH[self.given])
        if dtype.kind in "iu" and highest in _FULL_AT_THE_TOP:
            return min(highest, top)
        could_be_full = dtype.kind in "iu" and highest in _FULL_AT_THE_BOTTOM
        if could_be_full and np.count_nonzero(highs == highest) >= _FEWEST_CLIPPED_PIXELS:
            return min(highest, top)
        return min(self.stated(highest) or top, top)

    def of_reference(self, dtype: np.dtype, highest: np.ndarray) -> tuple[float | None, bool]:
        """The level for a reference, from each cell's highest value; and whether it is a guess.

        Counts that pile up at their highest are clipped there, whatever is stated. With nothing
        stated and no clipping, the guess is the fewest of 12, 14 and 16 bits that hold them.
        """
        values = highest[np.isfinite(highest)]
        peak = float(values.max(initial=0))
        stated = self.stated(peak)
        if _is_clipped(values, peak):
            return min(peak, stated or peak), False
        if stated is not None or dtype.kind not in "iu":
            return stated, False
        top = self.level(dtype)
        if dtype.itemsize == 1:
            return top, False
        if peak and not (values % 16).any():
            return min(_FULL_AT_THE_TOP[1], top), True
        return min(next((full for full in _FULL_AT_THE_BOTTOM[1:] if peak <= full), top), top), True


@functools.cache  # it is asked for at every line
def _top_of_type(dtype: np.dtype) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" else math.inf


def _is_clipped(values: np.ndarray, peak: float) -> bool:
    at_peak = np.count_nonzero(values == peak)
    if peak < 255 or at_peak < max(_FEWEST_CLIPPED_CELLS, _CLIPPED_SHARE * values.size):
        return False
    if peak in (255, *_FULL_AT_THE_BOTTOM, *_FULL_AT_THE_TOP):
        return True
    next_highest = np.unique(values, return_counts=True)[1][-5:-1]
    return len(next_highest) == 4 and at_peak > _PILE_UP * next_highest.max()
