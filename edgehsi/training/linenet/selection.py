"""Which of linenet's designs to try, and how one is chosen from their trials."""

import dataclasses
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from edgehsi.evaluation.fields import standard_error
from edgehsi.models.linenet import LineNetDesign, LineNetOptions
from edgehsi.training.linenet.cross_validation import CrossValidation, DesignTrial
from edgehsi.training.linenet.features import BrightnessOnlyClasses

# The designs to try are every combination of these three.
_SMOOTHINGS = (((1, 2, 4), 3), ((1,), 2), ((), 0))  # dilations and vote radius: wide to none
# Hidden widths, shrinkage, and whether it is averaged with a linear model.
_CLASSIFIERS = (((), 200, False), ((), 20, False), ((64, 32), 1, True), ((64, 32), 1, False))
_NOISE_WEIGHTS = (3, 0.3)  # the lower one lets texture count as signal

_PERCEPTRON_PENALTY = 0.003  # accuracy that hidden layers must gain, as they cost time in flight
_TEXTURE_PENALTY = 0.02  # accuracy that a low noise weight must gain, as flights' textures differ
_BRIGHTNESS_TOLERANCE = 0.02  # overall accuracy that may go to separate brightness-only classes
_CONFUSED = 0.4  # two classes' summed rates of confusion above which shape does not separate them
_BRIGHTNESS_DEVIATIONS = 3  # between their log brightnesses, so that they hardly overlap
_LEAST_DEVIATION = 0.02  # of log brightness, since a few pixels understate the spread


def choose(
    validation: CrossValidation, options: LineNetOptions
) -> tuple[DesignTrial, BrightnessOnlyClasses]:
    """The best of the designs that the options allow."""
    trials = validation.trials(_candidates(options), BrightnessOnlyClasses())
    best = best_trial(trials)
    # A perceptron can tell dim from bright by the noise in a shape, which no other flight has.
    plain = best_trial([trial for trial in trials if not trial.design.hidden] or trials)
    if options.brightness is not False and (by_level := _brightness_only(plain)).classes:
        bright = dataclasses.replace(options, brightness=True)
        other = best_trial(validation.trials(_candidates(bright), by_level))
        helps = 2 * other.errors(by_level.classes) < plain.errors(by_level.classes)
        no_worse = other.accuracy > best.accuracy - _BRIGHTNESS_TOLERANCE
        if options.brightness or (helps and no_worse):
            return other, by_level
    return best, BrightnessOnlyClasses()


def _candidates(options: LineNetOptions) -> list[LineNetDesign]:
    every = product(_SMOOTHINGS, _CLASSIFIERS, _NOISE_WEIGHTS)
    designs = (
        LineNetDesign(
            *(dilations, options.edge, radius, hidden, shrinkage, noise_weight),
            averaged=averaged and options.hidden is None,
        )
        for (dilations, radius), (hidden, shrinkage, averaged), noise_weight in every
    )
    return list(dict.fromkeys(map(options.design, designs)))


def best_trial(trials: Sequence[DesignTrial]) -> DesignTrial:
    """The best average of a perceptron and a linear model, unless either alone earns its place.

    A perceptron can learn what is peculiar to the training fields, and a linear model can miss what
    is not. So a lead that chance could explain is not enough: it must be over one standard error.
    """
    averages = [trial for trial in trials if trial.design.averaged and trial.design.hidden]
    linear = [trial for trial in trials if not trial.design.hidden]
    deep = [trial for trial in trials if trial.design.hidden and not trial.design.averaged]
    chosen, *rivals = (max(kind, key=_merit) for kind in (averages, linear, deep) if kind)
    for rival in rivals:
        if _merit(rival) - _merit(chosen) > _error_of_difference(rival, chosen):
            chosen = rival
    return chosen


def _merit(trial: DesignTrial) -> float:
    design = trial.design
    textured = design.noise_weight < max(_NOISE_WEIGHTS)
    return trial.accuracy - _TEXTURE_PENALTY * textured - _PERCEPTRON_PENALTY * bool(design.hidden)


def _error_of_difference(first: DesignTrial, second: DesignTrial) -> float:
    """The standard error of the gap in accuracy. Ground that is hard for both does not widen it."""
    groups = np.unique(first.held.groups.numpy(), return_inverse=True)[1]
    gains = (first.right.float() - second.right.float()).numpy()
    return standard_error(np.bincount(groups, gains), np.bincount(groups))


def _brightness_only(trial: DesignTrial) -> BrightnessOnlyClasses:
    """The classes that the trial confuses, and that brightness would tell apart."""
    levels = trial.held.levels.log()
    found = trial.shares.argmax(1)
    classes = set[int]()
    gaps = []
    for a, b in combinations(trial.held.truth.unique().tolist(), 2):
        in_a = trial.held.truth == a
        in_b = trial.held.truth == b
        confused = (found[in_a] == b).float().mean() + (found[in_b] == a).float().mean()
        gap = abs(levels[in_a].mean() - levels[in_b].mean()).item()
        variance = (levels[in_a].var(correction=0) + levels[in_b].var(correction=0)).item() / 2
        deviation = max(variance**0.5, _LEAST_DEVIATION)
        if confused > _CONFUSED and gap > _BRIGHTNESS_DEVIATIONS * deviation:
            classes |= {a, b}
            gaps.append(gap)
    return BrightnessOnlyClasses(tuple(sorted(classes)), min(gaps, default=np.inf))
