"""Training linenet, and the lookout of any other model. Both learn from single pixels."""

import dataclasses
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from edgehsi.files.records import to_plain
from edgehsi.models.linenet import Design, LineNet, LineNetOptions
from edgehsi.models.model import Model
from edgehsi.models.novelty import Novelty, NoveltyModel
from edgehsi.models.pixel_layers import FEATURES, ShapeProjection
from edgehsi.radiometry.light import Light
from edgehsi.training import loop
from edgehsi.training.linenet import training_pixels
from edgehsi.training.linenet.cross_validation import CrossValidation
from edgehsi.training.linenet.discriminant import Scatter, Shapes, gather
from edgehsi.training.linenet.features import Front, Twins, fit_novelty
from edgehsi.training.linenet.perceptrons import SHORTEST_EPOCH, Course, train_classifiers
from edgehsi.training.linenet.training_pixels import Box, Lesson
from edgehsi.training.losses import fit_temperature

log = logging.getLogger(__name__)

_MOST_TRIAL_AREA = 150_000


@dataclass(frozen=True)
class Chosen:
    """The design that cross-validation chose, and its accuracy on the pixels held out."""

    design: Design
    accuracy: float

    def summary(self) -> dict[str, Any]:
        return {"chosen": to_plain(self.design), "cross_validation_oa": self.accuracy}

    def __str__(self) -> str:
        design = self.design
        smoothing = f"smoothing over {design.reach} pixels" if design.reach else "no smoothing"
        kind = (
            f"{'-'.join(map(str, design.hidden))} perceptron" if design.hidden else "linear model"
        )
        seen = "brightness too" if design.brightness else "shape alone"
        return (
            f"{smoothing}, a {kind} with shrinkage {design.shrinkage:g}, noise weight "
            f"{design.noise_weight:g}, and {seen}"
        )


class _Study:
    """Lessons, read as far around as a model of that reach sees."""

    def __init__(
        self, taught: Sequence[Lesson], reach: int, varying: np.ndarray, session: loop.Session
    ) -> None:
        self._reach, self._varying, self._session = max(reach, 1), varying, session
        self._light = Light(taught[0].scene.spec) if session.settings.relight else None
        self._boxes = training_pixels.boxes(taught, self._reach)
        some = training_pixels.affordable(self._boxes, self._reach, _MOST_TRIAL_AREA, session.seed)
        self._pixels = self._gather(some)
        tiles = list(training_pixels.tiles(some, self._reach))
        self.validation = CrossValidation(tiles, self._pixels, session)
        if len(some) < len(self._boxes):
            self._pixels = self._gather(self._boxes)

    def _gather(self, boxes: Sequence[Box]) -> Shapes:
        tiles, count = (
            training_pixels.tiles(boxes, self._reach),
            sum(len(box.numbers) for box in boxes),
        )
        return gather(tiles, count, self._varying, self._light, self._session.seed)

    def fit_front(
        self, projection: ShapeProjection, trunk: nn.Sequential, design: Design, twins: Twins
    ) -> Course:
        """Fit a model's projection, smoothing and Gaussians, on every pixel."""
        pixels, settings = self._pixels, self._session.settings
        scatter = Scatter(pixels, torch.ones(len(pixels.shapes), dtype=torch.bool))
        variance = scatter.fit(projection, design.noise_weight, settings.components)
        front = Front(projection, variance, design, twins)
        seen = (
            (tile, *front.features(tile))
            for tile in training_pixels.tiles(self._boxes, self._reach)
        )
        views = front.views(seen, pixels, settings.relight, self._session.seed)
        trunk[: len(front.smoothing)].load_state_dict(front.smoothing.state_dict())
        _novelty(trunk).load_state_dict(fit_novelty(views, pixels.targets).state_dict())
        return Course(views, pixels.targets, variance)


def _novelty(trunk: nn.Module) -> Novelty:
    return next(module for module in trunk.modules() if isinstance(module, Novelty))


def train_linenet(
    taught: Sequence[Lesson], options: LineNetOptions, varying: np.ndarray, session: loop.Session
) -> tuple[Model, Chosen]:
    """Choose what the options leave open, and fit. `varying` marks the bands to use."""
    study = _Study(taught, options.design().reach, varying, session)
    trial, twins = study.validation.choose(options)
    design, chosen = trial.design, Chosen(trial.design, trial.accuracy)
    log.info("Chose %s: %.1f%% in cross-validation.", chosen, 100 * chosen.accuracy)
    network = LineNet(FEATURES, taught[0].targets.shape[1], LineNetOptions(**vars(design)))
    projection = ShapeProjection(len(varying), design.brightness)
    course = study.fit_front(projection, network.trunk, design, twins)
    (classifier,) = train_classifiers(
        [course], design, session, max(SHORTEST_EPOCH, len(course.views))
    )
    network.spectral.classifier.load_state_dict(classifier.state_dict())
    network.spectral.novelty.thresholds[:] = trial.thresholds()
    model = Model(projection, network)
    model.temperature.fill_(fit_temperature(trial.logits(), trial.truth))
    return model.eval(), chosen


def train_lookout(
    taught: Sequence[Lesson], reach: int, varying: np.ndarray, session: loop.Session
) -> NoveltyModel:
    """Unless its network was trained in other lights, another light is unknown to it too."""
    settings = dataclasses.replace(session.settings, components=0)
    lookout = NoveltyModel(len(varying), taught[0].targets.shape[1], reach, not settings.relight)
    design = Design(lookout.dilations, vote_radius=0, brightness=not settings.relight)
    study = _Study(taught, design.reach, varying, dataclasses.replace(session, settings=settings))
    study.fit_front(lookout.projection, lookout.trunk, design, Twins())
    _novelty(lookout.trunk).thresholds[:] = study.validation.novelty_thresholds(design)
    return lookout.eval()
