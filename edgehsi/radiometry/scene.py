"""A cube as a model sees it, and noticing a dark level that nobody took off it."""

import logging

import numpy as np

from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Cube
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector

_SMALLEST_SHARE = 0.03  # of the signal; a lower pedestal changes a spectrum's shape too little
_STILLNESS = 0.2  # bands that vary by less than this share of the others hold no light


class Scene:
    """A cube read through its correction, for the commands that do not stream."""

    def __init__(self, cube: Cube, correction: Correction, model: InputSpec | None = None) -> None:
        self.cube = cube
        self.corrector = Corrector(cube.path, cube.layout, cube.metadata, correction, model)
        self.spec = self.corrector.spec
        if model:
            self.corrector.diagnosis.check_references(cube.dtype)

    def read(self, start: int = 0, stop: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Values as (lines, bands, samples) float32, and (lines, samples) bool for good pixels."""
        raw = self.cube.read(start, stop)
        values = np.empty((len(raw), self.spec.bands, self.cube.samples), np.float32)
        valid = np.empty(raw.shape[:2], bool)
        start = range(self.cube.lines)[start:].start
        for first, end in self.cube.metadata.runs_of_one_capture(start, start + len(raw)):
            rows = slice(first - start, end - start)
            self.corrector.seek(first)
            self.corrector.apply(raw[rows], values[rows], valid[rows])
        return values, valid

    def read_around(
        self, start: int, stop: int, reach: int
    ) -> tuple[np.ndarray, np.ndarray, slice]:
        """Like `read`, with up to `reach` more lines each way, and where the asked ones lie."""
        first = max(0, start - reach)
        return *self.read(first, stop + reach), slice(start - first, stop - first)

    def fingerprint(self) -> str:
        """Recognises the same cube under another name or in another format."""
        return self.cube.fingerprint()


log = logging.getLogger(__name__)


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
    lines = scene.cube.sampled_lines()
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
