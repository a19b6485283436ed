"""The mean and covariance of the usual ground, from a sample of the recent lines."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Of the mean variance, added to each. It keeps a covariance invertible, and keeps directions with
# only noise in them from magnifying the small errors of a library spectrum.
RIDGE = 1e-4
LARGEST_VALUE = 1e15  # so that a sum of squares fits in float32
TINY = 1e-20  # keeps lines of zeros from dividing by zero
_FARTHEST = 1e30  # a squared distance that float32 still holds
_ROUNDING = 1e-6  # of the level: a smaller deviation is float32's own, and not the ground's

_UNUSUAL = 10  # times the usual squared distance: what is beyond it is left out
LEAST_KEPT = 0.75  # so what covers over a quarter of the recent lines is new ground, and is learnt
_DARK = 0.1  # of the ground's level, added before a logarithm so that it does not magnify noise

_CELLS_A_LINE = 32  # taken into the sample
_CELLS_IN_A_FIT = 4096  # over a hundred for each bin
_NEW_BEFORE_A_FIT = 0.12  # the share of the lines that must be new
_FIRST_TRIMMINGS = 4  # a fit that starts from the last needs only one
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and never fall into step with a line


def binning(bands: int, ignored: Sequence[int], bins: int) -> np.ndarray:
    """The (bins, bands) matrix that averages neighbouring bands. Few bands give fewer bins."""
    used = np.setdiff1d(np.arange(bands), ignored)
    groups = np.array_split(used, min(bins, len(used)))
    matrix = np.zeros((len(groups), bands))
    for row, group in zip(matrix, groups, strict=True):
        row[group] = 1 / len(group)
    return matrix


def squared_lengths(spectra: np.ndarray) -> np.ndarray:
    """From (..., bins, cells) to (..., cells)."""
    return np.minimum(np.einsum("...bc,...bc->...c", spectra, spectra), _FARTHEST)


class Whitening(NamedTuple):
    """Takes (..., bins, cells) spectra to where the ground has a mean of 0 and a variance of 1.

    Attributes:
        mean, matrix: (bins, 1) and (bins, bins) float32.
        dark: If given, it works on logarithms, and this is added before them.
    """

    mean: np.ndarray
    matrix: np.ndarray
    dark: float | None = None

    def __call__(self, spectra: np.ndarray) -> np.ndarray:
        return self.matrix @ (_features(spectra, self.dark) - self.mean)


def whitening_of(spectra: np.ndarray, dark: float | None = None) -> Whitening:
    """From all of (bins, cells)."""
    features = _features(spectra, dark)
    mean = features.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)
    centred = features - mean
    covariance = (centred @ centred.T).astype(float) / centred.shape[1]
    rounding = (_ROUNDING * float(np.abs(mean).max())) ** 2
    ridge = RIDGE * covariance.diagonal().mean() + rounding + TINY
    root = np.linalg.cholesky(covariance + ridge * np.eye(len(mean)))
    return Whitening(mean, np.linalg.inv(root).astype(np.float32), dark)


def _features(spectra: np.ndarray, dark: float | None) -> np.ndarray:
    return spectra if dark is None else np.log(np.maximum(spectra, 0) + np.float32(dark))


def sample_of(cells: np.ndarray, good: np.ndarray, lines: int) -> np.ndarray:
    """(bins, cells): some good ones of the (rows, bins, columns) that so many lines have made."""
    places = np.flatnonzero(good)
    if len(places) > (wanted := _CELLS_A_LINE * lines):
        places = places[(np.arange(wanted) * _GOLDEN % 1 * len(places)).astype(int)]
    rows, columns = np.divmod(places, good.shape[1])
    return cells[rows, :, columns].T


class Background:
    """Fits the usual ground of the last `memory_lines`, by trimming what is far from the last fit.

    Each fit is made afresh from the sample, so nothing that was left out leaves a trace. But what a
    fit has taken in is never far from it. So until the memory is full, each starts from the median
    instead, and a panel that filled the first lines is left out once there is enough ground.

    Attributes:
        latest: The last fit, if there has been one.
    """

    def __init__(self, memory_lines: int, logarithmic: bool = False) -> None:
        self._memory_lines = memory_lines
        self._logarithmic = logarithmic
        self._parts: deque[tuple[int, np.ndarray]] = deque()  # a number of lines, and their sample
        self.forget()

    def forget(self) -> None:
        self._parts.clear()
        self._lines = self._new_lines = self._lines_learnt = 0
        self.latest: Whitening | None = None

    def learn(self, sample: np.ndarray, lines: int) -> None:
        """Take the (bins, cells) sample of so many lines, and forget the oldest."""
        if not sample.size:
            return
        self._parts.append((lines, sample))
        self._lines += lines
        self._new_lines += lines
        self._lines_learnt += lines
        while self._lines - self._parts[0][0] >= self._memory_lines:
            self._lines -= self._parts.popleft()[0]

    def fit(self) -> Whitening | None:
        """The background now, or None if it has learnt nothing yet."""
        if self._new_lines <= _NEW_BEFORE_A_FIT * self._lines:
            return self.latest
        self._new_lines = 0
        step = 1 + sum(part.shape[1] for _, part in self._parts) // _CELLS_IN_A_FIT
        sample = np.hstack([part[:, : -(-part.shape[1] // step)] for _, part in self._parts])
        dark = None
        if self._logarithmic:
            dark = _DARK * float(np.median(np.abs(sample).mean(axis=0))) + TINY
        trimmings = 1
        if self._lines_learnt <= self._memory_lines or not self.latest:
            trimmings = _FIRST_TRIMMINGS
            apart = squared_lengths(sample - np.median(sample, axis=1, keepdims=True))
            self.latest = whitening_of(sample[:, apart <= np.median(apart)], dark)
        for _ in range(trimmings):
            distances = squared_lengths(self.latest(sample))
            rank = int(LEAST_KEPT * len(distances))
            limit = max(_UNUSUAL * len(sample), np.partition(distances, rank)[rank])
            self.latest = whitening_of(sample[:, distances <= limit], dark)
        return self.latest
