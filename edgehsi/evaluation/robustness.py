"""The papers' robustness tests, and what changes between flights.

Each change is made after the correction, so with the dark level given it is to the signal alone.
"""

import dataclasses

import numpy as np

from edgehsi.evaluation.predict import Predictor, strip_height
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.classes import class_indices
from edgehsi.progress import tracked
from edgehsi.radiometry.light import Light
from edgehsi.radiometry.scene import Scene

# A power law through a measured shade. Training draws its shade from a model of the sky instead.
_SHADE_POWER = -1.2  # of wavelength
_SHADE_SHARE = 0.29  # of the sun's light,
_SHADE_MICROMETRES = 0.45  # at this wavelength

ANGLES = (0, 90, 180, 270)
STRENGTHS = {
    "brightness": (0.3, 0.8, 1.2, 2),
    "colour": (-0.2, 0.2),
    "cloud": (0.4,),
    "shade": (_SHADE_POWER,),
    "shade_patches": (1, 8),
    "skylight": (0.2,),
    "haze": (0.05,),
    "shift_nm": (-1, 1),
    "band_gain": (0.01,),
    "cell_gain": (0.01,),
    "gaussian": (0.002, 0.01),
    "salt_and_pepper": (0.001, 0.01),
    "poisson": (100_000, 10_000),
}

_CLOUD_POWER = -0.3  # of wavelength: light under cloud is a little bluer
_HAZE_POWER = 2  # haze falls with wavelength, more slowly than skylight

# Every test changes every value that is read, so more labelled lines than these are sampled.
_MOST_VALUES = 2**27
_SAMPLED_PLACES = 32  # many short ones, since whole fields go right or wrong together
_SAMPLED_LINES = 8  # in each place


@dataclasses.dataclass(frozen=True)
class Robustness:
    """OA by test and by its strength, and how many labelled pixels it was measured on."""

    accuracies: dict[str, dict[str, float]]
    pixels: int


class Disturbances:
    """Simulated changes of light and noise, applied to (lines, samples, bands) spectra."""

    def __init__(self, spec: InputSpec, seed: int = 0) -> None:
        self._light = Light(spec)
        self._level = float(np.mean(spec.level_range or 1))
        self._seed = seed
        self._rng = np.random.default_rng(seed)

    def brightness(self, spectra: np.ndarray, factor: float) -> np.ndarray:
        return spectra * factor

    def colour(self, spectra: np.ndarray, power: float) -> np.ndarray:
        return spectra * self._light.micrometres**power

    def cloud(self, spectra: np.ndarray, factor: float) -> np.ndarray:
        return self.colour(spectra, _CLOUD_POWER) * factor

    def shade(self, spectra: np.ndarray, power: float) -> np.ndarray:
        return spectra * _SHADE_SHARE * (self._light.micrometres / _SHADE_MICROMETRES) ** power

    def shade_patches(self, spectra: np.ndarray, side: int) -> np.ndarray:
        shaded = random_squares(spectra.shape[:2], side, self._rng)
        return np.where(shaded[..., None], self.shade(spectra, _SHADE_POWER), spectra)

    def skylight(self, spectra: np.ndarray, share: float) -> np.ndarray:
        return spectra * (1 + share * self._light.skylight)

    def haze(self, spectra: np.ndarray, share: float) -> np.ndarray:
        return self._light.hazed(spectra, share, _HAZE_POWER)

    def shift_nm(self, spectra: np.ndarray, nm: float) -> np.ndarray:
        return spectra @ self._light.shift(nm)

    def band_gain(self, spectra: np.ndarray, share: float) -> np.ndarray:
        return spectra * self._gains(spectra.shape[2:], share)

    def cell_gain(self, spectra: np.ndarray, share: float) -> np.ndarray:
        return spectra * self._gains(spectra.shape[1:], share)

    def _gains(self, shape: tuple[int, ...], share: float) -> np.ndarray:
        """The same for every strip of a flight."""
        return np.random.default_rng(self._seed).normal(1, share, shape)

    def gaussian(self, spectra: np.ndarray, share: float) -> np.ndarray:
        """Noise whose deviation is that share of the training level."""
        return spectra + share * self._level * self._rng.standard_normal(spectra.shape, np.float32)

    def salt_and_pepper(self, spectra: np.ndarray, share: float) -> np.ndarray:
        """That share of values set to their band's lowest or highest."""
        draw = self._rng.random(spectra.shape, np.float32)
        low, high = spectra.min((0, 1)), spectra.max((0, 1))
        return np.where(draw < share / 2, low, np.where(draw < share, high, spectra))

    def poisson(self, spectra: np.ndarray, photons: float) -> np.ndarray:
        """Shot noise, if a value at the training level were so many photons."""
        photon = self._level / photons
        return np.sign(spectra) * self._rng.poisson(np.abs(spectra) / photon) * photon


