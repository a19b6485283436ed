"""Training linenet, or another network's novelty model, from single pixels.

Cross-validation chooses the design, and sets the temperature and the novelty thresholds.
"""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import nn

from edgehsi.models.linenet import LineNet, LineNetDesign, LineNetOptions
from edgehsi.models.model import Model
from edgehsi.models.novelty import Novelty, NoveltyModel
from edgehsi.models.pixel_layers import FEATURES, ShapeProjection
from edgehsi.radiometry.light import RandomLight
from edgehsi.training import loop
from edgehsi.training.linenet import features, selection, training_pixels
from edgehsi.training.linenet.cross_validation import CrossValidation
from edgehsi.training.linenet.features import BrightnessOnlyClasses, FeatureExtractor
from edgehsi.training.linenet.perceptrons import SHORTEST_EPOCH, ClassifierData, train_classifiers
from edgehsi.training.linenet.training_pixels import PixelGroup, TrainingPixels
from edgehsi.training.losses import fit_temperature
from edgehsi.training.threads import one_thread

log = logging.getLogger(__name__)

_TRIAL_AREA = 150_000  # pixels of ground in cross-validation, which bounds its time
_TRIAL_PIXELS = 30_000  # labelled ones in cross-validation, which bounds its memory


@dataclass(frozen=True)
class DesignChoice:
    """The design that cross-validation chose, and its accuracy on the pixels held out."""

    chosen: LineNetDesign
    cross_validation_oa: float

    def __str__(self) -> str:
        design = self.chosen
        smoothing = f"smoothing over {design.reach} pixels" if design.reach else "no smoothing"
        widths = "-".join(map(str, design.hidden))
        kind = f"{widths} perceptron" if widths else "linear model"
        kind += " averaged with a linear model," * bool(widths and design.averaged)
        seen = "brightness too" if design.brightness else "shape alone"
        return (
            f"{smoothing}, a {kind} with shrinkage {design.shrinkage:g}, noise weight "
            f"{design.noise_weight:g}, and {seen}"
        )


class _FeatureFitter:
    """Reads the training pixels, sets up cross-validation, and fits the feature layers."""

    def __init__(
        self,
        sources: Sequence[TrainingPixels],
        reach: int,
        varying: np.ndarray,
        context: loop.TrainingContext,
        shaded: bool,
    ) -> None:
        self._reach = max(reach, 1)
        self._varying = varying
        self._context = context
        spec = sources[0].scene.spec
        self._light = RandomLight(spec, shaded) if context.settings.relight else None
        self._groups = training_pixels.groups(sources, self._reach)

    def cross_validation(self) -> CrossValidation:
        """On as much of the ground, and as many of its pixels, as can be afforded."""
        reach = self._reach
        seed = self._context.seed
        subset = training_pixels.affordable(self._groups, reach, _TRIAL_AREA, seed)
        subset = training_pixels.at_most(subset, _TRIAL_PIXELS, seed)
        read_tiles = partial(training_pixels.tiles, subset, reach)
        return CrossValidation(read_tiles, self._gather(subset), self._context)

    def _gather(self, groups: Sequence[PixelGroup]) -> features.NormalisedSpectra:
        tiles = training_pixels.tiles(groups, self._reach)
        count = sum(len(group.numbers) for group in groups)
        return features.gather(tiles, count, self._varying, self._light, self._context.seed)

    def fit(
        self,
        projection: ShapeProjection,
        trunk: nn.Sequential,
        design: LineNetDesign,
        by_level: BrightnessOnlyClasses,
    ) -> ClassifierData:
        """Fit a model's projection, smoothing and Gaussians, on every pixel."""
        pixels = self._gather(self._groups)
        scatter = features.ScatterMatrices(pixels, torch.ones(len(pixels.shapes), dtype=torch.bool))
        extractor = FeatureExtractor(projection, scatter, design, by_level, self._context)
        tiles = training_pixels.tiles(self._groups, self._reach)
        views = extractor.views([extractor.tile_views(tile) for tile in tiles])
        trunk[: len(extractor.smoothing)].load_state_dict(extractor.smoothing.state_dict())
        _novelty(trunk).load_state_dict(features.fit_novelty(views, pixels.targets).state_dict())
        return ClassifierData(views, pixels.targets, extractor.variance)


def _novelty(trunk: nn.Module) -> Novelty:
    return next(module for module in trunk.modules() if isinstance(module, Novelty))


@one_thread()
def train_linenet(
    sources: Sequence[TrainingPixels],
    options: LineNetOptions,
    varying: np.ndarray,
    context: loop.TrainingContext,
) -> tuple[Model, DesignChoice]:
    """Choose what the options leave open, and fit. `varying` marks the bands to use."""
    fitter = _FeatureFitter(sources, options.design().reach, varying, context, shaded=True)
    trial, by_level = selection.choose(fitter.cross_validation(), options)
    design = trial.design
    chosen = DesignChoice(trial.design, trial.accuracy)
    log.info("Chose %s: %.1f%% in cross-validation.", chosen, 100 * trial.accuracy)
    network = LineNet(FEATURES, sources[0].targets.shape[1], LineNetOptions(**vars(design)))
    projection = ShapeProjection(len(varying), design.brightness)
    data = fitter.fit(projection, network.trunk, design, by_level)
    epoch = max(SHORTEST_EPOCH, len(data.views))
    (classifier,) = train_classifiers([data], design, context, epoch)
    network.spectral.classifier.load_state_dict(classifier.state_dict())
    network.spectral.novelty.thresholds[:] = features.thresholds(trial.parts)
    model = Model(projection, network)
    model.temperature.fill_(fit_temperature(trial.logits(), trial.held.truth))
    return model.eval(), chosen


@one_thread()
def train_novelty_model(
    sources: Sequence[TrainingPixels],
    reach: int,
    varying: np.ndarray,
    context: loop.TrainingContext,
) -> NoveltyModel:
    """Fit a novelty model. Without `relight`, it counts another light as unknown ground.

    It is never shown shade, since the network beside it is not.
    """
    settings = dataclasses.replace(context.settings, components=0)
    model = NoveltyModel(len(varying), sources[0].targets.shape[1], reach, not settings.relight)
    design = LineNetDesign(model.dilations, vote_radius=0, brightness=not settings.relight)
    context = dataclasses.replace(context, settings=settings)
    fitter = _FeatureFitter(sources, design.reach, varying, context, shaded=False)
    fitter.fit(model.projection, model.trunk, design, BrightnessOnlyClasses())
    _novelty(model.trunk).thresholds[:] = fitter.cross_validation().novelty_thresholds(design)
    return model.eval()
