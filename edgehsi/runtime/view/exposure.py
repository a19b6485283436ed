"""The latest line's spectrum against saturation, judged as the flight judges its pixels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.classifier.alarms import BAD_SHARE


class ExposureMeter:
    """Reads lines by the flight's own level, and leaves out the bands and cells that it does."""

    def __init__(
        self, corrector: Corrector, wavelengths: Sequence[float] | None, no_data: float | None
    ) -> None:
        self._corrector = corrector
        self._range_nm = [wavelengths[0], wavelengths[-1]] if wavelengths else None
        self._no_data = no_data
        self._clipped_at = math.inf

    def read(self, line: np.ndarray) -> dict[str, Any] | None:
        """From (samples, bands) stored values. A band with nothing to show has None."""
        stored = self._corrector.references.without_dead_cells(line.T[None])[0]
        counted = np.isfinite(stored) & self._corrector.used[:, None]
        if self._no_data is not None:
            counted &= stored != self._no_data
        if not counted.any():
            return None
        counts = np.ma.masked_array(stored.astype(float), ~counted)
        highs = counts.max(axis=0).compressed()
        highest = float(highs.max())
        level = self._level(line.dtype, highest, highs)
        saturated = float(np.mean(highs >= level))
        return {
            "mean": _rounded(counts.mean(axis=1)),
            "peak": _rounded(counts.max(axis=1)),
            "nm": self._range_nm,
            "highest": highest,
            "level": level if math.isfinite(level) else None,
            "is_guess": self._corrector.saturation.stated(highest) is None,
            "saturated": saturated,
            "is_overexposed": saturated > BAD_SHARE,
        }

    def _level(self, dtype: np.dtype, highest: float, highs: np.ndarray) -> float:
        """A level at which lines have clipped still holds for dimmer ones, until one exceeds it."""
        saturation = self._corrector.saturation
        level = saturation.level(dtype, highest, highs)
        if level < saturation.level(dtype, highest=0):
            self._clipped_at = level
        elif highest > self._clipped_at:
            self._clipped_at = math.inf
        return min(level, self._clipped_at)


def _rounded(values: np.ma.MaskedArray) -> list[float | None]:
    """To more digits than a plot can show, and few enough to send."""
    return [None if value is None else float(f"{value:.4g}") for value in values.tolist()]
