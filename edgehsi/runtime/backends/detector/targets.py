"""Seeking named targets, at any size."""

from collections.abc import Iterator

import numpy as np

from edgehsi.formats.artefacts.detector_spec import BackgroundSpec
from edgehsi.runtime.backends.detector.background import (
    TINY,
    Background,
    Whitening,
    sample_of,
    squared_lengths,
)
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.objects import Judge, Patch
from edgehsi.runtime.backends.detector.plan import Plan
from edgehsi.runtime.backends.detector.ring import RADIUS, surroundings

# The squared distance beyond which only a pixel's direction counts. It is what Gaussian ground has
# in 32 bins, and with a threshold of 3.5 it admits directions within 52 degrees of a target's.
FAR_OUT = 32
_SAME_SHAPE = 0.99  # the cosine of a spectral angle of 8 degrees; field spectra were within 3.2
_SAME_LEVEL = 1.5  # times brighter or darker, as slope and changing light make it
_PURE_GAIN = 1.5  # a pure pixel has passed more tests, so it needs less of a match


def matches(
    whiten: Whitening, spectra: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How well (..., bins, pixels) match (bins, targets), in deviations; and which are half target.

    It is the matched filter for a pixel near the background, and ACE for one that is far out.
    So noise that has a target's direction does not match, and nor does what is merely strange.
    Both results are (..., targets, pixels).
    """
    white, directions = whiten(spectra), whiten(targets)
    lengths = np.sqrt(squared_lengths(directions) + TINY)
    filtered = (directions / lengths).T @ white
    far_out = np.sqrt(np.maximum(1, squared_lengths(white) / FAR_OUT))
    return filtered / far_out[..., None, :], filtered > lengths[:, None] / 2


class TargetSearch:
    """Matches pixels to (bins, targets) spectra.

    A pixel that is mostly a target, and has its shape and level, is pure: it is that target
    whatever lies around it. Any other match may be a mixture, and must stand out from its ring.
    """

    def __init__(
        self, spec: BackgroundSpec, plan: Plan, pixels: Cells, targets: np.ndarray, memory: int
    ) -> None:
        self._threshold = np.float32(spec.threshold)
        self._stretch = plan.stretch
        self._pixels = pixels
        self._targets = targets
        self.background = Background(memory)
        self.judges = [Judge(spec.least_evidence, plan.back, pixels.columns) for _ in targets.T]

    def learn(self, lines: int) -> None:
        """From the newest stretch, but for the targets, which would then hide themselves."""
        newest = self._pixels.read(self._pixels.rows - self._stretch, self._pixels.rows)
        sample = sample_of(*newest, lines)
        if whiten := self.background.latest:
            strength, mostly = matches(whiten, sample[None], self._targets)
            pure = self._pure(sample[None], strength / self._threshold, mostly)
            sample = sample[:, ~pure[0].any(axis=0)]
        self.background.learn(sample, lines)

    def contrast(self, start: int) -> np.ndarray:
        """(lines, targets, samples) for the stretch from that line. 1 is the threshold."""
        spectra, good = self._pixels.read(start - RADIUS, start + self._stretch + RADIUS)
        own = slice(RADIUS, -RADIUS)
        if not good[own].any() or not (whiten := self.background.fit()):
            return np.zeros((self._stretch, len(self.judges), good.shape[1]), np.float32)
        strength, mostly = matches(whiten, spectra, self._targets)
        strength *= good[:, None] / self._threshold
        contrast = strength[own].copy()
        for target in np.flatnonzero(contrast.max(axis=(0, 2)) > 1):
            matched = contrast[:, target] > 1
            contrast[:, target][matched] -= surroundings(strength[:, target], good)[matched]
        pure = self._pure(spectra[own], strength[own], mostly[own])
        contrast[pure] = _PURE_GAIN * strength[own][pure]
        return contrast

    def objects(self, contrast: np.ndarray, start: int) -> Iterator[tuple[int, Patch]]:
        """Those of that stretch, each with its target's index. A pixel is only its best match."""
        best = np.where(contrast == contrast.max(axis=1, keepdims=True), contrast, 0)
        for target, judge in enumerate(self.judges):
            for patch, _ in judge.objects(best[:, target], start):
                yield target, patch

    def _pure(self, spectra: np.ndarray, strength: np.ndarray, mostly: np.ndarray) -> np.ndarray:
        """(lines, targets, samples) bool. `strength` is in thresholds."""
        pure = mostly & (strength > 1 / _PURE_GAIN)
        lines, targets, samples = np.unravel_index(np.flatnonzero(pure), pure.shape)
        seen, sought = spectra[lines, :, samples].T, self._targets[:, targets]
        seen_level, level = np.sqrt(squared_lengths(seen)), np.sqrt(squared_lengths(sought))
        same_shape = (seen * sought).sum(axis=0) > _SAME_SHAPE * seen_level * level
        same_level = (seen_level < _SAME_LEVEL * level) & (level < _SAME_LEVEL * seen_level)
        pure[lines, targets, samples] = same_shape & same_level
        return pure
