"""Fitting novelty for an imported model, to its own predictions on the cube."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.cluster import hierarchy

from edgehsi.evaluation.lines import StreamedLines
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.models.custom import CustomNetwork
from edgehsi.models.novelty import NoveltyModel
from edgehsi.radiometry.scene import Scene
from edgehsi.training import loop, splits
from edgehsi.training.linenet.training import train_novelty_model
from edgehsi.training.linenet.training_pixels import TrainingPixels, thinned

log = logging.getLogger(__name__)

_FEWEST_PIXELS = 1_000
_MOST_PIXELS = 24_000  # ample for a Gaussian of 15 features in each class
_MOST_GAUSSIANS = 8  # each costs as much as a small layer, so classes that are alike share one


def fit_novelty(
    streamed: Sequence[StreamedLines], scene: Scene, spec: InputSpec, reach: int
) -> NoveltyModel:
    """Nothing says that the model was trained for other light, so other light counts as unknown."""
    labels = np.full(scene.cube.shape[:2], -1, np.int16)
    for rows, output, valid in streamed:
        labels[rows] = np.where(valid, output.labels, -1)
    rng = np.random.default_rng(0)
    present = np.unique(labels[labels >= 0])
    where = np.zeros(labels.shape, bool)
    for position in present:  # class by class, so that a rare one keeps all its pixels
        where |= thinned([labels == position], rng, _MOST_PIXELS // len(present))[0]
    if (count := np.count_nonzero(labels >= 0)) < _FEWEST_PIXELS:
        log.warning(
            f"{scene.cube.path}: only {count:,} pixels show what ground is known, so a flight may "
            "refuse much that the model knows. Import it with a larger cube."
        )
    spectra = np.concatenate(
        [scene.read(r.start, r.stop)[0].transpose(0, 2, 1)[where[r]] for r, *_ in streamed]
    )
    kinds = _kinds_of_ground(spectra, np.searchsorted(present, labels[where]))
    targets = np.eye(kinds.max() + 1, dtype=np.float32)[kinds]
    pixels = TrainingPixels(scene, where, np.ones_like(where), targets, splits.strip_folds(where))
    varying = np.array(spec.typical) != 0
    settings = replace(CustomNetwork.defaults, relight=False)
    context = loop.TrainingContext(settings, 0, torch.device("cpu"))
    return train_novelty_model([pixels], reach, varying, context)


def _kinds_of_ground(spectra: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """(pixels,) classes, from 0, with those of the most alike mean spectra joined if need be."""
    if (count := classes.max() + 1) <= _MOST_GAUSSIANS:
        return classes
    means = np.stack([spectra[classes == each].mean(axis=0) for each in range(count)])
    tree = hierarchy.linkage(means / (spectra.std(axis=0) + 1e-30), "ward")
    return hierarchy.cut_tree(tree, _MOST_GAUSSIANS)[classes, 0]
