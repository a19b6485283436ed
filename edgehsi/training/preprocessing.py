"""Fitting the projection from bands to features: scaling and PCA."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import linalg

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.models.network import Defaults, Projection
from edgehsi.training.flights import SplitFlight

_MOST_PIXELS = 300_000  # ample for a covariance, and bounds the time on a long flight
_RIDGE = 0.1  # added to each eigenvalue, so that whitening does not amplify noise
_NEGLIGIBLE = 1e-10  # of the largest variance: rounding, which whitening must not amplify


@dataclass(frozen=True)
class BandStatistics:
    """The mean and covariance of the training spectra, from which the projection is fitted.

    Attributes:
        varying: (bands,) bool. The other arrays have only these bands.
    """

    varying: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    level_range: tuple[float, float]

    def described(self, spec: InputSpec) -> InputSpec:
        """The spec, with the typical spectrum and levels that a flight is checked against."""
        typical = np.zeros(spec.bands)
        typical[self.varying] = self.mean
        return replace(
            spec,
            ignored_bands=tuple(np.flatnonzero(~self.varying).tolist()),
            level_range=self.level_range,
            typical=tuple(float(f"{value:.5g}") for value in typical),
        )

    def load_into(self, projection: Projection, directions: np.ndarray) -> None:
        """Make a new `projection` centre a spectrum and take it along (bands, k) directions."""
        count = directions.shape[1]
        rows = torch.tensor(directions.T).float()
        projection.weight[:count, torch.from_numpy(self.varying)] = rows
        stored = projection.weight[:count].double().numpy()[:, self.varying]
        projection.bias[:count, 0] = torch.tensor(-stored @ self.mean)


def sampled_strips(flights: Sequence[SplitFlight]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Strips spread over the flights, as (lines, bands, samples) and where they may be used."""
    step = math.ceil(sum(np.count_nonzero(~flight.hidden) for flight in flights) / _MOST_PIXELS)
    for flight in flights:
        strips = [s for s in flight.scene.cube.strips(2**22) if not flight.hidden[slice(*s)].all()]
        for start, stop in strips[:: max(step, 1)]:
            values, valid = flight.scene.read(start, stop)
            # All-zero spectra are the fill around a rectified flight, declared or not.
            yield values, valid & ~flight.hidden[start:stop] & values.any(axis=1)


def measure(flights: Sequence[SplitFlight]) -> BandStatistics:
    """Gather the moments in one pass, in bounded memory. Bad pixels play no part."""
    bands = flights[0].scene.spec.bands
    total = np.zeros(bands)
    scatter = np.zeros((bands, bands))
    origin = None
    levels = []
    for values, usable in sampled_strips(flights):
        if not usable.any():
            continue
        pixels = values.transpose(0, 2, 1)[usable].astype(np.float64)
        levels.append(np.abs(pixels).mean(axis=1))
        origin = pixels[0].copy() if origin is None else origin  # keeps the sums small
        pixels -= origin
        total += pixels.sum(axis=0)
        scatter += pixels.T @ pixels
    count = max(1, sum(map(len, levels)))
    shift = total / count
    covariance = scatter / count - np.outer(shift, shift)
    varying = np.diag(covariance) > 0
    if origin is None or not varying.any():
        raise InputError(f"{flights[0].scene.cube.path}: every pixel is the same. Check the cube.")
    keep = np.ix_(varying, varying)
    low, high = np.percentile(np.concatenate(levels), [1, 99]).tolist()
    return BandStatistics(varying, (origin + shift)[varying], covariance[keep], (low, high))


def directions_for(statistics: BandStatistics, settings: Defaults) -> np.ndarray:
    """(bands, features) directions of the projection that the settings ask for."""
    if settings.components:
        return whitened_pca(statistics, settings.components)
    if settings.decorrelate:
        return decorrelating(statistics)
    return standardising(statistics)


def standardising(statistics: BandStatistics) -> np.ndarray:
    """(bands, bands) directions that give each band unit variance."""
    return np.diag(np.diag(statistics.covariance) ** -0.5)


def decorrelating(statistics: BandStatistics) -> np.ndarray:
    """(bands, bands) directions that whiten the bands and keep each in its place (ZCA).

    A ridge spares the directions that hold little but noise. Each output has unit variance.
    """
    scale = standardising(statistics)
    values, vectors = linalg.eigh(scale @ statistics.covariance @ scale)
    directions = scale @ (vectors / np.sqrt(values + _RIDGE)) @ vectors.T
    return directions / np.sqrt(np.diag(directions.T @ statistics.covariance @ directions))


def whitened_pca(statistics: BandStatistics, components: int) -> np.ndarray:
    """(bands, k) directions of the most variance, each scaled to unit variance."""
    values, vectors = leading(statistics.covariance, None, components)
    real = values > _NEGLIGIBLE * values[0]
    return vectors[:, real] / np.sqrt(values[real])


def leading(
    covariance: np.ndarray, against: np.ndarray | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The largest generalised eigenvalues, and their (bands, k) eigenvectors."""
    values, vectors = linalg.eigh(covariance, against)
    values = values[::-1][:count]
    vectors = vectors[:, ::-1][:, :count]
    # An eigenvector's sign is arbitrary; fixing it makes runs agree between machines.
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
    return values, vectors * np.sign(largest)
