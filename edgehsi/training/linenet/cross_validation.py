"""Trying linenet's designs on training pixels that are held out in turn."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import product
from operator import attrgetter

import torch
from torch import Tensor
from torch.nn import functional

from edgehsi.models import linenet
from edgehsi.models.linenet import LineNetDesign, vote_weight
from edgehsi.models.novelty import Novelty
from edgehsi.models.pixel_layers import Perceptron, ShapeProjection
from edgehsi.training import loop, splits
from edgehsi.training.linenet import features
from edgehsi.training.linenet.features import BrightnessOnlyClasses, FeatureExtractor
from edgehsi.training.linenet.perceptrons import SHORTEST_EPOCH, ClassifierData, train_classifiers
from edgehsi.training.linenet.training_pixels import TrainingTile

_TRIAL_EPOCHS = 1 / 3  # of the final training's: a trial only has to rank the designs


@dataclass(frozen=True)
class HeldOutPixels:
    """The pixels that cross-validation scores. Each comes once for each division into folds.

    Attributes:
        truth: (pixels,) class indices.
        levels: (pixels,) the means of their spectra.
        groups: (pixels,) a number for each class in each fold of whole fields. The pixels of a
            group go right or wrong together, so they count as one observation.
    """

    truth: Tensor
    levels: Tensor
    groups: Tensor


@dataclass(frozen=True)
class DesignTrial:
    """The cross-validation result of one linenet design, on the held-out pixels.

    Attributes:
        shares: (pixels, classes) of the vote.
        parts: (pixels, 3) of novelty, as `thresholds` takes them.
    """

    design: LineNetDesign
    held: HeldOutPixels
    shares: Tensor
    parts: Tensor

    @property
    def right(self) -> Tensor:
        return self.shares.argmax(1) == self.held.truth

    @property
    def accuracy(self) -> float:
        return self.right.float().mean().item()

    def errors(self, classes: Sequence[int]) -> int:
        return int((~self.right)[torch.isin(self.held.truth, torch.tensor(classes))].sum())

    def logits(self) -> Tensor:
        novelty = (self.parts[:, :2] / features.thresholds(self.parts)).amax(1, keepdim=True)
        return linenet.vote_logits(self.shares, novelty)


@dataclass
class _Fold:
    """One fold with one choice of feature layers: what is fitted on it, and what that finds.

    Attributes:
        held: (pixels,) bool.
        classifiers: For each design that has these layers.
        shares: For each of those, the held-out pixels' shares of the vote, tile by tile.
        parts: Their parts of novelty, tile by tile.
    """

    held: Tensor
    extractor: FeatureExtractor
    data: ClassifierData
    novelty: Novelty
    classifiers: dict[LineNetDesign, Perceptron] = field(default_factory=dict)
    shares: dict[LineNetDesign, list[Tensor]] = field(default_factory=lambda: defaultdict(list))
    parts: list[Tensor] = field(default_factory=list)

    def score(self, tile: TrainingTile, first: int) -> None:
        """Classify a tile's held-out pixels. `first` counts the pixels of the tiles before it."""
        lines, samples = tile.at[:, self.held[first : first + len(tile.targets)]]
        if not len(lines):
            return
        (raw, x) = self.extractor.features(tile)
        layers = self.extractor.design
        pooled = _pooled(features.novelty_parts(self.novelty, x), x, layers)[0, :, lines, samples]
        alone = features.novelty_parts(self.novelty, raw[:, :, None, lines, samples])[0, 0]
        self.parts.append(torch.cat([pooled, alone]).T)
        for design, classifier in self.classifiers.items():
            votes = _voted(classifier(x, vote_weight(x)), x[:, -1:], x, design)
            self.shares[design].append(votes[0, :-1, lines, samples].T)


