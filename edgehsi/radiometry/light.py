"""What changes between flights: the light, the air, and the camera's own calibration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.sky import Sky

# How much training changes the light. Each is a standard deviation, unless it is a limit.
_TILT = 0.45  # the limit of the power of the wavelength, as a low sun or cloud gives
_CURVE = 0.015  # smooth errors of a calibration
_SKYLIGHT = 0.1  # more or less of the blue sky's light
_HAZE = 0.02  # path light, as a share of the mean
_GASES = 0.03  # more or less absorption by each of the air's gases, as a share of it
_SHIFT_NM = 0.7  # a camera's wavelengths move with its temperature
BAND_GAIN = 0.006  # each band's own error, from the noise in a white reference
_DIMMEST = 0.25  # thick cloud
_BRIGHTEST = 2.5  # a long exposure

# Bands of unknown wavelength may be any of these cameras'. Each is the spans that it covers, in nm.
_FULL_RANGE = ((400, 2500),)
_USUAL_CAMERAS = (
    # Visible and near infrared, as on most drones, is half of the draws: ignoring the light of a
    # camera that was not flown costs accuracy.
    *[((400, 1000),)] * 4,
    ((900, 1700),),  # near infrared
    ((1000, 2500),),  # short-wave infrared
    _FULL_RANGE,
    ((400, 1350), (1440, 1800), (1960, 2500)),  # the same, less the bands that water vapour absorbs
)


class Light:
    """Simulates other light, on (..., bands) spectra that have no dark level in them.

    Where the wavelengths are not known, the bands are taken to span 400 to 2,500 nm evenly: the
    usual range over which light changes most.

    Attributes:
        micrometres: (bands,) the band centres.
        skylight: (bands,) Rayleigh's law, 1 at the bluest band.
    """

    def __init__(self, spec: InputSpec) -> None:
        self._nm = np.array(spec.wavelengths_nm or _spread_over(_FULL_RANGE, spec.bands))
        self._used = np.setdiff1d(np.arange(spec.bands), spec.ignored_bands)
        self.micrometres = (self._nm / 1000).astype(np.float32)
        self.skylight = (self.micrometres / self.micrometres.min()) ** -4
        self._slopes = [self.shift(nm) - np.eye(spec.bands, dtype=np.float32) for nm in (1, -1)]

    def shift(self, nm: float) -> np.ndarray:
        """The (bands, bands) matrix that gives spectra as bands so much further up would read."""
        order = self._used[np.argsort(self._nm[self._used])]
        place = np.interp(self._nm[order] + nm, self._nm[order], np.arange(len(order)))
        matrix = np.zeros((len(self._nm),) * 2, np.float32)
        matrix[np.ix_(order, order)] = np.maximum(
            0, 1 - abs(np.arange(len(order))[:, None] - place)
        )
        return matrix

    def hazed(
        self, spectra: np.ndarray, share: np.ndarray | float, power: np.ndarray | float
    ) -> np.ndarray:
        """With path light: that share of the mean at the bluest band, falling by that power."""
        return spectra + share * spectra.mean(axis=-1, keepdims=True) * self.skylight ** (power / 4)

    def another(self, spectra: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(flights, pixels, bands) spectra, with a random change of shape for each flight."""
        flights = len(spectra)
        bands = spectra.shape[2]

        def normal(width: int = 1) -> np.ndarray:
            return rng.standard_normal((flights, 1, width), np.float32)

        def uniform(low: float, high: float) -> np.ndarray:
            return rng.uniform(low, high, (flights, 1, 1)).astype(np.float32)

        nm = _SHIFT_NM * normal()
        flat = spectra.reshape(-1, bands)
        up, down = ((flat @ slope).reshape(spectra.shape) for slope in self._slopes)
        spectra = spectra + abs(nm) * np.where(nm > 0, up, down)
        spectra = self.hazed(spectra, _HAZE * np.maximum(normal(), 0), uniform(1, 4))
        place = np.log(self.micrometres)
        angle = np.arccos(np.interp(place, (place.min(), place.max()), (-1, 1)))
        curves = np.array([np.cos(k * angle) / (k - 1) for k in (2, 3, 4)], np.float32)
        colour = (
            uniform(-_TILT, _TILT) * (place - place.mean())
            + _CURVE * normal(3)[:, 0].dot(curves)[:, None]
        )
        colour += _SKYLIGHT * normal() * self.skylight + BAND_GAIN * normal(bands)
        return spectra * np.exp(colour)


class RandomLight:
    """Draws the changes of light that training shows a model.

    Where the wavelengths are not known, each simulated flight takes the bands to be those of one of
    the usual cameras, so that the model learns to ignore the light of any. Shade and the air's
    gases are then left out: at guessed wavelengths they cost accuracy in the sun.
    """

    def __init__(self, spec: InputSpec, shaded: bool = True) -> None:
        guesses = [_spread_over(spans, spec.bands) for spans in _USUAL_CAMERAS]
        possible = [spec.wavelengths_nm] if spec.wavelengths_nm else guesses
        self._lights = [Light(replace(spec, wavelengths_nm=nm)) for nm in possible]
        self._bands = spec.bands
        self._shaded = shaded
        self._sky = Sky(np.array(spec.wavelengths_nm)) if spec.wavelengths_nm else None

    def shade(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, bands): the light in a random shadow, over the light on open ground, or 1."""
        if self._sky is None or not self._shaded:
            return np.ones((count, self._bands), np.float32)
        return self._sky.shade(count, rng)

    def another(self, spectra: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(flights, pixels, bands) spectra, with a random change of shape for each flight."""
        cameras = rng.integers(len(self._lights), size=len(spectra))
        changed = spectra.copy()
        for n in np.unique(cameras):
            changed[cameras == n] = self._lights[n].another(spectra[cameras == n], rng)
        if self._sky:
            changed *= self._sky.absorption(len(spectra), rng, 0, _GASES)[:, None]
        return changed


def _spread_over(spans: Sequence[tuple[int, int]], bands: int) -> tuple[float, ...]:
    """Wavelengths for so many bands, evenly spaced within the spans."""
    covered = np.concatenate([np.arange(low, high + 1) for low, high in spans])
    places = np.linspace(0, len(covered) - 1, bands)
    return tuple(np.interp(places, np.arange(len(covered)), covered).tolist())


def log_brightness(count: int, rng: np.random.Generator) -> np.ndarray:
    """The logarithms of random changes in brightness, from thick cloud to a long exposure."""
    return rng.uniform(np.log(_DIMMEST), np.log(_BRIGHTEST), count).astype(np.float32)
