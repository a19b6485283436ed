"""Fitting a `ShapeProjection`: directions along which the classes differ, and flights do not."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from edgehsi.models.pixel_layers import DIRECTIONS, PROBES, ShapeProjection
from edgehsi.radiometry.light import BAND_GAIN, Light
from edgehsi.training.linenet.training_pixels import Tile
from edgehsi.training.preprocessing import leading

_FEWEST_VIEWS = 16_000
_MOST_STEPS = 20_000
_NEIGHBOURS = torch.tensor([[0, 0, 1, -1], [1, -1, 0, 0]])
_STRONGEST = 1.3
_DARKEST = 0.01  # of the median level: below it a shape is noise, which must not swamp the rest
_OUTLIER = 4  # times the median square
# What each part weighs beside the scatter within classes.
_LIGHT_WEIGHT, _GAIN_WEIGHT, _SCENE_WEIGHT = 2.0, 10.0, 0.05
_UNEXPLAINED_MARGIN = 2.5  # times the median


@dataclass(frozen=True)
class Shapes:
    """Labelled spectra over their means, in the bands that vary.

    Attributes:
        shapes: (pixels, bands).
        levels: (pixels,) the means.
        changes: (pixels, views, bands), what other flights would add to each shape. They are of
            every size down to none, so that fine differences still count in a familiar light.
        steps: (pairs, bands) differences from a neighbour, and `owners` whose they are.
    """

    varying: Tensor
    shapes: Tensor
    levels: Tensor
    targets: Tensor
    folds: Tensor
    changes: Tensor
    steps: Tensor
    owners: Tensor


def gather(
    tiles: Iterable[Tile], pixels: int, varying: np.ndarray, light: Light | None, seed: int
) -> Shapes:
    """Read so many labelled pixels. Without a `light`, other flights change nothing."""
    rng, bands, parts, count = np.random.default_rng(seed), torch.from_numpy(varying), [], 0
    for tile in tiles:
        near = tile.inside(tile.at[..., None] + _NEIGHBOURS[:, None])
        paired = tile.valid[near] & torch.from_numpy(
            rng.random(near[0].shape) < _MOST_STEPS / 4 / pixels
        )
        others = tile.values[near[0][paired], :, near[1][paired]]
        owners = paired.nonzero()[:, 0] + count
        parts.append(
            (tile.values[tile.at[0], :, tile.at[1]], tile.targets, tile.folds, others, owners)
        )
        count += len(tile.targets)
    spectra, targets, folds, others, owners = map(torch.cat, zip(*parts, strict=True))
    floor = _DARKEST * spectra[:, bands].abs().mean(1).median() + 1e-30

    def shape(x: Tensor) -> Tensor:
        return x[..., bands] / x[..., bands].mean(-1, keepdim=True).clamp(min=floor)

    shapes, lit = shape(spectra), others[:, bands].mean(1) > floor
    changes = torch.zeros(count, math.ceil(_FEWEST_VIEWS / count), shapes.shape[1])
    if light:
        rows = torch.arange(count).repeat_interleave(changes.shape[1])
        for some, out in zip(rows.split(4096), changes.flatten(0, 1).split(4096), strict=True):
            relit = torch.from_numpy(light.another(spectra[some, None].numpy(), rng))[:, 0]
            sizes = torch.from_numpy(rng.uniform(0, _STRONGEST, (len(some), 1)))
            out[:] = (shape(relit) - shapes[some]) * sizes
    levels, steps = spectra[:, bands].mean(1).clamp(min=floor), shape(others) - shapes[owners]
    return Shapes(bands, shapes, levels, targets, folds, changes, steps[lit], owners[lit])


class Scatter:
    """The second moments of some of the pixels, each a (bands, bands) array."""

    def __init__(self, pixels: Shapes, chosen: Tensor) -> None:
        self._pixels, self._chosen = pixels, chosen
        shapes, targets = pixels.shapes[chosen], pixels.targets[chosen]
        targets = targets[:, targets.sum(0) > 0]
        centres = targets.T @ shapes / targets.sum(0)[:, None]
        self.mean = shapes.mean(0)
        self.residuals = shapes - targets @ centres
        self.within, self.total = _moment(self.residuals), _moment(shapes - self.mean)
        self.between = np.cov(centres.numpy().T, bias=True).reshape(self.total.shape)
        self.noise = _moment(pixels.steps[chosen[pixels.owners]], shapes.shape[1]) / 2
        changes = pixels.changes[chosen].flatten(0, 1)
        self.gains = np.diag((BAND_GAIN * shapes.abs().mean(0).double().numpy()) ** 2 + 1e-12)
        light = _moment(changes[:: 1 + len(changes) // 8192])
        self.flights = _LIGHT_WEIGHT * light
        # With fewer pixels than bands, most directions would seem to have no scatter at all.
        ridge = min(1, 1e-3 + 0.1 * (shapes.shape[1] / len(shapes)) ** 2)
        self.flights += ridge * np.diag(np.diag(self.within + self.noise))

    def fit(self, projection: ShapeProjection, noise_weight: float, components: int) -> float:
        """Fisher's discriminant, among so many principal components if that is not 0.

        Returns:
            The features' mean variance within a class. Their mean variance overall is 1.
        """
        count = DIRECTIONS - projection.brightness
        basis = leading(self.total, None, components)[1] if components else np.eye(len(self.mean))
        # The scatter of all the pixels fills the directions that a few classes leave over.
        wanted = (1 - _SCENE_WEIGHT) * self.between + _SCENE_WEIGHT * self.total
        unwanted = (
            self.within + noise_weight * self.noise + self.flights + _GAIN_WEIGHT * self.gains
        )
        axes = basis @ leading(basis.T @ wanted @ basis, basis.T @ unwanted @ basis, count)[1]
        centred = self._pixels.shapes[self._chosen] - self.mean
        axes /= _variances(centred, axes) ** 0.125
        axes /= np.sqrt(_variances(centred, axes).mean())

        probes = self._probes(axes)
        seen = (centred + self._pixels.changes[self._chosen, 0]).numpy() @ probes
        probes /= max(_UNEXPLAINED_MARGIN * np.median(abs(seen).max(axis=1)), 1)
        rows = np.zeros((len(projection.weight), len(self.mean)))
        rows[: axes.shape[1]], rows[DIRECTIONS:][: probes.shape[1]] = axes.T, probes.T
        rows -= (rows @ self.mean.double().numpy())[:, None] / len(self.mean)  # centres them
        rows[-1] = 1 / len(self.mean)
        level = self._pixels.levels[self._chosen].median()
        projection.weight[:, self._pixels.varying] = torch.from_numpy(rows).float() / level
        return float(_variances(self.residuals, axes).mean())

    def _probes(self, axes: np.ndarray) -> np.ndarray:
        """A count sketch of what `axes` say nothing about.

        The bands are whitened, so that each stays itself as far as it can, and each is then added
        to one probe with a random sign. So a fault in a single band shows in full.
        """
        usual = self.total + self.flights + self.gains + np.diag(np.diag(self.noise))
        deviations = np.sqrt(np.diag(usual))[:, None]
        values, vectors = linalg.eigh(usual / deviations / deviations.T)
        whitening = vectors / np.sqrt(values.clip(1e-9)) @ vectors.T / deviations
        known = linalg.orth(linalg.solve(whitening, axes))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(usual), 1))
        sketch = signs * (np.arange(len(usual))[:, None] % PROBES == np.arange(PROBES))
        return whitening @ (sketch - known @ (known.T @ sketch))


def _variances(centred: Tensor, axes: np.ndarray) -> np.ndarray:
    return (centred @ torch.from_numpy(axes).float()).square().mean(0).double().numpy() + 1e-12


def _moment(rows: Tensor, width: int = 0) -> np.ndarray:
    """The mean outer product, with outliers drawn in: shadows and water have very noisy shapes."""
    if not len(rows):
        return np.zeros((width, width))
    squares = rows.square().sum(1, keepdim=True) + 1e-30
    rows = (rows * (_OUTLIER * squares.median() / squares).clamp(max=1).sqrt()).double()
    return (rows.T @ rows / len(rows)).numpy()
