"""Fitting novelty for an imported model, to its own predictions on the cube."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from edgehsi.evaluation.lines import StreamedLines
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.models.custom import CustomNetwork
from edgehsi.models.novelty import NoveltyModel
from edgehsi.radiometry.scene import Scene
from edgehsi.training import loop, splits
from edgehsi.training.linenet.training import train_novelty_model
from edgehsi.training.linenet.training_pixels import TrainingPixels, thinned

_MOST_PIXELS = 24_000  # ample for a Gaussian of 15 features in each class


def fit_novelty(
    streamed: Sequence[StreamedLines], scene: Scene, spec: InputSpec, classes: int, reach: int
) -> NoveltyModel:
    """Nothing says that the model was trained for other light, so other light counts as unknown."""
    labels = np.full(scene.cube.shape[:2], -1, np.int16)
    for rows, output, valid in streamed:
        labels[rows] = np.where(valid, output.labels, -1)
    rng, present = np.random.default_rng(0), np.unique(labels[labels >= 0])
    where = np.zeros(labels.shape, bool)
    for position in present:  # class by class, so that a rare one keeps all its pixels
        where |= thinned([labels == position], rng, _MOST_PIXELS // len(present))[0]
    targets = np.eye(classes, dtype=np.float32)[labels[where]]
    pixels = TrainingPixels(scene, where, np.ones_like(where), targets, splits.strip_folds(where))
    varying = np.array(spec.typical) != 0
    settings = replace(CustomNetwork.defaults, relight=False)
    context = loop.TrainingContext(settings, 0, torch.device("cpu"))
    return train_novelty_model([pixels], reach, varying, context)
