"""Seeking named targets, at any size."""

import numpy as np

from edgehsi.formats.artefacts.detector_spec import BackgroundSpec
from edgehsi.runtime.backends.detector.background import (
    LEAST_KEPT,
    TINY,
    Background,
    Whitening,
    sample_of,
    squared_lengths,
)
from edgehsi.runtime.backends.detector.canvas import Canvas
from edgehsi.runtime.backends.detector.cells import Cells
from edgehsi.runtime.backends.detector.objects import Judge
from edgehsi.runtime.backends.detector.plan import Plan
from edgehsi.runtime.backends.detector.ring import OWN_ROWS, RADIUS, Ring, ring_for

# The squared distance beyond which only a pixel's direction counts. It is what Gaussian ground has
# in 32 bins, and with a threshold of 3.5 it admits directions within 52 degrees of a target's.
FAR_OUT = 32
_SAME_SHAPE = 0.99  # the cosine of a spectral angle of 8 degrees; field spectra were within 3.2
_SAME_LEVEL = 1.5  # times brighter or darker, as slope and changing light make it
_PURE_SHARE = 1 / 3  # by the matched filter, which can halve a dark target that is slightly off
_MUCH = 1 - LEAST_KEPT  # of the swath: the background cannot leave out more
_PURE_GAIN = 1.5  # a pure pixel has passed more tests, so it needs less of a match


class Matcher:
    """The matched filter for a pixel near the background, and ACE for one that is far out.

    So noise that has a target's direction does not match, and nor does what is merely strange.
    """

    def __init__(self, whiten: Whitening, targets: np.ndarray) -> None:
        self._whiten = whiten
        directions = whiten(targets)
        lengths = np.sqrt(squared_lengths(directions) + TINY)
        self._filters = np.ascontiguousarray((directions / lengths).T)
        self._least = _PURE_SHARE * lengths[:, None]

    def __call__(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How well (..., bins, pixels) match, in deviations; and which hold plenty of it.

        Both are (..., targets, pixels).
        """
        white = self._whiten(spectra)
        filtered = self._filters @ white
        far_out = np.sqrt(np.maximum(1, squared_lengths(white) / FAR_OUT))
        return filtered / far_out[..., None, :], filtered > self._least


class TargetSearch:
    """Matches pixels to (bins, targets) spectra.

    A pixel that holds plenty of a target, and has its shape and level, is pure: it is that target
    whatever lies around it. Any other match may be a mixture, and must stand out from its ring.

    Attributes:
        taken_for_ground: The targets that much of the newest stretch looks like, and yet is not
            told from, as when a flight begins over one.
    """

    def __init__(
        self, spec: BackgroundSpec, plan: Plan, pixels: Cells, targets: np.ndarray
    ) -> None:
        self._threshold = np.float32(spec.threshold)
        self._stretch = plan.stretch
        self._pixels = pixels
        self._targets = targets
        self.background = Background(spec.memory_lines + plan.lookahead)
        self.taken_for_ground: list[int] = []
        self._judges = [Judge(spec.least_evidence, plan.back, pixels.columns) for _ in targets.T]
        self._ring: Ring | None = None
        self._overlap: list[tuple[np.ndarray, np.ndarray]] = []  # the matches that the next shares

    def start_scene(self) -> None:
        self._overlap = []
        for judge in self._judges:
            judge.clear()

    def learn(self, lines: int) -> None:
        """From the newest stretch, but for the targets, which would then hide themselves."""
        newest = self._pixels.read(self._pixels.rows - self._stretch, self._pixels.rows)
        sample = sample_of(*newest, lines)
        sampled = sample.shape[1]
        if whiten := self.background.latest:
            strength, plenty = Matcher(whiten, self._targets)(sample[None])
            _, _, pure = self._pure(sample[None], strength / self._threshold, plenty)
            sample = np.delete(sample, pure, axis=1)
        self.background.learn(sample, lines)
        alike = _alike(sample[:, None, :], self._targets[:, :, None])
        self.taken_for_ground = np.flatnonzero(alike.sum(axis=1) > _MUCH * sampled).tolist()

    def search(self, start: int, canvas: Canvas) -> np.ndarray:
        """Paint the objects of the stretch from that line, and give (lines, targets, samples).

        Those are its contrasts, in which 1 is the threshold. A pixel is only its best match.
        """
        contrast = self._contrast(start)
        best = contrast * (contrast == contrast.max(axis=1, keepdims=True))
        for target, judge in enumerate(self._judges):
            if found := judge.objects(best[:, target], start):
                canvas.paint_target(found, target)
        return contrast

    def _contrast(self, start: int) -> np.ndarray:
        window = start - RADIUS, start + self._stretch + RADIUS
        good = self._pixels.good(*window)
        if not good[OWN_ROWS].any() or not (whiten := self.background.fit()):
            self._overlap = []
            return np.zeros((self._stretch, len(self._judges), good.shape[1]), np.float32)
        pieces = self._pixels.pieces(start + RADIUS if self._overlap else window[0], window[1])
        parts = [*self._overlap, *map(Matcher(whiten, self._targets), pieces)]
        strength, plenty = map(np.concatenate, zip(*parts, strict=True))
        self._overlap = [(strength[-2 * RADIUS :].copy(), plenty[-2 * RADIUS :])]
        strength *= good[:, None] / self._threshold
        own = strength[OWN_ROWS]
        pure = self._pure(self._pixels.read(start, start + len(own))[0], own, plenty[OWN_ROWS])
        contrast = own.copy()
        mixed = own > 1
        contrast[pure] *= _PURE_GAIN
        mixed[pure] = False
        self._ring = ring_for(good, self._ring)
        for target in np.flatnonzero(mixed.any(axis=(0, 2))):
            contrast[:, target] -= mixed[:, target] * self._ring.surroundings(strength[:, target])
        return contrast

    def _pure(
        self, spectra: np.ndarray, strength: np.ndarray, plenty: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """The lines, targets and samples of the pure pixels. `strength` is in thresholds."""
        likely = np.flatnonzero(plenty & (strength > 1 / _PURE_GAIN))
        lines, targets, samples = np.unravel_index(likely, plenty.shape)
        pure = _alike(spectra[lines, :, samples].T, self._targets[:, targets])
        return lines[pure], targets[pure], samples[pure]


def _alike(seen: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """Whether (bins, ...) spectra have the shape and the level of those that are sought."""
    seen_level = np.sqrt(_products(seen, seen))
    level = np.sqrt(_products(sought, sought))
    same_shape = _products(seen, sought) > _SAME_SHAPE * seen_level * level
    return same_shape & (seen_level < _SAME_LEVEL * level) & (level < _SAME_LEVEL * seen_level)


def _products(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("b...,b...->...", one, other)