class CrossValidation:
    """Tries linenet designs on held-out folds, or on all labels if they are too few.

    `read_tiles` is called for each pass over the ground, so that one tile at a time is in memory.
    """

    def __init__(
        self,
        read_tiles: Callable[[], Iterable[TrainingTile]],
        pixels: features.NormalisedSpectra,
        context: loop.TrainingContext,
    ) -> None:
        self._read_tiles = read_tiles
        self._pixels = pixels
        self._context = context
        truth = pixels.targets.argmax(1)
        self._splits = []
        for train in (folds != fold for folds in pixels.folds.T for fold in folds.unique()):
            if (held := ~train & torch.isin(truth, truth[train])).any():
                self._splits.append((held, train, features.ScatterMatrices(pixels, train)))
        if not self._splits:
            every = torch.ones_like(truth, dtype=torch.bool)
            self._splits.append((every, every, features.ScatterMatrices(pixels, every)))
        order = torch.cat([held.nonzero()[:, 0] for held, *_ in self._splits])
        groups = truth * splits.FOLDS + pixels.folds[:, 0]
        self._held = HeldOutPixels(truth[order], pixels.levels[order], groups[order])

    def novelty_thresholds(self, design: LineNetDesign) -> Tensor:
        folds = self._fit_layers([design], BrightnessOnlyClasses())[design]
        self._score(folds)
        return features.thresholds(torch.cat([part for fold in folds for part in fold.parts]))

    def trials(
        self, designs: Sequence[LineNetDesign], by_level: BrightnessOnlyClasses
    ) -> list[DesignTrial]:
        """Train and score each design on every fold."""
        layers = {
            d: dataclasses.replace(d, hidden=(), shrinkage=0, averaged=False) for d in designs
        }
        fitted = self._fit_layers(list(dict.fromkeys(layers.values())), by_level)
        epochs = max(1, round(_TRIAL_EPOCHS * self._context.settings.epochs))
        settings = dataclasses.replace(self._context.settings, epochs=epochs)
        context = dataclasses.replace(self._context, settings=settings)
        kind_of = attrgetter("hidden", "shrinkage", "averaged")
        for kind in dict.fromkeys(map(kind_of, designs)):
            alike = [design for design in designs if kind_of(design) == kind]
            pairs = [(design, fold) for design in alike for fold in fitted[layers[design]]]
            datasets = [fold.data for _, fold in pairs]
            classifiers = train_classifiers(datasets, alike[0], context, SHORTEST_EPOCH)
            for (design, fold), classifier in zip(pairs, classifiers, strict=True):
                fold.classifiers[design] = classifier
        self._score([fold for folds in fitted.values() for fold in folds])
        trials = []
        for design in designs:
            folds = fitted[layers[design]]
            shares = torch.cat([part for fold in folds for part in fold.shares.pop(design)])
            parts = torch.cat([part for fold in folds for part in fold.parts])
            trials.append(DesignTrial(design, self._held, shares, parts))
        return trials

    def _fit_layers(
        self, designs: Sequence[LineNetDesign], by_level: BrightnessOnlyClasses
    ) -> dict[LineNetDesign, list[_Fold]]:
        """For each design, its projection, smoothing and Gaussians on each fold."""
        pixels = self._pixels
        unfinished = []
        for design, (held, train, scatter) in product(designs, self._splits):
            projection = ShapeProjection(len(pixels.varying), design.brightness)
            extractor = FeatureExtractor(projection, scatter, design, by_level, self._context)
            unfinished.append((held, train, extractor, list[Tensor]()))
        for tile in self._read_tiles():
            for *_, extractor, of_tiles in unfinished:
                of_tiles.append(extractor.tile_views(tile))
        fitted = defaultdict(list)
        for held, train, extractor, of_tiles in unfinished:
            views = extractor.views(of_tiles)[train]
            of_tiles.clear()
            data = ClassifierData(views, pixels.targets[train], extractor.variance)
            novelty = features.fit_novelty(views, data.targets)
            fitted[extractor.design].append(_Fold(held, extractor, data, novelty))
        return fitted

    def _score(self, folds: Sequence[_Fold]) -> None:
        first = 0
        for tile in self._read_tiles():
            for fold in folds:
                fold.score(tile, first)
            first += len(tile.targets)


def _voted(votes: Tensor, novelty: Tensor, x: Tensor, design: LineNetDesign) -> Tensor:
    inputs = linenet.vote_inputs(votes, novelty, vote_weight(x))
    padded = functional.pad(inputs, [design.vote_radius] * 4)
    return linenet.Vote(design.vote_radius, votes.shape[1])(padded)


def _pooled(parts: Tensor, x: Tensor, design: LineNetDesign) -> Tensor:
    """The parts of novelty, with the distance as the vote would leave it."""
    distance = _voted(vote_weight(x), parts[:, :1], x, design)[:, -1:]
    return torch.cat([distance, parts[:, 1:]], 1)
