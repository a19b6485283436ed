"""Training linenet, or another network's novelty model, from single pixels.

Cross-validation chooses the design, and sets the temperature and the novelty thresholds.
"""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models import linenet
from edgehsi.models.linenet import LineNet, LineNetDesign, LineNetOptions, vote_weight
from edgehsi.models.model import Model
from edgehsi.models.novelty import Novelty, NoveltyModel
from edgehsi.models.pixel_layers import FEATURES, Perceptron, ShapeProjection
from edgehsi.radiometry.light import Light
from edgehsi.training import loop
from edgehsi.training.linenet import features, training_pixels
from edgehsi.training.linenet.features import BrightnessOnlyClasses, FeatureExtractor
from edgehsi.training.linenet.perceptrons import SHORTEST_EPOCH, ClassifierData, train_classifiers
from edgehsi.training.linenet.training_pixels import PixelGroup, TrainingPixels, TrainingTile
from edgehsi.training.losses import fit_temperature

log = logging.getLogger(__name__)

# The designs to try are every combination of these three.
_SMOOTHINGS = (((1, 2, 4), 3), ((1,), 2), ((), 0))  # dilations and vote radius: wide to none
_CLASSIFIERS = (((), 200), ((), 20), ((64, 32), 30), ((64, 32), 1))  # hidden widths, shrinkage
_NOISE_WEIGHTS = (3, 0.3)  # the lower one lets texture count as signal

_TRIAL_EPOCHS = 1 / 3  # of the final training's: a trial only has to rank the designs
_DEFAULT_MARGIN = 0.08  # share of errors to remove to beat the default design, as folds are noisy
_PERCEPTRON_PENALTY = 0.003  # accuracy that hidden layers must gain, as they may overfit a flight
_TEXTURE_PENALTY = 0.02  # the same for a low noise weight, as texture differs between flights
_BRIGHTNESS_TOLERANCE = 0.02  # overall accuracy that may go to separate brightness-only classes
_CONFUSED = 0.4  # two classes' summed rates of confusion above which shape does not separate them
_BRIGHTNESS_DEVIATIONS = 3  # between their log brightnesses, so that they hardly overlap
_LEAST_DEVIATION = 0.02  # of log brightness, since a few pixels understate the spread
_TRIAL_AREA = 150_000  # pixels of ground in cross-validation, which bounds its time


@dataclass(frozen=True)
class DesignTrial:
    """The cross-validation result of one linenet design, on the held-out pixels.

    Attributes:
        shares: (pixels, classes) of the vote.
        parts: (pixels, 3) of novelty, as `thresholds` takes them.
    """

    design: LineNetDesign
    shares: Tensor
    truth: Tensor
    parts: Tensor

    @property
    def accuracy(self) -> float:
        return (self.shares.argmax(1) == self.truth).float().mean().item()

    def errors(self, classes: Sequence[int]) -> int:
        wrong = self.shares.argmax(1) != self.truth
        return int(wrong[torch.isin(self.truth, torch.tensor(classes))].sum())

    def logits(self) -> Tensor:
        novelty = (self.parts[:, :2] / features.thresholds(self.parts)).amax(1, keepdim=True)
        return linenet.vote_logits(self.shares, novelty)


@dataclass(frozen=True)
class _Fold:
    """One cross-validation fold: its smoothed features, training data and novelty scores."""

    held: Tensor
    smoothed: list[Tensor]
    data: ClassifierData
    parts: Tensor


