"""Training linenet, which learns from single pixels and so takes seconds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from edgehsi.evaluation.predict import Subject, strip_logits
from edgehsi.formats.classes import ClassInfo, class_indices
from edgehsi.models.linenet import FEATURES, LineNet
from edgehsi.models.network import Model
from edgehsi.radiometry.scene import Scene
from edgehsi.training import loop, preprocessing
from edgehsi.training.flights import Flight
from edgehsi.training.run import as_subject
from edgehsi.training.temperature import fit_temperature

MOST_PIXELS = 100_000

_FEWEST_AN_EPOCH = 12_800
_BRIGHTNESS = 0.25
_NOISE = 0.15
_UNSMOOTHED = 0.1


@dataclass(frozen=True)
class Lesson:
    """Pixels of one scene, and (pixels, classes) probabilities for them in row-major order."""

    scene: Scene
    where: np.ndarray
    targets: np.ndarray

    def within(self, mask: np.ndarray) -> "Lesson":
        return Lesson(self.scene, self.where & mask, self.targets[mask[self.where]])


class Pixels:
    """Smoothed features, shown each time in another light, with noise, and less smoothed."""

    def __init__(
        self, raw: Tensor, smooth: Tensor, targets: Tensor, black: Tensor, spread: float
    ) -> None:
        """`black` is the features of a spectrum of zeros; `spread`, their class deviation."""
        self._raw, self._smooth, self._targets = raw, smooth, targets
        self._black = black
        self._noise = functional.pad(torch.full((FEATURES - 1,), _NOISE * spread), (0, 1))

    def __len__(self) -> int:
        return len(self._raw) * max(1, round(_FEWEST_AN_EPOCH / len(self._raw)))

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        indices = indices % len(self._raw)
        blend, light = torch.rand(2, len(indices), 1)
        x = self._smooth[indices].lerp(self._raw[indices], _UNSMOOTHED * blend)
        x = self._black + (x - self._black) * (1 + _BRIGHTNESS * (2 * light - 1))
        return x + self._noise * torch.randn_like(x), self._targets[indices]


def thinned(masks: Sequence[np.ndarray], rng: np.random.Generator, most: int) -> list[np.ndarray]:
    """The masks, with pixels dropped at random until about `most` are left."""
    share = most / max(1, sum(map(np.count_nonzero, masks)))
    kept = [mask.copy() for mask in masks]
    for mask in kept:
        mask[mask] = rng.random(np.count_nonzero(mask)) < share
    return kept


def train_linenet(
    model: Model,
    flights: Sequence[Flight],
    classes: tuple[ClassInfo, ...],
    statistics: preprocessing.Statistics,
    session: loop.Session,
) -> None:
    """Fit once without the validation pixels, for the temperature, and then with them."""
    rng = np.random.default_rng(session.seed)
    sides = [flight.training_side for flight in flights]
    masks = [np.zeros(side.shape, bool) for side in sides]
    for c in classes:  # class by class, so that a rare one keeps all its pixels
        kept = thinned([side == c.id for side in sides], rng, MOST_PIXELS // len(classes))
        masks = [mask | more for mask, more in zip(masks, kept, strict=True)]
    one_hot = np.eye(len(classes), dtype=np.float32)
    lessons = [
        Lesson(flight.scene, mask, one_hot[class_indices(classes, side[mask])])
        for flight, side, mask in zip(flights, sides, masks, strict=True)
    ]
    aside = [flight.validation > 0 for flight in flights]
    fit_and_calibrate(model, lessons, aside, classes, statistics, session)


def fit_and_calibrate(
    model: Model,
    lessons: Sequence[Lesson],
    aside: Sequence[np.ndarray],
    classes: tuple[ClassInfo, ...],
    statistics: preprocessing.Statistics,
    session: loop.Session,
) -> float | None:
    """Fit the model, and give the accuracy that a trial fit had on the pixels set `aside`."""
    trial = [lesson.within(~mask) for lesson, mask in zip(lessons, aside, strict=True)]
    checks = [lesson.within(mask) for lesson, mask in zip(lessons, aside, strict=True)]
    temperature, accuracy = 1.0, None
    if all(any(part.where.any() for part in parts) for parts in (trial, checks)):
        _fit(model, trial, statistics, session)
        subject = as_subject(model, lessons[0].scene.spec, classes, session.device)
        logits = torch.from_numpy(
            np.concatenate([logits_at(subject, c.scene, c.where) for c in checks])
        )
        targets = torch.from_numpy(np.concatenate([check.targets for check in checks])).argmax(1)
        temperature = fit_temperature(logits, targets)
        accuracy = (logits.argmax(1) == targets).float().mean().item()
    _fit(model.cpu(), lessons, statistics, session)
    model.temperature.fill_(temperature)
    return accuracy


def logits_at(subject: Subject, scene: Scene, where: np.ndarray) -> np.ndarray:
    """(pixels, classes) logits at the good pixels of `where`, in row-major order."""
    strips = strip_logits(subject, scene, where)
    parts = [logits.transpose(0, 2, 1)[done] for _, logits, done in strips]
    return np.concatenate([np.zeros((0, len(subject.classes)), np.float32), *parts])


def _fit(
    model: Model,
    lessons: Sequence[Lesson],
    statistics: preprocessing.Statistics,
    session: loop.Session,
) -> None:
    network = model.network
    assert isinstance(network, LineNet)
    targets = np.concatenate([lesson.targets for lesson in lessons])
    spectra = np.concatenate([_spectra(lesson) for lesson in lessons])
    components = session.settings.components or spectra.shape[1]
    directions, variance = preprocessing.discriminant(
        statistics, spectra[:, statistics.varying], targets, components, FEATURES - 1
    )
    statistics.load_into(model.projection, directions)
    model.projection.bias[-1] = 1  # presence
    network.set_variance(variance)

    black = model.projection.bias[:, 0]
    raw = torch.from_numpy(spectra) @ model.projection.weight.T + black
    smooth = torch.cat([part for lesson in lessons for part in _smoothed(model, network, lesson)])
    pixels = Pixels(raw, smooth, torch.from_numpy(targets), black, variance**0.5)
    torch.manual_seed(session.seed)
    for layer in network.mlp:
        if isinstance(layer, torch.nn.Linear):
            layer.reset_parameters()
    loop.fit(network.mlp, targets.shape[1], pixels, None, session)
    model.eval()


def _strips(lesson: Lesson) -> list[tuple[int, int]]:
    return [strip for strip in lesson.scene.cube.strips() if lesson.where[slice(*strip)].any()]


def _spectra(lesson: Lesson) -> np.ndarray:
    parts = [
        lesson.scene.read(start, stop)[0].transpose(0, 2, 1)[lesson.where[start:stop]]
        for start, stop in _strips(lesson)
    ]
    return np.concatenate([np.zeros((0, lesson.scene.spec.bands), np.float32), *parts])


def _smoothed(model: Model, network: LineNet, lesson: Lesson) -> list[Tensor]:
    reach, parts = sum(network.options.dilations), []
    for start, stop in _strips(lesson):
        values, valid, inner = lesson.scene.read_around(start, stop, reach)
        x = model.projection(torch.from_numpy(values), torch.from_numpy(valid))
        x = functional.pad(x, [reach] * 4)
        for stage in network.smoothing:
            x = stage(x)
        parts.append(x[0].permute(1, 2, 0)[inner][lesson.where[start:stop]])
    return parts
