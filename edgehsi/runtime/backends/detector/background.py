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
_TINY = 1e-30  # keeps lines of zeros from dividing by zero


def binning(bands: int, ignored: Sequence[int], bins: int) -> np.ndarray:
    """The (bins, bands) matrix that averages neighbouring bands. Few bands give fewer bins."""
    used = np.setdiff1d(np.arange(bands), ignored)
    groups = np.array_split(used, min(bins, len(used)))
    matrix = np.zeros((len(groups), bands))
    for row, group in zip(matrix, groups, strict=True):
        row[group] = 1 / len(group)
    return matrix


class Background:
    """The mean and covariance of the lines so far, with the older ones fading."""

    def __init__(self, bins: int, memory_lines: int, object_pixels: int) -> None:
        """Outliers that fill more than `object_pixels` of a line are new ground, and are learnt."""
        self._bins, self._kept_share = bins, 1 - 1 / memory_lines
        self._object_pixels, self._weight = object_pixels, 0.0
        self._mean, self._scatter = np.zeros((bins, 1)), np.zeros((bins, bins))
        self._identity = self._inverse = np.eye(bins)

    def learn(self, pixels: np.ndarray) -> None:
        """Add one line's good (bins, pixels), if it has any."""
        if not pixels.size:
            return
        pixels = self._without_objects(pixels) if self._weight else pixels
        old, new = self._kept_share * self._weight, pixels.shape[1]
        mean = pixels.mean(axis=1, keepdims=True)
        centred, shift = pixels - mean, mean - self._mean
        self._weight = old + new
        self._mean += shift * (new / self._weight)
        self._scatter *= self._kept_share
        self._scatter += centred @ centred.T + shift * shift.T * (old * new / self._weight)
        covariance = self._scatter / self._weight
        rounding = (_ROUNDING * np.abs(self._mean).max()) ** 2
        ridge = RIDGE * covariance.trace() / self._bins + rounding + _TINY
        self._inverse = np.linalg.inv(covariance + ridge * self._identity)

    def _without_objects(self, pixels: np.ndarray) -> np.ndarray:
        """Anomalies are not learnt, or an object would hide itself."""
        distances = self.distances(pixels)
        if distances.max() <= ANOMALY_RATIO * self._bins:
            return pixels
        rank = -1 - min(self._object_pixels, len(distances) // 2)
        usual = max(self._bins, np.partition(distances, rank)[rank])
        return pixels[:, distances <= ANOMALY_RATIO * usual]

    def distances(self, pixels: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distance of each of (bins, pixels): the RX statistic."""
        return self._lengths(pixels - self._mean)

    def _lengths(self, centred: np.ndarray) -> np.ndarray:
        return np.einsum("bp,bp->p", centred, self._inverse @ centred)

    def matches(self, pixels: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """(targets, pixels): how much of each of (bins, targets) there is, in deviations.

        It is the matched filter for a pixel near the background, and ACE for one that is far out.
        So noise that has a target's direction does not match, and nor does what is merely strange.
        """
        wanted = targets - self._mean
        filters = self._inverse @ wanted
        filters /= np.sqrt((wanted * filters).sum(axis=0) + _TINY)
        centred = pixels - self._mean
        return filters.T @ centred / np.sqrt(np.maximum(1, self._lengths(centred) / FAR_OUT))