class CrossValidation:
    """Compares linenet designs on held-out folds, or on all labels if they are too few."""

    def __init__(
        self,
        tiles: Sequence[TrainingTile],
        pixels: features.NormalisedSpectra,
        context: loop.TrainingContext,
    ) -> None:
        self._tiles, self._pixels, self._context = tiles, pixels, context
        truth = pixels.targets.argmax(1)
        self._splits = []
        for train in (folds != fold for folds in pixels.folds.T for fold in folds.unique()):
            if (held := ~train & torch.isin(truth, truth[train])).any():
                self._splits.append((held, train, features.ScatterMatrices(pixels, train)))
        if not self._splits:
            every = torch.ones_like(truth, dtype=torch.bool)
            self._splits.append((every, every, features.ScatterMatrices(pixels, every)))
        self._order = torch.cat([held.nonzero()[:, 0] for held, *_ in self._splits])
        self._truth = truth[self._order]

    def choose(self, options: LineNetOptions) -> tuple[DesignTrial, BrightnessOnlyClasses]:
        """The best of the designs that the options allow."""
        trials = self.trials(_candidates(options), BrightnessOnlyClasses())
        best = _best(trials, options)
        # A perceptron can tell dim from bright by the noise in a shape, which no other flight has.
        plain = _best([trial for trial in trials if not trial.design.hidden] or trials, options)
        if options.brightness is not False and (by_level := self._brightness_only(plain)).classes:
            bright = dataclasses.replace(options, brightness=True)
            other = _best(self.trials(_candidates(bright), by_level), bright)
            helps = 2 * other.errors(by_level.classes) < plain.errors(by_level.classes)
            no_worse = other.accuracy > best.accuracy - _BRIGHTNESS_TOLERANCE
            if options.brightness or (helps and no_worse):
                return other, by_level
        return best, BrightnessOnlyClasses()

    def novelty_thresholds(self, design: LineNetDesign) -> Tensor:
        folds = self._folds(design, BrightnessOnlyClasses())
        return features.thresholds(torch.cat([fold.parts for fold in folds]))

    def trials(
        self, designs: Sequence[LineNetDesign], by_level: BrightnessOnlyClasses
    ) -> list[DesignTrial]:
        def layers_of(design: LineNetDesign) -> LineNetDesign:
            return dataclasses.replace(design, hidden=(), shrinkage=0)

        fitted = {d: self._folds(d, by_level) for d in dict.fromkeys(map(layers_of, designs))}
        epochs = max(1, round(_TRIAL_EPOCHS * self._context.settings.epochs))
        settings = dataclasses.replace(self._context.settings, epochs=epochs)
        context, found = dataclasses.replace(self._context, settings=settings), {}
        for kind in dict.fromkeys((design.hidden, design.shrinkage) for design in designs):
            alike = [design for design in designs if (design.hidden, design.shrinkage) == kind]
            datasets = [fold.data for design in alike for fold in fitted[layers_of(design)]]
            classifiers = iter(train_classifiers(datasets, alike[0], context, SHORTEST_EPOCH))
            for design in alike:
                folds = fitted[layers_of(design)]
                shares = torch.cat([self._shares(next(classifiers), design, f) for f in folds])
                parts = torch.cat([fold.parts for fold in folds])
                found[design] = DesignTrial(design, shares, self._truth, parts)
        return [found[design] for design in designs]

    def _folds(self, design: LineNetDesign, by_level: BrightnessOnlyClasses) -> list[_Fold]:
        pixels, settings, folds = self._pixels, self._context.settings, []
        for held, train, scatter in self._splits:
            projection = ShapeProjection(len(pixels.varying), design.brightness)
            extractor = FeatureExtractor(projection, scatter, design, by_level, settings.components)
            seen = [(tile, *extractor.features(tile)) for tile in self._tiles]
            views = extractor.views(seen, settings.relight, self._context.seed)
            data = ClassifierData(views[train], pixels.targets[train], extractor.variance)
            novelty = features.fit_novelty(data.views, data.targets)
            smoothed = [x for *_, x in seen]
            parts = [_pooled(features.novelty_parts(novelty, x), x, design) for x in smoothed]
            raw = self._at_labels([x for _, x, _ in seen])[held]
            alone = features.novelty_parts(novelty, raw.T[None, :, None])[0, 0].T
            scores = torch.cat([self._at_labels(parts)[held], alone], 1)
            folds.append(_Fold(held, smoothed, data, scores))
        return folds

    def _at_labels(self, maps: Sequence[Tensor]) -> Tensor:
        """(pixels, channels), from a (1, channels, lines, samples) map of each tile."""
        pairs = zip(self._tiles, maps, strict=True)
        return torch.cat([x[0, :, tile.at[0], tile.at[1]].T for tile, x in pairs])

    def _shares(self, classifier: Perceptron, design: LineNetDesign, fold: _Fold) -> Tensor:
        maps = [_voted(classifier(x, vote_weight(x)), x[:, -1:], x, design) for x in fold.smoothed]
        return self._at_labels(maps)[fold.held, :-1]

    def _brightness_only(self, trial: DesignTrial) -> BrightnessOnlyClasses:
        """The classes that the trial confuses, and that brightness would tell apart."""
        levels, found = self._pixels.levels[self._order].log(), trial.shares.argmax(1)
        classes, gaps = set[int](), []
        for a, b in combinations(trial.truth.unique().tolist(), 2):
            in_a, in_b = trial.truth == a, trial.truth == b
            confused = (found[in_a] == b).float().mean() + (found[in_b] == a).float().mean()
            gap = abs(levels[in_a].mean() - levels[in_b].mean()).item()
            variance = (levels[in_a].var(correction=0) + levels[in_b].var(correction=0)).item() / 2
            deviation = max(variance**0.5, _LEAST_DEVIATION)
            if confused > _CONFUSED and gap > _BRIGHTNESS_DEVIATIONS * deviation:
                classes |= {a, b}
                gaps.append(gap)
        return BrightnessOnlyClasses(tuple(sorted(classes)), min(gaps, default=np.inf))


def _voted(votes: Tensor, novelty: Tensor, x: Tensor, design: LineNetDesign) -> Tensor:
    inputs = linenet.vote_inputs(votes, novelty, vote_weight(x))
    padded = functional.pad(inputs, [design.vote_radius] * 4)
    return linenet.Vote(design.vote_radius, votes.shape[1])(padded)


