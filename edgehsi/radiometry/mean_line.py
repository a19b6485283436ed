"""Averaging a recording into one line, as a dark or a white is made."""

import numpy as np


class MeanLine:
    """The mean and the highest value of each detector cell, leaving out what was not measured.

    That is a lost line, which recorders fill with zeros, and values that are no-data or NaN.

    Attributes:
        highest: (bands, samples), or minus infinity where nothing was measured.
        levels: The mean of each line that was used.
    """

    def __init__(self, bands: int, samples: int, no_data: float | None) -> None:
        self._total, self._count = np.zeros((2, bands, samples))
        self._no_data = no_data
        self._lines_of_zeros = 0
        self.highest = np.full((bands, samples), -np.inf)
        self.levels: list[float] = []

    def add(self, raw: np.ndarray) -> None:
        """Take (lines, samples, bands) stored values."""
        for line in raw.transpose(0, 2, 1):
            if not line.any():
                self._lines_of_zeros += 1
                continue
            measured = np.isfinite(line)
            if self._no_data == 0:  # a weak band can truly read 0, so here it takes every band
                measured &= line.any(axis=0)
            elif self._no_data is not None:
                with np.errstate(over="ignore"):
                    stored = (
                        line.dtype.type(self._no_data) if line.dtype.kind == "f" else self._no_data
                    )
                measured &= line != stored
            if measured.any():
                np.add(self._total, line, out=self._total, where=measured)
                np.maximum(self.highest, line, out=self.highest, where=measured)
                self._count += measured
                self.levels.append(float(line.mean(where=measured, dtype=float)))

    @property
    def is_empty(self) -> bool:
        """Whether no line held data. Lines that are all zeros are a dark, unless 0 is no-data."""
        return not self.levels and (not self._lines_of_zeros or self._no_data == 0)

    def mean(self) -> np.ndarray:
        """(bands, samples), with NaN where a cell was never measured, unless it read 0."""
        never = 0 if self._no_data == 0 or not self.levels else np.nan
        return np.where(self._count > 0, self._total / np.maximum(self._count, 1), never)
