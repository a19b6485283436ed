"""The papers' robustness tests, and a change of light between flights."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from edgehsi.evaluation.predict import Logits, Subject, classify
from edgehsi.progress import tracked
from edgehsi.radiometry.scene import Scene

Disturbance = Callable[[np.ndarray, float, float, np.random.Generator], np.ndarray]

ANGLES = (0, 90, 180, 270)


def _brightness(values: np.ndarray, factor: float, *_: object) -> np.ndarray:
    return values * factor


def _gaussian(
    values: np.ndarray, share: float, level: float, rng: np.random.Generator
) -> np.ndarray:
    """Noise whose deviation is that share of the training level."""
    return values + share * level * rng.standard_normal(values.shape, np.float32)


def _salt_and_pepper(
    values: np.ndarray, share: float, _: float, rng: np.random.Generator
) -> np.ndarray:
    """That share of values set to their band's lowest or highest."""
    draw = rng.random(values.shape, np.float32)
    low, high = values.min((0, 2), keepdims=True), values.max((0, 2), keepdims=True)
    return np.where(draw < share / 2, low, np.where(draw < share, high, values))


def _poisson(
    values: np.ndarray, photons: float, level: float, rng: np.random.Generator
) -> np.ndarray:
    """Shot noise, if a value at the training level were so many photons."""
    return np.sign(values) * rng.poisson(np.abs(values) * (photons / level)) * (level / photons)


DISTURBANCES: dict[str, tuple[Disturbance, tuple[float, ...]]] = {
    "brightness": (_brightness, (0.8, 1.2)),
    "gaussian": (_gaussian, (0.002, 0.01)),
    "salt_and_pepper": (_salt_and_pepper, (0.001, 0.01)),
    "poisson": (_poisson, (100_000, 10_000)),
}


def robustness(subject: Subject, scene: Scene, truth: np.ndarray) -> dict[str, dict[str, float]]:
    """OA on the labelled pixels of `truth`, by test and by its strength. The noise is seeded."""
    level = float(np.mean(subject.spec.level_range or 1))
    trials = [
        ("rotation", angle, partial(_turned, subject.logits, angle // 90)) for angle in ANGLES
    ]
    for name, (disturb, strengths) in DISTURBANCES.items():
        for strength in strengths:
            change = partial(_disturbed, subject.logits, disturb, strength, level)
            trials.append((name, strength, partial(change, np.random.default_rng(0))))  # type: ignore[arg-type]
    report: dict[str, dict[str, float]] = {}
    for name, strength, logits in tracked(trials, "Testing robustness"):
        found = classify(dataclasses.replace(subject, logits=logits), scene, truth > 0, whole=False)
        report.setdefault(name, {})[f"{strength:g}"] = float((found.ids == truth)[truth > 0].mean())
    return report


def _turned(logits: Logits, turns: int, *arrays: np.ndarray) -> np.ndarray:
    turned = (np.rot90(array, turns, (0, -1)).copy() for array in arrays)
    return np.rot90(logits(*turned), -turns, (0, -1))


def _disturbed(
    logits: Logits,
    disturb: Disturbance,
    strength: float,
    level: float,
    rng: np.random.Generator,
    values: np.ndarray,
    *masks: np.ndarray,
) -> np.ndarray:
    return logits(disturb(values, strength, level, rng).astype(np.float32), *masks)