def _pooled(parts: Tensor, x: Tensor, design: LineNetDesign) -> Tensor:
    """The parts of novelty, with the distance as the vote would leave it."""
    distance = _voted(vote_weight(x), parts[:, :1], x, design)[:, -1:]
    return torch.cat([distance, parts[:, 1:]], 1)


def _candidates(options: LineNetOptions) -> list[LineNetDesign]:
    every = product(_SMOOTHINGS, _CLASSIFIERS, _NOISE_WEIGHTS)
    designs = (
        LineNetDesign(dilations, options.edge, radius, hidden, shrinkage, noise_weight)
        for (dilations, radius), (hidden, shrinkage), noise_weight in every
    )
    return list(dict.fromkeys(map(options.design, designs)))


def _best(trials: Sequence[DesignTrial], options: LineNetOptions) -> DesignTrial:
    def merit(trial: DesignTrial) -> float:
        design = trial.design
        textured = design.noise_weight < max(_NOISE_WEIGHTS)
        penalty = _PERCEPTRON_PENALTY * bool(design.hidden) + _TEXTURE_PENALTY * textured
        default = design == options.design()
        return trial.accuracy - penalty + default * _DEFAULT_MARGIN * (1 - trial.accuracy)

    return max(trials, key=merit)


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
    ) -> None:
        self._reach, self._varying, self._context = max(reach, 1), varying, context
        self._light = Light(sources[0].scene.spec) if context.settings.relight else None
        self._groups = training_pixels.groups(sources, self._reach)
        subset = training_pixels.affordable(self._groups, self._reach, _TRIAL_AREA, context.seed)
        self._pixels = self._gather(subset)
        tiles = list(training_pixels.tiles(subset, self._reach))
        self.validation = CrossValidation(tiles, self._pixels, context)
        if len(subset) < len(self._groups):
            self._pixels = self._gather(self._groups)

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
        pixels, settings = self._pixels, self._context.settings
        scatter = features.ScatterMatrices(pixels, torch.ones(len(pixels.shapes), dtype=torch.bool))
        extractor = FeatureExtractor(projection, scatter, design, by_level, settings.components)
        tiles = training_pixels.tiles(self._groups, self._reach)
        seen = ((tile, *extractor.features(tile)) for tile in tiles)
        views = extractor.views(seen, settings.relight, self._context.seed)
        trunk[: len(extractor.smoothing)].load_state_dict(extractor.smoothing.state_dict())
        _novelty(trunk).load_state_dict(features.fit_novelty(views, pixels.targets).state_dict())
        return ClassifierData(views, pixels.targets, extractor.variance)


def _novelty(trunk: nn.Module) -> Novelty:
    return next(module for module in trunk.modules() if isinstance(module, Novelty))


def train_linenet(
    sources: Sequence[TrainingPixels],
    options: LineNetOptions,
    varying: np.ndarray,
    context: loop.TrainingContext,
) -> tuple[Model, DesignChoice]:
    """Choose what the options leave open, and fit. `varying` marks the bands to use."""
    fitter = _FeatureFitter(sources, options.design().reach, varying, context)
    trial, by_level = fitter.validation.choose(options)
    design, chosen = trial.design, DesignChoice(trial.design, trial.accuracy)
    log.info("Chose %s: %.1f%% in cross-validation.", chosen, 100 * trial.accuracy)
    network = LineNet(FEATURES, sources[0].targets.shape[1], LineNetOptions(**vars(design)))
    projection = ShapeProjection(len(varying), design.brightness)
    data = fitter.fit(projection, network.trunk, design, by_level)
    epoch = max(SHORTEST_EPOCH, len(data.views))
    (classifier,) = train_classifiers([data], design, context, epoch)
    network.spectral.classifier.load_state_dict(classifier.state_dict())
    network.spectral.novelty.thresholds[:] = features.thresholds(trial.parts)
    model = Model(projection, network)
    model.temperature.fill_(fit_temperature(trial.logits(), trial.truth))
    return model.eval(), chosen


def train_novelty_model(
    sources: Sequence[TrainingPixels],
    reach: int,
    varying: np.ndarray,
    context: loop.TrainingContext,
) -> NoveltyModel:
    """Fit a novelty model. Without `relight`, it counts another light as unknown ground."""
    settings = dataclasses.replace(context.settings, components=0)
    model = NoveltyModel(len(varying), sources[0].targets.shape[1], reach, not settings.relight)
    design = LineNetDesign(model.dilations, vote_radius=0, brightness=not settings.relight)
    context = dataclasses.replace(context, settings=settings)
    fitter = _FeatureFitter(sources, design.reach, varying, context)
    fitter.fit(model.projection, model.trunk, design, BrightnessOnlyClasses())
    _novelty(model.trunk).thresholds[:] = fitter.validation.novelty_thresholds(design)
    return model.eval()
