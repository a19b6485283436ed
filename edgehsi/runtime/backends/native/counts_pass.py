"""What the passes over a camera's counts share: reordering lines, and judging them."""

import ctypes
import functools
from abc import ABC, abstractmethod
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from edgehsi.radiometry.bad_pixels import LineStatistics
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.faulty_bands import Fills
from edgehsi.radiometry.references import References
from edgehsi.runtime.backends.native import reorder
from edgehsi.runtime.backends.native.packing import aligned

Tables = TypeVar("Tables")

# As counts.h numbers them.
COUNT_TYPES = {np.dtype(name): code for code, name in enumerate(("f4", "u2", "i2", "u1"))}
# Packing the tables costs as much as several lines of the general correction, so a fault that
# flickers takes that instead. Lines are counted, so that the block size changes nothing.
_LINES_BEFORE_FOLDING = 8
_TABLES_KEPT = 4  # each holds a gain for every cell
_REORDERED_BYTES = 2**21  # for each thread at a time, so that they are still cached when read


def can_read(raw: np.ndarray) -> bool:
    """Whether the C reads counts of this type, in either order of bytes."""
    return raw.dtype.newbyteorder("=") in COUNT_TYPES


class PassOutput(NamedTuple):
    """What a pass makes of some lines. All are float32.

    Attributes:
        values: (lines, rows, samples), for a back end.
        pixel_extremes: (lines, 2, samples), each pixel's highest and lowest count.
        statistics: (lines, 4), the fields of `LineStatistics`.
        band_extremes: (lines, 2, bands), each band's highest and lowest count, if one is flat.
    """

    values: np.ndarray
    pixel_extremes: np.ndarray
    statistics: np.ndarray
    band_extremes: np.ndarray

    @classmethod
    def around(cls, values: np.ndarray, pixel_extremes: np.ndarray, bands: int) -> "PassOutput":
        """Those two arrays, and new ones for the rest."""
        statistics = np.empty((len(values), len(LineStatistics._fields)), np.float32)
        return cls(values, pixel_extremes, statistics, np.empty((len(values), 2, bands), "f4"))

    def rows(self, rows: slice) -> "PassOutput":
        return PassOutput(*(array[rows] for array in self))


class CountsPass(ABC, Generic[Tables]):
    """One pass in C over a camera's counts, with the whole correction folded into its tables.

    The C also measures the counts. From that the `Corrector` finds the bad pixels and the stuck
    bands, by the rules of its own `apply`, and it corrects any line that the tables cannot.
    """

    def __init__(self, library: ctypes.CDLL, threads: int = 1) -> None:
        self._library = library
        self._threads = threads

        @functools.lru_cache(_TABLES_KEPT)
        def tables(corrector: Corrector, _: References, fills: Fills) -> Tables:
            """The references are part of the key, since a corrector can be given new ones."""
            return self._pack(corrector, fills)

        self._kept_tables = tables
        self._fills: Fills = ()  # those of the last line
        self._lines_alike = 0  # how many lines in a row have had them
        self._reordered = aligned(0, np.uint8)

    @abstractmethod
    def _pack(self, corrector: Corrector, fills: Fills) -> Tables:
        """The tables for lines in which those bands are wholly filled."""

    @abstractmethod
    def _run(self, tables: Tables, lines: np.ndarray, output: PassOutput) -> None:
        """Call the C on contiguous (lines, bands, samples) counts."""

    @abstractmethod
    def _from_corrected(self, values: np.ndarray) -> np.ndarray:
        """A line of the output's values, from (model bands, samples) that are corrected."""

    def _corrected(
        self, corrector: Corrector, line: np.ndarray, fills: Fills, output: np.ndarray
    ) -> np.ndarray:
        """The (model bands, samples) values of a line of counts, which gave that `output`."""
        return corrector.filled_line(line, fills)

    def _tables(self, corrector: Corrector, fills: Fills) -> Tables:
        return self._kept_tables(corrector, corrector.references, fills)

    def _pass_over(
        self, corrector: Corrector, raw: np.ndarray, output: PassOutput, valid: np.ndarray
    ) -> None:
        """Fill `output` and `valid`, from (lines, samples, bands) counts in any memory order."""
        lines = raw.transpose(0, 2, 1)
        if reorder.is_native_bil(raw):
            self._correct(corrector, lines, output, valid)
            return
        most = self._threads * max(1, _REORDERED_BYTES // raw[0].nbytes)
        for start in range(0, len(raw), most):
            rows = slice(start, start + most)
            if len(self._reordered) < (size := raw[rows].nbytes):
                self._reordered = aligned(size, np.uint8)
            piece = self._reordered[:size].view(raw.dtype.newbyteorder("="))
            piece = piece.reshape(lines[rows].shape)
            reorder.to_native_bil(self._library, raw[rows], piece)
            self._correct(corrector, piece, output.rows(rows), valid[rows])

    def _correct(
        self, corrector: Corrector, lines: np.ndarray, output: PassOutput, valid: np.ndarray
    ) -> None:
        """Run as if the stuck bands were still those of the last line, and mend what is not so."""
        expected = self._fills if self._lines_alike >= _LINES_BEFORE_FOLDING else ()
        self._run(self._tables(corrector, expected), lines, output)
        statistics = [*map(LineStatistics._make, output.statistics.tolist())]
        judged = corrector.whole_band_fills(statistics, output.band_extremes, lines.dtype)
        fills = [self._once_settled(each) for each in judged]
        for n, each in enumerate(fills):
            if each is not None and each != expected:
                row = slice(n, n + 1)
                self._run(self._tables(corrector, each), lines[row], output.rows(row))
                statistics[n] = LineStatistics._make(output.statistics[n].tolist())
        doubtful = corrector.mask(lines, statistics, output.pixel_extremes, fills, valid)
        for n in doubtful:
            values = corrector.doubtful_line(lines[n], valid[n])
            output.values[n] = self._from_corrected(values)
        if corrector.diagnosis.is_due(len(lines)):
            if len(lines) - 1 not in doubtful:
                values = self._corrected(corrector, lines[-1], fills[-1] or (), output.values[-1])
            corrector.diagnosis.examine(values, valid[-1])

    def _once_settled(self, fills: Fills | None) -> Fills | None:
        """The next line's fills, or None if it is to take the general correction."""
        self._lines_alike = self._lines_alike + 1 if fills == self._fills else 0
        self._fills = fills or ()
        return None if fills and self._lines_alike < _LINES_BEFORE_FOLDING else fills
