"""Fitting the projection from bands to features: scaling, PCA, and linenet's discriminant."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg

from edgehsi.errors import InputError
from edgehsi.models.network import Projection
from edgehsi.training.flights import Flight

_MOST_PIXELS = 300_000
_NEGLIGIBLE = 1e-10  # of the largest variance: rounding, which whitening must not amplify
_RIDGE = 1e-6

# How the discriminant is regularised; docs/accuracy.md says how these were chosen.
_NOISE_WEIGHT = 3.0
_BRIGHTNESS_VARIANCE = 0.02
_SCENE_WEIGHT = 0.25


@dataclass(frozen=True)
class Statistics:
    """Moments of the spectra that training may see, over the bands that vary.

    Attributes:
        varying: (bands,) bool. The other arrays have only these bands.
        noise: The covariance of a pixel's noise, estimated from differences between neighbours.
    """

    varying: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    noise: np.ndarray
    level_range: tuple[float, float]

    def load_into(self, projection: Projection, directions: np.ndarray) -> None:
        """Make `projection` centre a spectrum and take it along (bands, k) directions."""
        count = directions.shape[1]
        projection.weight.zero_()
        projection.bias.zero_()
        projection.weight[:count, torch.from_numpy(self.varying)] = torch.tensor(
            directions.T
        ).float()
        stored = projection.weight[:count].double().numpy()[:, self.varying]
        projection.bias[:count, 0] = torch.tensor(-stored @ self.mean)


def sampled_strips(flights: Sequence[Flight]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Strips spread over the flights, as (lines, bands, samples) and where they may be used."""
    step = math.ceil(sum(np.count_nonzero(~flight.hidden) for flight in flights) / _MOST_PIXELS)
    for flight in flights:
        strips = [s for s in flight.scene.cube.strips(2**22) if not flight.hidden[slice(*s)].all()]
        for start, stop in strips[:: max(step, 1)]:
            values, valid = flight.scene.read(start, stop)
            # All-zero spectra are the fill around a rectified flight, declared or not.
            yield values, valid & ~flight.hidden[start:stop] & values.any(axis=1)


def measure(flights: Sequence[Flight]) -> Statistics:
    """Gather the moments in one pass, in bounded memory. Bad pixels play no part."""
    bands = flights[0].scene.spec.bands
    total, scatter, noise = np.zeros(bands), np.zeros((bands, bands)), np.zeros((bands, bands))
    origin, pairs, levels = None, 0, []
    for values, usable in sampled_strips(flights):
        if not usable.any():
            continue
        spectra = values.transpose(0, 2, 1)
        pixels = spectra[usable].astype(np.float64)
        levels.append(np.abs(pixels).mean(axis=1))
        origin = pixels[0].copy() if origin is None else origin  # keeps the sums small
        pixels -= origin
        total += pixels.sum(axis=0)
        scatter += pixels.T @ pixels
        for cube, mask in ((spectra, usable), (spectra.swapaxes(0, 1), usable.T)):
            steps = (cube[1:] - cube[:-1])[mask[1:] & mask[:-1]].astype(np.float64)
            noise += steps.T @ steps
            pairs += len(steps)
    count = max(1, sum(map(len, levels)))
    shift = total / count
    covariance = scatter / count - np.outer(shift, shift)
    varying = np.diag(covariance) > 0
    if origin is None or not varying.any():
        raise InputError(f"{flights[0].scene.cube.path}: every pixel is the same. Check the cube.")
    keep = np.ix_(varying, varying)
    low, high = np.percentile(np.concatenate(levels), [1, 99]).tolist()
    noise = noise / (2 * pairs) if pairs else np.diag(np.diag(covariance))
    return Statistics(
        varying, (origin + shift)[varying], covariance[keep], noise[keep], (low, high)
    )


def standardising(statistics: Statistics) -> np.ndarray:
    """(bands, bands) directions that give each band unit variance."""
    return np.diag(np.diag(statistics.covariance) ** -0.5)


def whitened_pca(statistics: Statistics, components: int) -> np.ndarray:
    """(bands, k) directions of the most variance, each scaled to unit variance."""
    return _leading(statistics.covariance, None, components)[0]


def discriminant(
    statistics: Statistics, spectra: np.ndarray, targets: np.ndarray, components: int, count: int
) -> tuple[np.ndarray, float]:
    """Directions along which the classes differ, and noise and brightness do not.

    The bands are first cut to the `components` with the best signal-to-noise ratio (the minimum
    noise fraction transform). Fisher's criterion then picks `count` directions among them.

    Args:
        spectra: (pixels, varying bands) of the training pixels.
        targets: (pixels, classes), each pixel's share in each class.

    Returns:
        (bands, k) directions, giving features of unit mean variance; and the features' mean
        variance within a class.
    """
    floor = _RIDGE * np.diag(np.diag(statistics.covariance))
    clean, signal_to_noise = _leading(statistics.covariance, statistics.noise + floor, components)
    points = (spectra - statistics.mean) @ clean
    targets = targets[:, targets.sum(axis=0) > 0]
    centres = targets.T @ points / targets.sum(axis=0)[:, None]
    residuals = points - targets @ centres
    scatter = residuals.T @ residuals / len(points) + np.diag(1 / signal_to_noise) / len(points)
    brighter = statistics.mean @ clean
    within = scatter + _NOISE_WEIGHT * np.diag(1 / signal_to_noise)
    within += _BRIGHTNESS_VARIANCE * np.outer(brighter, brighter)
    centres -= centres.mean(axis=0)
    between = centres.T @ centres / len(centres)
    # The scene's own variance fills the directions that a few classes leave over.
    wanted = (1 - _SCENE_WEIGHT) * between + _SCENE_WEIGHT * np.eye(len(between))
    axes = linalg.eigh(wanted, within)[1][:, ::-1][:, :count]
    axes = axes / np.linalg.norm(axes, axis=0) ** 0.25
    axes /= np.sqrt((axes**2).sum(axis=0).mean())
    return clean @ axes, float(np.diag(axes.T @ scatter @ axes).mean())


def _leading(
    covariance: np.ndarray, against: np.ndarray | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The leading generalised eigenvectors, scaled to unit variance, and their eigenvalues."""
    values, vectors = linalg.eigh(covariance, against)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
    real = values > _NEGLIGIBLE * values[0]
    values, vectors = values[real], vectors[:, real]
    # An eigenvector's sign is arbitrary; fixing it makes runs agree between machines.
    signs = np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return vectors * signs / np.sqrt(values), values