def random_squares(shape: tuple[int, ...], side: int, rng: np.random.Generator) -> np.ndarray:
    """A (lines, samples) mask of about half of the ground, in squares of that side in pixels."""
    lines, samples = np.indices(shape) // side
    return (rng.random((lines.max() + 1, samples.max() + 1)) < 0.5)[lines, samples]


def disturbed(predictor: Predictor, name: str, strength: float, seed: int = 0) -> Predictor:
    """The predictor, with one of the `STRENGTHS` changes applied to its input."""
    change = getattr(Disturbances(predictor.spec, seed), name)

    def infer(values: np.ndarray, *masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        changed = change(values.transpose(0, 2, 1), strength).transpose(0, 2, 1)
        return predictor.infer(np.ascontiguousarray(changed, np.float32), *masks)

    return dataclasses.replace(predictor, infer=infer)


def _rotated(predictor: Predictor, angle: int) -> Predictor:
    def infer(*arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        turned = (np.rot90(array, angle // 90, (0, -1)).copy() for array in arrays)
        logits, novelty = (np.rot90(a, -angle // 90, (0, -1)) for a in predictor.infer(*turned))
        return logits, novelty

    return dataclasses.replace(predictor, infer=infer)


def _tested_rows(predictor: Predictor, scene: Scene, truth: np.ndarray) -> list[slice]:
    """The strips that hold a label; if those are many, an even sample of shorter ones."""
    cube = scene.cube
    labelled = np.flatnonzero(truth.max(axis=1))

    def strips(height: int) -> list[slice]:
        starts = np.unique(labelled // height) * height
        return [slice(start, min(start + height, cube.lines)) for start in starts.tolist()]

    every = strips(strip_height(predictor, scene))
    if sum(rows.stop - rows.start for rows in every) * cube.samples * cube.bands <= _MOST_VALUES:
        return every
    short = strips(_SAMPLED_LINES)
    count = min(len(short), _SAMPLED_PLACES)
    return [short[int((n + 0.5) * len(short) / count)] for n in range(count)]


def robustness(predictor: Predictor, scene: Scene, truth: np.ndarray) -> Robustness:
    """Test on the labelled pixels of `truth`, or on a sample of them. The noise is seeded."""
    trials: dict[tuple[str, float], Predictor]
    trials = {("rotation", angle): _rotated(predictor, angle) for angle in ANGLES}
    for name, strengths in STRENGTHS.items():
        trials |= {(name, strength): disturbed(predictor, name, strength) for strength in strengths}
    right = dict.fromkeys(trials, 0)
    pixels = 0
    for rows in tracked(_tested_rows(predictor, scene, truth), "Testing robustness"):
        values, valid, inner = scene.read_around(rows.start, rows.stop, predictor.reach)
        pixels += int(np.count_nonzero(truth[rows]))
        wanted = np.zeros_like(valid)
        wanted[inner] = (truth[rows] > 0) & valid[inner]
        if not wanted.any():
            continue
        expected = class_indices(predictor.classes, truth[rows][wanted[inner]])
        for trial, changed in trials.items():
            logits = changed.infer(values, valid, wanted)[0].transpose(0, 2, 1)[wanted]
            right[trial] += int(np.count_nonzero(logits.argmax(axis=1) == expected))
    accuracies: dict[str, dict[str, float]] = {}
    for (name, strength), count in right.items():
        accuracies.setdefault(name, {})[f"{strength:g}"] = count / pixels
    return Robustness(accuracies, pixels)
