"""Choosing linenet's design by cross-validation, which also sets its confidence and novelty."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import torch
from torch import Tensor
from torch.nn import functional

from edgehsi.models.linenet import Design, LineNetOptions, Vote, ballots, vote_logits, vote_weight
from edgehsi.models.pixel_layers import Perceptron, ShapeProjection
from edgehsi.training import loop
from edgehsi.training.linenet.discriminant import Scatter, Shapes
from edgehsi.training.linenet.features import Front, Twins, fit_novelty, novelty_parts, thresholds
from edgehsi.training.linenet.perceptrons import SHORTEST_EPOCH, Course, train_classifiers
from edgehsi.training.linenet.training_pixels import Tile

_SMOOTHINGS = (((1, 2, 4), 3), ((1,), 2), ((), 0))
_CLASSIFIERS = (((), 200), ((), 20), ((64, 32), 30), ((64, 32), 1))
_NOISE_WEIGHTS = (3, 0.3)

_TRIAL_EPOCHS = 1 / 3
# A few folds are a noisy judge, so the usual design stands unless this share of its errors goes.
_USUAL_MARGIN = 0.08
# The accuracy that a design must gain to be worth its risk on another flight.
_PRICE_OF_A_PERCEPTRON, _PRICE_OF_TEXTURE = 0.003, 0.02
_NO_WORSE = 0.02
_CONFUSED, _BRIGHTNESS_DEVIATIONS, _LEAST_DEVIATION = 0.4, 3, 0.02


@dataclass(frozen=True)
class Trial:
    """How a design did on the pixels that were held out from it.

    Attributes:
        shares: (pixels, classes) of the vote.
        parts: (pixels, 3) of novelty, as `thresholds` takes them.
    """

    design: Design
    shares: Tensor
    truth: Tensor
    parts: Tensor

    @property
    def accuracy(self) -> float:
        return (self.shares.argmax(1) == self.truth).float().mean().item()

    def errors(self, classes: Sequence[int]) -> int:
        wrong = self.shares.argmax(1) != self.truth
        return int(wrong[torch.isin(self.truth, torch.tensor(classes))].sum())

    def thresholds(self) -> Tensor:
        return thresholds(self.parts)

    def logits(self) -> Tensor:
        return vote_logits(
            self.shares, (self.parts[:, :2] / self.thresholds()).amax(1, keepdim=True)
        )


@dataclass(frozen=True)
class _Fold:
    """A front fitted without one fold: each tile's features, its course, and the fold's novelty."""

    held: Tensor
    smoothed: list[Tensor]
    course: Course
    parts: Tensor


class CrossValidation:
    """Trials on some tiles. Labels too few to divide are tried on themselves."""

    def __init__(self, tiles: Sequence[Tile], pixels: Shapes, session: loop.Session) -> None:
        self._tiles, self._pixels, self._session = tiles, pixels, session
        truth = pixels.targets.argmax(1)
        self._splits = []
        for taught in (folds != fold for folds in pixels.folds.T for fold in folds.unique()):
            if (held := ~taught & torch.isin(truth, truth[taught])).any():
                self._splits.append((held, taught, Scatter(pixels, taught)))
        if not self._splits:
            every = torch.ones_like(truth, dtype=torch.bool)
            self._splits.append((every, every, Scatter(pixels, every)))
        self._order = torch.cat([held.nonzero()[:, 0] for held, *_ in self._splits])

    def choose(self, options: LineNetOptions) -> tuple[Trial, Twins]:
        """The best of the designs that the options allow."""
        trials = self.trials(_candidates(options), Twins())
        best = _best(trials, options)
        # A perceptron can tell dim from bright by the noise in a shape, which no other flight has.
        plain = _best([trial for trial in trials if not trial.design.hidden] or trials, options)
        if options.brightness is not False and (twins := self._twins(plain)).classes:
            bright = dataclasses.replace(options, brightness=True)
            other = _best(self.trials(_candidates(bright), twins), bright)
            helps = 2 * other.errors(twins.classes) < plain.errors(twins.classes)
            if options.brightness or (helps and other.accuracy > best.accuracy - _NO_WORSE):
                return other, twins
        return best, Twins()

    def novelty_thresholds(self, design: Design) -> Tensor:
        return thresholds(torch.cat([fold.parts for fold in self._folds(design, Twins())]))

    def trials(self, designs: Sequence[Design], twins: Twins) -> list[Trial]:
        def front_of(design: Design) -> Design:
            return dataclasses.replace(design, hidden=(), shrinkage=0)

        fronts = {
            front: self._folds(front, twins) for front in dict.fromkeys(map(front_of, designs))
        }
        epochs = max(1, round(_TRIAL_EPOCHS * self._session.settings.epochs))
        settings = dataclasses.replace(self._session.settings, epochs=epochs)
        session, found = dataclasses.replace(self._session, settings=settings), {}
        for kind in dict.fromkeys((design.hidden, design.shrinkage) for design in designs):
            alike = [design for design in designs if (design.hidden, design.shrinkage) == kind]
            courses = [fold.course for design in alike for fold in fronts[front_of(design)]]
            classifiers = iter(train_classifiers(courses, alike[0], session, SHORTEST_EPOCH))
            for design in alike:
                folds = fronts[front_of(design)]
                found[design] = Trial(
                    design,
                    torch.cat([self._shares(next(classifiers), design, fold) for fold in folds]),
                    self._pixels.targets[self._order].argmax(1),
                    torch.cat([fold.parts for fold in folds]),
                )
        return [found[design] for design in designs]

    def _folds(self, design: Design, twins: Twins) -> list[_Fold]:
        pixels, settings, folds = self._pixels, self._session.settings, []
        for held, taught, scatter in self._splits:
            projection = ShapeProjection(len(pixels.varying), design.brightness)
            variance = scatter.fit(projection, design.noise_weight, settings.components)
            front = Front(projection, variance, design, twins)
            seen = [(tile, *front.features(tile)) for tile in self._tiles]
            views = front.views(seen, pixels, settings.relight, self._session.seed)
            course = Course(views[taught], pixels.targets[taught], variance)
            novelty, smoothed = fit_novelty(course.views, course.targets), [x for *_, x in seen]
            parts = [_pooled(novelty_parts(novelty, x), x, design) for x in smoothed]
            raw = self._labelled([x for _, x, _ in seen])[held]
            alone = novelty_parts(novelty, raw.T[None, :, None])[0, 0].T
            folds.append(
                _Fold(held, smoothed, course, torch.cat([self._labelled(parts)[held], alone], 1))
            )
        return folds

    def _labelled(self, maps: Sequence[Tensor]) -> Tensor:
        """(pixels, channels), from a (1, channels, lines, samples) map of each tile."""
        pairs = zip(self._tiles, maps, strict=True)
        return torch.cat([x[0, :, tile.at[0], tile.at[1]].T for tile, x in pairs])

    def _shares(self, classifier: Perceptron, design: Design, fold: _Fold) -> Tensor:
        maps = [_voted(classifier(x, vote_weight(x)), x[:, -1:], x, design) for x in fold.smoothed]
        return self._labelled(maps)[fold.held, :-1]

    def _twins(self, trial: Trial) -> Twins:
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
        return Twins(tuple(sorted(classes)), min(gaps)) if gaps else Twins()


def _voted(votes: Tensor, novelty: Tensor, features: Tensor, design: Design) -> Tensor:
    cast = functional.pad(ballots(votes, novelty, vote_weight(features)), [design.vote_radius] * 4)
    return Vote(design.vote_radius, votes.shape[1])(cast)


def _pooled(parts: Tensor, features: Tensor, design: Design) -> Tensor:
    """The parts of novelty, with the distance as the vote would leave it."""
    distance = _voted(vote_weight(features), parts[:, :1], features, design)[:, -1:]
    return torch.cat([distance, parts[:, 1:]], 1)


def _candidates(options: LineNetOptions) -> list[Design]:
    every = product(_SMOOTHINGS, _CLASSIFIERS, _NOISE_WEIGHTS)
    designs = (
        Design(dilations, options.edge, radius, hidden, shrinkage, noise_weight)
        for (dilations, radius), (hidden, shrinkage), noise_weight in every
    )
    return list(dict.fromkeys(map(options.design, designs)))


def _best(trials: Sequence[Trial], options: LineNetOptions) -> Trial:
    def worth(trial: Trial) -> float:
        design = trial.design
        textured = design.noise_weight < max(_NOISE_WEIGHTS)
        price = _PRICE_OF_A_PERCEPTRON * bool(design.hidden) + _PRICE_OF_TEXTURE * textured
        usual = design == options.design()
        return trial.accuracy - price + usual * _USUAL_MARGIN * (1 - trial.accuracy)

    return max(trials, key=worth)
