"""linenet's layers that are fitted in closed form: projection, smoothing and novelty."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.linenet import LineNetDesign
from edgehsi.models.novelty import Novelty
from edgehsi.models.pixel_layers import DIRECTIONS, PROBES, Diffusion, ShapeProjection
from edgehsi.radiometry.light import BAND_GAIN, RandomLight, log_brightness
from edgehsi.training.linenet.training_pixels import TrainingTile
from edgehsi.training.loop import TrainingContext
from edgehsi.training.preprocessing import leading

_FEWEST_VIEWS = 16_000  # augmented copies of all the pixels, so that few labels see many lights
_MOST_STEPS = 20_000  # pairs of neighbours from which noise is estimated; bounds memory
_MOST_CHANGES = 8192  # simulated changes of light whose scatter is measured; bounds time
_CHUNK_PIXELS = 4096  # worked on at once, where a copy of every spectrum would cost much memory
_NEIGHBOURS = torch.tensor([[0, 0, 1, -1], [1, -1, 0, 0]])
_STRONGEST = 1.3  # times a simulated change of light, to cover a little more than is expected
_SHADED_EVERY = 3  # one view in so many is in shade; more would cost accuracy in the sun
_DARKEST = 0.01  # of the median level: below it a shape is noise, which must not swamp the rest
_OUTLIER = 4  # times the median square: larger rows are scaled down, so that none dominates
_LIGHT_WEIGHT = 2.0  # times the within-class scatter's, so the projection ignores changes of light
_GAIN_WEIGHT = 10.0  # the same for errors of band gain, which one flight never shows
# The same for shade. It is small, since features that no shade could change would tell less in the
# sun. The classifier sees the shade in them instead, and allows for it.
_SHADE_WEIGHT = 0.03
_SCENE_WEIGHT = 0.05  # of the total scatter: small, so that the class means come first
_PROBE_MARGIN = 2.5  # times the median probe, so that ordinary pixels stay under 1

_NEIGHBOUR_PIXELS = 2  # how far a label is extended; further off, the class may have changed
_SIMILAR_VARIANCES = 4  # a neighbour within two deviations is taken to be of the same class
_UNSMOOTHED_SHARE = 0.22  # of the views, because small objects get little smoothing
_COVARIANCE_SHRINKAGE = 0.02  # least share of the pooled covariance; keeps a class's invertible
_PRIOR_PIXELS = 2  # the pooled covariance's weight in pixels, which steadies a rare class
_KNOWN_SHARE = 0.99  # of held-out pixels lie under the novelty threshold, so few are refused
_UNSMOOTHED_KNOWN_SHARE = 0.9  # the same before smoothing, so that small objects mostly pass
_CLASS_MARGIN = 1.5  # times a class's 95th percentile of the unexplained, so its own pixels pass


@dataclass(frozen=True)
class NormalisedSpectra:
    """The training spectra, each divided by its mean (its "shape"), in the bands that vary.

    Attributes:
        shapes: (pixels, bands).
        levels: (pixels,) the means.
        changes: (pixels, views, bands), what other flights would add to each shape. They are of
            every size down to none, so that fine differences still count in a familiar light.
        dimming: (pixels, views), what shade adds to the logarithm of the level; 0 in the sun.
        steps: (pairs, bands) differences from a neighbour, and `owners` whose they are.
    """

    varying: Tensor
    shapes: Tensor
    levels: Tensor
    targets: Tensor
    folds: Tensor
    changes: Tensor
    dimming: Tensor
    steps: Tensor
    owners: Tensor


def gather(
    tiles: Iterable[TrainingTile],
    pixels: int,
    varying: np.ndarray,
    light: RandomLight | None,
    seed: int,
) -> NormalisedSpectra:
    """Read and normalise the labelled pixels. Without a `light`, they are not augmented."""
    rng = np.random.default_rng(seed)
    bands = torch.from_numpy(varying)
    parts = []
    count = 0
    for tile in tiles:
        near = tile.inside(tile.at[..., None] + _NEIGHBOURS[:, None])
        drawn = rng.random(near[0].shape) < _MOST_STEPS / 4 / pixels
        paired = tile.valid[near] & torch.from_numpy(drawn)
        others = tile.values[near[0][paired], :, near[1][paired]]
        owners = paired.nonzero()[:, 0] + count
        own = tile.values[tile.at[0], :, tile.at[1]]
        parts.append((own, tile.targets, tile.folds, others, owners))
        count += len(tile.targets)
    spectra, targets, folds, others, owners = map(torch.cat, zip(*parts, strict=True))
    parts.clear()
    floor = _DARKEST * spectra[:, bands].abs().mean(1).median() + 1e-30

    def shape(x: Tensor) -> Tensor:
        used = x[..., bands]
        return used.div_(used.mean(-1, keepdim=True).clamp(min=floor))

    levels = spectra[:, bands].mean(1).clamp(min=floor)
    shapes = shape(spectra)
    lit = others[:, bands].mean(1) > floor
    changes = torch.zeros(count, math.ceil(_FEWEST_VIEWS / count), shapes.shape[1])
    dimming = torch.zeros(changes.shape[:2])
    if light:
        for rows in torch.arange(dimming.numel()).split(_CHUNK_PIXELS):
            some = rows // changes.shape[1]
            relit = torch.from_numpy(light.another(spectra[some, None].numpy(), rng))[:, 0]
            sizes = torch.from_numpy(rng.uniform(0, _STRONGEST, (len(some), 1))).float()
            seen = torch.lerp(shapes[some], shape(relit), sizes)
            shaded = rows % _SHADED_EVERY == 1
            shade = torch.from_numpy(light.shade(int(shaded.sum()), rng))[:, bands]
            seen[shaded], dimming.view(-1)[rows[shaded]] = _in_shade(seen[shaded], shade)
            changes.flatten(0, 1)[rows] = seen - shapes[some]
    steps = shape(others) - shapes[owners]
    steps = steps[lit]
    owners = owners[lit]
    return NormalisedSpectra(bands, shapes, levels, targets, folds, changes, dimming, steps, owners)


def _in_shade(shapes: Tensor, shade: Tensor) -> tuple[Tensor, Tensor]:
    """(pixels, bands) shapes in that shade, and the logarithm of how much it dims each."""
    # By magnitude, since the mean of a spectrum that is mostly noise can be 0 or less.
    weights = shapes.abs() + 1e-30
    dimmed = (weights * shade).sum(1) / weights.sum(1)
    return shapes * shade / dimmed[:, None], dimmed.log()


class ScatterMatrices:
    """The (bands, bands) scatter matrices from which Fisher's discriminant is fitted."""

    def __init__(self, pixels: NormalisedSpectra, chosen: Tensor) -> None:
        self.pixels = pixels
        self._chosen = chosen
        shapes = pixels.shapes[chosen]
        targets = pixels.targets[chosen]
        targets = targets[:, targets.sum(0) > 0]
        centres = targets.T @ shapes / targets.sum(0)[:, None]
        self.mean = shapes.mean(0)
        self._targets = targets
        self._centres = centres
        self.within = _moment(torch.addmm(shapes, targets, centres, alpha=-1))
        self.between = np.cov(centres.numpy().T, bias=True).reshape(self.within.shape)
        self.noise = _moment(pixels.steps[chosen[pixels.owners]]) / 2
        self.gains = np.diag((BAND_GAIN * shapes.abs().mean(0).double().numpy()) ** 2 + 1e-12)
        self.total = _moment(shapes.sub_(self.mean))  # in place: the last use of this copy
        rows = chosen.repeat_interleave(pixels.changes.shape[1]).nonzero()[:, 0]
        changes = pixels.changes.flatten(0, 1)
        shaded = pixels.dimming.flatten()[rows] != 0
        self._sunlit_rows = _some_of(rows[~shaded])
        self.flights = _LIGHT_WEIGHT * _moment(changes[self._sunlit_rows])
        self.flights += _SHADE_WEIGHT * _moment(changes[_some_of(rows[shaded])])
        # With fewer pixels than bands, most directions would seem to have no scatter at all.
        ridge = min(1, 1e-3 + 0.1 * (shapes.shape[1] / len(shapes)) ** 2)
        self.flights += ridge * np.diag(np.diag(self.within + self.noise))

    def fit(self, projection: ShapeProjection, noise_weight: float, components: int) -> float:
        """Fisher's discriminant, among so many principal components if that is not 0.

        Returns:
            The features' mean variance within a class. Their mean variance overall is 1.
        """
        # So many pixels span one direction fewer. Any further axis would be set by rounding alone.
        count = min(DIRECTIONS - projection.brightness, max(1, len(self._targets) - 1))
        basis = leading(self.total, None, components)[1] if components else np.eye(len(self.mean))
        # The scatter of all the pixels fills the directions that a few classes leave over.
        wanted = (1 - _SCENE_WEIGHT) * self.between + _SCENE_WEIGHT * self.total
        unwanted = self.within + noise_weight * self.noise + self.flights
        unwanted += _GAIN_WEIGHT * self.gains
        axes = basis @ leading(basis.T @ wanted @ basis, basis.T @ unwanted @ basis, count)[1]
        axes /= _variances(self._along(axes)) ** 0.125
        axes /= np.sqrt(_variances(self._along(axes)).mean())

        probes = self._probes(axes)
        changes = self.pixels.changes
        sunlit = self._sunlit_rows
        relit = self.pixels.shapes[sunlit // changes.shape[1]] + changes.flatten(0, 1)[sunlit]
        seen = (relit - self.mean).numpy() @ probes
        probes /= max(_PROBE_MARGIN * np.median(abs(seen).max(axis=1)), 1)
        rows = np.zeros((len(projection.weight), len(self.mean)))
        rows[: axes.shape[1]], rows[DIRECTIONS:][: probes.shape[1]] = axes.T, probes.T
        rows -= (rows @ self.mean.double().numpy())[:, None] / len(self.mean)  # centres them
        rows[-1] = 1 / len(self.mean)
        level = self.pixels.levels[self._chosen].median()
        projection.weight[:, self.pixels.varying] = torch.from_numpy(rows).float() / level
        centres = (self._centres - self.mean) @ torch.from_numpy(axes).float()
        variance = _variances(self._along(axes) - self._targets @ centres).mean()
        if not self.within.any():  # one pixel a class shows no spread, but its neighbours do
            variance += np.diag(axes.T @ self.noise @ axes).mean()
        return float(variance)

    def _along(self, axes: np.ndarray) -> Tensor:
        """(pixels, k): the chosen shapes, centred, along (bands, k) axes."""
        directions = torch.from_numpy(axes).float()
        chunks = self.pixels.shapes.split(_CHUNK_PIXELS)
        return torch.cat([(chunk - self.mean) @ directions for chunk in chunks])[self._chosen]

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


def _some_of(rows: Tensor) -> Tensor:
    return rows[:: 1 + len(rows) // _MOST_CHANGES]


def _variances(centred: Tensor) -> np.ndarray:
    return centred.square().mean(0).double().numpy() + 1e-12


def _moment(rows: Tensor) -> np.ndarray:
    """The mean outer product, with outliers drawn in: shadows and water have very noisy shapes."""
    if not len(rows):
        return np.zeros((rows.shape[1], rows.shape[1]))
    squares = torch.linalg.vector_norm(rows, dim=1, keepdim=True).square() + 1e-30
    scales = (_OUTLIER * squares.median() / squares).clamp(max=1).sqrt()
    total = torch.zeros(rows.shape[1], rows.shape[1], dtype=torch.float64)
    for chunk, scale in zip(rows.split(_CHUNK_PIXELS), scales.split(_CHUNK_PIXELS), strict=True):
        scaled = (chunk * scale).double()
        total += scaled.T @ scaled
    return (total / len(rows)).numpy()


@dataclass(frozen=True)
class BrightnessOnlyClasses:
    """Classes that differ only in brightness; `gap` is the least difference, as a logarithm."""

    classes: tuple[int, ...] = ()
    gap: float = np.inf


class FeatureExtractor:
    """Fits and applies linenet's layers before the classifier: projection and smoothing."""

    def __init__(
        self,
        projection: ShapeProjection,
        scatter: ScatterMatrices,
        design: LineNetDesign,
        by_level: BrightnessOnlyClasses,
        context: TrainingContext,
    ) -> None:
        self.projection = projection
        self.pixels = scatter.pixels
        self.variance = scatter.fit(projection, design.noise_weight, context.settings.components)
        self._relit = context.settings.relight
        self._rng = np.random.default_rng(context.seed)
        self.design = design
        self._by_level = by_level
        self.smoothing = nn.Sequential(*map(Diffusion, design.dilations))
        contrast = torch.full((DIRECTIONS + 1,), 1 / (DIRECTIONS * design.edge * self.variance))
        contrast[-1] = 1  # which a bad pixel always reaches
        if design.brightness:
            contrast[-2] = 2 / by_level.gap**2
        for stage in self.smoothing:
            assert isinstance(stage, Diffusion)
            stage.contrast[0, :, 0, 0] = contrast

    def features(self, tile: TrainingTile) -> tuple[Tensor, Tensor]:
        """(1, FEATURES, lines, samples), before and after the smoothing."""
        raw = self.projection(tile.values, tile.valid)
        return raw, self.smoothing(functional.pad(raw, [sum(self.design.dilations)] * 4))

    def tile_views(self, tile: TrainingTile) -> Tensor:
        """(pixels, views, FEATURES): a tile's labelled pixels, in the light that they were in.

        Similar unlabelled neighbours sometimes stand in for a pixel, since their votes decide its
        class. That helps scattered labels most.
        """
        raw, smooth = (x[0].permute(1, 2, 0) for x in self.features(tile))
        furthest = int(np.clip(self.design.vote_radius - 1, 0, _NEIGHBOUR_PIXELS))
        count = self.pixels.changes.shape[1]
        steps = self._rng.integers(-furthest, furthest + 1, (*tile.at.shape, count))
        here = tile.inside(tile.at[..., None])
        near = tile.inside(tile.at[..., None] + torch.from_numpy(steps))
        difference = (smooth[near] - smooth[here]).square().mean(2)
        alike = difference < _SIMILAR_VARIANCES * self.variance
        x = torch.where((alike & tile.free[near])[..., None], smooth[near], smooth[here])
        alone = torch.from_numpy(self._rng.random((*x.shape[:2], 1)) < _UNSMOOTHED_SHARE)
        return torch.where(alone, raw[here], x)

    def views(self, of_tiles: Sequence[Tensor]) -> Tensor:
        """(pixels, views, FEATURES): all the `tile_views`, as other flights might see them."""
        views = torch.cat(list(of_tiles))
        weight = self.projection.weight[:, self.pixels.varying]
        shaped = DIRECTIONS - self.design.brightness
        views[..., :shaped] += self.pixels.changes @ weight[:shaped].T / weight[-1].sum()
        if self.design.brightness and self._relit:
            views[..., shaped] += self._brightness(views.shape[:2], self._rng) + self.pixels.dimming
        return views

    def _brightness(self, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        """Random changes of log brightness; mostly too small to swap brightness-only classes."""
        wide = log_brightness(shape[0] * shape[1], rng).reshape(shape)
        listed = np.isin(self.pixels.targets.argmax(1), self._by_level.classes)[:, None]
        slight = rng.normal(0, min(self._by_level.gap / 4, 0.15), shape)
        return torch.from_numpy(np.where(listed & (rng.random(shape) < 0.8), slight, wide)).float()


def fit_novelty(views: Tensor, targets: Tensor) -> Novelty:
    """A Gaussian for each class, drawn towards the pooled one the fewer pixels it has."""
    novelty = Novelty(targets.shape[1])
    classes = targets.argmax(1)
    members = {int(c): views[classes == c, :, :DIRECTIONS].double() for c in classes.unique()}
    centres = {c: x.mean((0, 1)) for c, x in members.items()}
    residuals = {c: (x - centres[c]).flatten(0, 1) for c, x in members.items()}
    pooled = sum(r.T @ r for r in residuals.values()) / views[..., 0].numel()
    pooled = pooled + 1e-6 * torch.eye(DIRECTIONS)
    novelty.offset[:] = 1e3  # a class with no pixels is near nothing
    for c, r in residuals.items():
        share = max(_COVARIANCE_SHRINKAGE, _PRIOR_PIXELS / (_PRIOR_PIXELS + len(members[c])))
        whitening = torch.linalg.cholesky(torch.lerp(r.T @ r / len(r), pooled, share)).inverse()
        novelty.whitening[c, :, :DIRECTIONS], novelty.offset[c] = whitening, -whitening @ centres[c]
        unexplained = views[classes == c, 0, -1] - 1
        novelty.usual[c] = (_CLASS_MARGIN * unexplained.quantile(0.95)).clamp(min=1)
    return novelty


def novelty_parts(novelty: Novelty, features: Tensor) -> Tensor:
    """(1, 2, lines, samples) unscaled, for the nearest class, from a map of smoothed features."""
    parts = torch.cat(novelty.parts(features))
    nearest = parts[0].argmin(0)
    return parts[:, nearest, torch.arange(len(nearest))].view(1, 2, *features.shape[2:])


def thresholds(parts: Tensor) -> Tensor:
    """The thresholds, from (pixels, 3) on held-out ground: the parts, and the unsmoothed distance.

    Small objects and the edges of a scene get little smoothing, and must mostly pass even so.
    """
    distance, unexplained = parts[:, :2].quantile(_KNOWN_SHARE, dim=0)
    distance = torch.maximum(distance, parts[:, 2].quantile(_UNSMOOTHED_KNOWN_SHARE))
    return torch.stack([distance, unexplained]).clamp(min=1)
