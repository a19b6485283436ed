"""A running mean and covariance of the ground, and the RX and target statistics against them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgehsi.formats.artefacts.detector_spec import ANOMALY_RATIO

# Of the mean variance, added to each. It keeps a covariance invertible, and keeps directions with
# only noise in them from magnifying the small errors of a library spectrum.
RIDGE = 1e-4
# The squared distance beyond which only a pixel's direction counts. It is what Gaussian ground has
# in 32 bins, and with a threshold of 3.5 it admits directions within 52 degrees of a target's.
FAR_OUT = 32
_ROUNDING = 1e-6  # of the level: a smaller deviation is float32's own, and not the ground's
_TINY = 1e-20  # keeps lines of zeros from dividing by zero
LARGEST_VALUE = 1e15  # so that a line's sum of squares fits in float32
_FARTHEST = 1e30  # a squared distance that float32 still holds


def binning(bands: int, ignored: Sequence[int], bins: int) -> np.ndarray:
    """The (bins, bands) matrix that averages neighbouring bands. Few bands give fewer bins."""
    used = np.setdiff1d(np.arange(bands), ignored)
    groups = np.array_split(used, min(bins, len(used)))
    matrix = np.zeros((len(groups), bands))
    for row, group in zip(matrix, groups, strict=True):
        row[group] = 1 / len(group)
    return matrix


class Whitening(NamedTuple):
    """The background after each of some lines. Its methods take (lines, bins, pixels).

    Attributes:
        mean: (lines, bins, 1) float32.
        matrix: (lines, bins, bins) float32, which gives the ground a variance of 1 in every bin.
    """

    mean: np.ndarray
    matrix: np.ndarray

    def of(self, lines: slice) -> "Whitening":
        return Whitening(self.mean[lines], self.matrix[lines])

    def distances(self, pixels: np.ndarray) -> np.ndarray:
        """(lines, 1, pixels) squared Mahalanobis distances: the RX statistic."""
        return _squared_lengths(self._whitened(pixels))

    def matches(self, pixels: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(lines, targets, pixels): how much of each of (bins, targets) there is, in deviations.

        It is the matched filter for a pixel near the background, and ACE for one that is far out.
        So noise that has a target's direction does not match, and nor does what is merely strange.
        """
        white, directions = self._whitened(pixels), self._whitened(targets)
        directions /= np.sqrt(_squared_lengths(directions) + _TINY)
        far_out = np.sqrt(np.maximum(1, _squared_lengths(white) / FAR_OUT))
        return directions.swapaxes(1, 2) @ white / far_out

    def _whitened(self, pixels: np.ndarray) -> np.ndarray:
        return self.matrix @ (pixels - self.mean)


class Moments(NamedTuple):
    """The number of some pixels, their (bins, 1) mean, and their (bins, bins) scatter about it."""

    weight: float
    mean: np.ndarray
    scatter: np.ndarray


def moments(lines: np.ndarray, kept: np.ndarray) -> list[Moments]:
    """Those of each of (lines, bins, samples), over the (lines, samples) that are `kept`."""
    counts = kept.sum(axis=1)
    means = lines @ (kept / counts.clip(1)[:, None]).astype(lines.dtype)[..., None]
    centred = lines - means
    centred.swapaxes(1, 2)[~kept] = 0
    scatters = centred @ centred.copy().swapaxes(1, 2)  # BLAS's symmetric product is slower
    return list(map(Moments, counts.tolist(), means.astype(float), scatters.astype(float)))


class Background:
    """The mean and covariance of the lines so far, with the older ones fading.

    They are kept in float64. Pixels, and one line's moments, are float32: its rounding is far
    under the ridge.
    """

    def __init__(self, bins: int, memory_lines: int) -> None:
        self._bins, self._kept_share, self._identity = bins, 1 - 1 / memory_lines, np.eye(bins)
        self._so_far = Moments(0, np.zeros((bins, 1)), np.zeros((bins, bins)))
        self._latest = self.learn([self._so_far])
        self._run_lines = 1

    def learn(self, lines: Sequence[Moments]) -> Whitening:
        """Add the lines in turn, and give the background after each."""
        means, covariances = [], []
        for line in lines:
            if line.weight:
                self._add(line)
            weight, mean, scatter = self._so_far
            means.append(mean)
            covariances.append(scatter / weight if weight else self._identity)
        mean, covariance = np.array(means), np.array(covariances)
        rounding = (_ROUNDING * np.abs(mean).max(axis=(1, 2))) ** 2
        ridge = RIDGE / self._bins * covariance.trace(axis1=1, axis2=2) + rounding + _TINY
        root = np.linalg.cholesky(covariance + ridge[:, None, None] * self._identity)
        found = Whitening(mean.astype(np.float32), np.linalg.inv(root).astype(np.float32))
        self._latest = found.of(slice(-1, None))
        return found

    def _add(self, line: Moments) -> None:
        old, shift = self._kept_share * self._so_far.weight, line.mean - self._so_far.mean
        share = line.weight / (weight := old + line.weight)
        scatter = self._kept_share * self._so_far.scatter + line.scatter
        scatter += shift * shift.T * (old * share)
        self._so_far = Moments(weight, self._so_far.mean + shift * share, scatter)

    def learn_usual(
        self, lines: np.ndarray, good: np.ndarray, object_pixels: int
    ) -> tuple[Whitening, np.ndarray]:
        """Learn (lines, bins, samples) but for their anomalies, which would then hide themselves.

        Each line is judged by the background before it. Few have an anomaly, so runs of them are
        learnt whole, and a run is taken back from the first line that proves to have one.
        Also gives the (lines, samples) that were learnt.
        """
        whole, kept, found, start = moments(lines, good), good.copy(), [], 0
        while start < len(lines):
            run, before = slice(start, start + self._run_lines), (self._so_far, self._latest)
            after = self.learn(whole[run])
            judges = _joined([before[1], after]).of(slice(-1))
            distances = judges.distances(lines[run])[:, 0] * good[run]
            odd = np.flatnonzero(distances.max(axis=1) > ANOMALY_RATIO * self._bins)
            plain = int(odd[0]) if odd.size else len(distances)
            if odd.size:
                (self._so_far, self._latest), n = before, start + plain
                if before[0].weight or good[start:n].any():
                    kept[n] &= distances[plain] <= self._limit(
                        distances[plain, good[n]], object_pixels
                    )
                after = self.learn(whole[start:n] + moments(lines[n : n + 1], kept[n : n + 1]))
            found.append(after)
            start, self._run_lines = start + len(after.mean), 2 * plain + 1
        return _joined(found), kept

    def _limit(self, distances: np.ndarray, object_pixels: int) -> float:
        """Anomalies that fill more than `object_pixels` of a line are new ground, or new light."""
        rank = -1 - min(object_pixels, len(distances) // 2)
        return ANOMALY_RATIO * max(self._bins, np.partition(distances, rank)[rank])


def _joined(parts: Sequence[Whitening]) -> Whitening:
    return Whitening(*map(np.concatenate, zip(*parts, strict=True)))


def _squared_lengths(columns: np.ndarray) -> np.ndarray:
    return np.minimum(np.einsum("lbp,lbp->lp", columns, columns), _FARTHEST)[:, None]
