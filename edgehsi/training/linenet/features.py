"""All of linenet that comes before its classifier, fitted in closed form. A lookout is the same."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.linenet import Design
from edgehsi.models.novelty import Novelty
from edgehsi.models.pixel_layers import DIRECTIONS, Diffusion, ShapeProjection
from edgehsi.radiometry.light import log_brightness
from edgehsi.training.linenet.discriminant import Shapes
from edgehsi.training.linenet.training_pixels import Tile

_FURTHEST_LENT, _ALIKE = 2, 4
_UNSMOOTHED_SHARE = 0.22
_COVARIANCE_SHRINKAGE, _PRIOR_PIXELS = 0.02, 2
_KNOWN_SHARE, _UNSMOOTHED_KNOWN_SHARE, _UNEXPLAINED_MARGIN = 0.99, 0.9, 1.5


@dataclass(frozen=True)
class Twins:
    """Classes that differ in brightness alone, and the least such difference, as a logarithm."""

    classes: tuple[int, ...] = ()
    gap: float = np.inf


class Front:
    """A fitted projection, and the smoothing that a design asks for."""

    def __init__(
        self, projection: ShapeProjection, variance: float, design: Design, twins: Twins
    ) -> None:
        self.projection = projection
        self.variance = variance
        self.design = design
        self._twins = twins
        self.smoothing = nn.Sequential(*map(Diffusion, design.dilations))
        contrast = torch.full((DIRECTIONS + 1,), 1 / (DIRECTIONS * design.edge * variance))
        contrast[-1] = 1  # which a bad pixel always reaches
        if design.brightness:
            contrast[-2] = 2 / twins.gap**2
        for stage in self.smoothing:
            assert isinstance(stage, Diffusion)
            stage.contrast[0, :, 0, 0] = contrast

    def features(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """(1, FEATURES, lines, samples), before and after the smoothing."""
        raw = self.projection(tile.values, tile.valid)
        return raw, self.smoothing(functional.pad(raw, [sum(self.design.dilations)] * 4))

    def views(
        self, seen: Iterable[tuple[Tile, Tensor, Tensor]], pixels: Shapes, relit: bool, seed: int
    ) -> Tensor:
        """(pixels, views, FEATURES): each labelled pixel as other flights might see it.

        `seen` is each tile with its features. A pixel lends its label to unlabelled neighbours
        that are like it, since their votes decide its class: scattered labels gain most by that.
        """
        rng, count = np.random.default_rng(seed), pixels.changes.shape[1]
        furthest, parts = int(np.clip(self.design.vote_radius - 1, 0, _FURTHEST_LENT)), []
        for tile, raw, smooth in seen:
            raw, smooth = raw[0].permute(1, 2, 0), smooth[0].permute(1, 2, 0)
            steps = rng.integers(-furthest, furthest + 1, (*tile.at.shape, count))
            here = tile.inside(tile.at[..., None])
            near = tile.inside(tile.at[..., None] + torch.from_numpy(steps))
            alike = (smooth[near] - smooth[here]).square().mean(2) < _ALIKE * self.variance
            x = torch.where((alike & tile.free[near])[..., None], smooth[near], smooth[here])
            alone = torch.from_numpy(rng.random((*x.shape[:2], 1)) < _UNSMOOTHED_SHARE)
            parts.append(torch.where(alone, raw[here], x))
        views, weight = torch.cat(parts), self.projection.weight[:, pixels.varying]
        shaped = DIRECTIONS - self.design.brightness
        views[..., :shaped] += pixels.changes @ weight[:shaped].T / weight[-1].sum()
        if self.design.brightness and relit:
            views[..., shaped] += self._brightness(pixels, views.shape[:2], rng)
        return views

    def _brightness(self, pixels: Shapes, shape: Sequence[int], rng: np.random.Generator) -> Tensor:
        """Any change for most classes, and for twins mostly one too small to swap them."""
        wide = log_brightness(shape[0] * shape[1], rng).reshape(shape)
        twin = np.isin(pixels.targets.argmax(1), self._twins.classes)[:, None]
        slight = rng.normal(0, min(self._twins.gap / 4, 0.15), shape)
        return torch.from_numpy(np.where(twin & (rng.random(shape) < 0.8), slight, wide)).float()


def fit_novelty(views: Tensor, targets: Tensor) -> Novelty:
    """A Gaussian for each class, drawn towards the pooled one the fewer pixels it has."""
    novelty, classes = Novelty(targets.shape[1]), targets.argmax(1)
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
        novelty.usual[c] = (_UNEXPLAINED_MARGIN * unexplained.quantile(0.95)).clamp(min=1)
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
