"""A running mean and covariance of the ground, and the RX and target statistics against them."""

from collections.abc import Sequence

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
_FARTHEST = 1e30  # a squared distance that float32 still holds


def binning(bands: int, ignored: Sequence[int], bins: int) -> np.ndarray:
    """The (bins, bands) matrix that averages neighbouring bands. Few bands give fewer bins."""
    used = np.setdiff1d(np.arange(bands), ignored)
    groups = np.array_split(used, min(bins, len(used)))
    matrix = np.zeros((len(groups), bands))
    for row, group in zip(matrix, groups, strict=True):
        row[group] = 1 / len(group)
    return matrix


class Background:
    """The mean and covariance of the lines so far, with the older ones fading.

    They are kept in float64. Pixels are float32, which is enough once they are whitened.
    """

    def __init__(self, bins: int, memory_lines: int) -> None:
        self._bins, self._kept_share, self._weight = bins, 1 - 1 / memory_lines, 0.0
        self._mean, self._scatter = np.zeros((bins, 1)), np.zeros((bins, bins))
        self._identity, self._whitening = np.eye(bins), np.eye(bins, dtype=np.float32)

    def learn(self, pixels: np.ndarray) -> None:
        """Add one line's (bins, pixels), if there are any."""
        if not pixels.size:
            return
        centred, old, new = pixels.astype(float), self._kept_share * self._weight, pixels.shape[1]
        mean = centred.sum(axis=1, keepdims=True) / new
        centred -= mean
        shift, self._weight = mean - self._mean, old + new
        self._mean += shift * (new / self._weight)
        self._scatter *= self._kept_share
        self._scatter += centred @ centred.T + shift * shift.T * (old * new / self._weight)
        covariance = self._scatter / self._weight
        rounding = (_ROUNDING * np.abs(self._mean).max()) ** 2
        ridge = RIDGE * covariance.trace() / self._bins + rounding + _TINY
        root = np.linalg.cholesky(covariance + ridge * self._identity)
        self._whitening = np.linalg.inv(root).astype(np.float32)

    def usual(self, pixels: np.ndarray, object_pixels: int) -> np.ndarray | slice:
        """Which of a line's (bins, pixels) to learn. An object that was learnt would hide itself.

        Anomalies that fill more than `object_pixels` of the line are new ground, or new light.
        """
        distances = self.distances(pixels)
        if not self._weight or distances.max(initial=0) <= ANOMALY_RATIO * self._bins:
            return slice(None)
        rank = -1 - min(object_pixels, len(distances) // 2)
        return distances <= ANOMALY_RATIO * max(self._bins, np.partition(distances, rank)[rank])

    def distances(self, pixels: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance of each of (bins, pixels): the RX statistic."""
        return _squared_lengths(self._whitened(pixels))

    def matches(self, pixels: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(targets, pixels): how much of each of (bins, targets) there is, in deviations.

        It is the matched filter for a pixel near the background, and ACE for one that is far out.
        So noise that has a target's direction does not match, and nor does what is merely strange.
        """
        white, directions = self._whitened(pixels), self._whitened(targets)
        directions /= np.sqrt(_squared_lengths(directions) + _TINY)
        return directions.T @ white / np.sqrt(np.maximum(1, _squared_lengths(white) / FAR_OUT))

    def _whitened(self, pixels: np.ndarray) -> np.ndarray:
        return self._whitening @ (pixels - self._mean.astype(np.float32))


def _squared_lengths(columns: np.ndarray) -> np.ndarray:
    return np.minimum(np.einsum("bp,bp->p", columns, columns), _FARTHEST)
