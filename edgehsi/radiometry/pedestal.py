"""Noticing counts that sit on a dark level which nobody took off."""

import logging

import numpy as np

from edgehsi.radiometry.scene import Scene

log = logging.getLogger(__name__)

_LINES = 16
_SMALLEST_SHARE = 0.03
_STILLNESS = 0.2


def pedestal(spectra: np.ndarray) -> float | None:
    """The level that (pixels, bands) counts seem to sit on, if they do.

    Light varies over the ground in proportion to itself, and a pedestal does not. So on one, the
    weakest bands stay well above 0 and yet hardly vary, where the strong ones do.
    """
    low, middle, high = np.percentile(spectra, [2, 50, 98], axis=0)
    weakest = np.argsort(middle)[: 1 + len(middle) // 50]
    if (level := float(np.median(low[weakest]))) <= _SMALLEST_SHARE * abs(middle).mean():
        return None
    variation = (high - low) / np.maximum(middle, level)
    still = np.median(variation[weakest]) < _STILLNESS * np.percentile(variation, 75)
    return level if still else None


def warn_of_a_pedestal(scene: Scene) -> None:
    """For a scene that was given no dark reference."""
    lines = np.unique(np.linspace(0, scene.cube.lines - 1, _LINES).astype(int))
    read = (scene.read(line, line + 1) for line in lines)
    spectra = np.concatenate(
        [values[0].T[valid[0] & values[0].any(axis=0)] for values, valid in read]
    )
    varying = np.ptp(spectra, axis=0) > 0 if len(spectra) else np.zeros(0, bool)
    if scene.spec.values == "stored" and varying.any() and (level := pedestal(spectra[:, varying])):
        log.warning(
            "%s: its counts seem to sit on a dark level of about %s, so a change of light will "
            "look like a change of ground. Give a dark reference, or that number, as --dark, "
            "in training and in flight.",
            scene.cube.path,
            f"{float(f'{level:.2g}'):g}",
        )
