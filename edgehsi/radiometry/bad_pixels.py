"""Finding the pixels that cannot be classified: saturated, no-data, not finite, or fill."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from edgehsi.alarms.board import Cause

# No measurement is this large, and its square would overflow float32 inside a network.
ABSURD = 1e15
# With fewer bands, a real pixel can well have one value in them all.
_FEWEST_BANDS_FOR_FILL = 6
_CAUSES = {
    "overflow": Cause("overflow. Fly in FP32", "the model overflowed. Fly it in FP32."),
    "saturated": Cause(
        "saturated. Shorten exposure",
        "they are saturated. Shorten the exposure, or check 'saturation'.",
    ),
    "missing": Cause(
        "no data. Check the camera",
        "they hold no data. Check 'no_data', and list empty bands in 'bad_bands'.",
    ),
    "blind": Cause(
        "blind. Retake references",
        "their white is no brighter than their dark. Record the references again.",
    ),
}


class LineStatistics(NamedTuple):
    """What says whether a line needs a closer look, over its used bands. A NaN counts as infinite.

    A flat pixel has one value in every band, and a flat band has one value in every live cell.
    """

    highest: float
    lowest: float
    has_flat_pixel: float
    has_flat_band: float


class BadPixelFinder:
    """Marks the bad pixels of a line, from each pixel's extremes over the bands that are used.

    The extremes and the statistics come from this class, or from the native kernel.
    """

    def __init__(self, used: np.ndarray, no_data: float | None) -> None:
        """`used` is (bands,) bool."""
        self._used = slice(None) if used.all() else used
        self._finds_fill = used.sum() >= _FEWEST_BANDS_FOR_FILL
        self._no_data = no_data
        self._causes = Counter[str]()

    def extremes(self, lines: np.ndarray) -> np.ndarray:
        """Each pixel's highest and lowest value: (lines, bands, samples) to (lines, 2, samples)."""
        used = lines[:, self._used]
        extremes = np.stack([used.max(axis=1), used.min(axis=1)], axis=1).astype(float)
        return np.where(np.isnan(extremes), np.inf, extremes)

    @staticmethod
    def statistics(extremes: np.ndarray, has_flat_band: np.ndarray) -> Iterable[LineStatistics]:
        highs = extremes[:, 0]
        lows = extremes[:, 1]
        has_flat_pixel = (highs == lows).any(axis=1)
        return map(LineStatistics, highs.max(1), lows.min(1), has_flat_pixel, has_flat_band)

    @property
    def reads_values(self) -> bool:
        """Whether `mark` looks at the line itself, as well as at its extremes."""
        return bool(self._no_data)

    def may_have_any(self, statistics: LineStatistics, level: float, dtype: np.dtype) -> bool:
        """Whether a line is worth searching. `level` is its saturation level."""
        highest, lowest, has_flat_pixel, _ = statistics
        out_of_range = highest >= min(level, ABSURD) or lowest <= -ABSURD
        no_data = self._stored_no_data(dtype)
        return bool(has_flat_pixel or out_of_range or (no_data and lowest <= no_data <= highest))

    def mark(self, line: np.ndarray, extremes: np.ndarray, level: float, good: np.ndarray) -> None:
        """Clear `good` at the bad pixels of a (bands, samples) line."""
        highs, lows = np.asarray(extremes, float)
        missing = ~((highs < ABSURD) & (lows > -ABSURD))
        if self._no_data == 0:  # a weak band can truly read 0, so here it takes every band
            missing |= (highs == 0) & (lows == 0)
        elif self._no_data is not None:
            missing |= (line[self._used] == self._stored_no_data(line.dtype)).any(axis=0)
        if self._finds_fill:
            missing |= _fill(highs == lows, highs) & (highs < level)
        saturated = (highs >= level) & ~missing
        good[missing | saturated] = False
        self._causes.update(missing=int(missing.sum()), saturated=int(saturated.sum()))

    def mark_blind(self, samples: np.ndarray, valid: np.ndarray) -> None:
        """Clear (lines, samples) flags at the samples that the references show to be blind."""
        if samples.size:
            valid[:, samples] = False
            self._causes["blind"] += samples.size * len(valid)

    def _stored_no_data(self, dtype: np.dtype) -> float | None:
        """The value that marks a missing pixel, as a file of that type rounds it."""
        if self._no_data is None or dtype.kind != "f":
            return self._no_data
        with np.errstate(over="ignore"):
            return float(dtype.type(self._no_data))

    def commonest_cause(self) -> Cause:
        """Why most of the bad pixels since the last call were bad."""
        causes = self._causes.copy()
        self._causes = Counter()
        return _CAUSES[max(_CAUSES, key=causes.__getitem__)]


def _fill(flat: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which of a line's pixels with one value in every band are the fill around a flight.

    Those that no light could give, and a run from either end of a line that has ground in it.
    """
    if flat.all():
        return values <= 0
    left, right = (
        np.logical_and.accumulate((flat & (values == values[end]))[::step])
        for end, step in ((0, 1), (-1, -1))
    )
    return (flat & (values <= 0)) | left | right[::-1]
