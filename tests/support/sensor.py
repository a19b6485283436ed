"""A realistic pushbroom sensor, for tests and benchmarks. It is made without edgehsi."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tests.support.scenes import write_envi

WEAK_RESPONSES = (0.02, 0.6)  # of a sound cell's
HOT_DARKS = (0.03, 1.2)  # of the full count, so that the hottest are stuck there
HOT_DRIFT = 1.1  # a hot cell's dark current grows so much between the references and the flight


@dataclass(frozen=True, eq=False)
class Sensor:
    """Turns reflectance into noisy counts. The defaults are those of a 14-bit camera.

    Two sensors that differ only in their flawed cells give the same counts in all the others.

    Attributes:
        white: The counts over the dark for a reflectance of 1: one number, or one for each band.
        dark_deviation: From cell to cell, in counts. `gain_deviation` is likewise, as a share.
        vignetting: The response at the ends of the line, over that in its middle.
        read_noise: In counts.
        electrons: In a count, which sets the shot noise.
        dead: The share of cells that see no light. `weak` ones see little, and `hot` ones have a
            high dark, which drifts.
    """

    samples: int
    bands: int
    white: float | np.ndarray = 12_000
    dark: float = 400
    dark_deviation: float = 12
    gain_deviation: float = 0.02
    vignetting: float = 0.6
    read_noise: float = 4
    electrons: float = 16
    full: int = 16_383
    dead: float = 0.001
    weak: float = 0.0005
    hot: float = 0.0005
    seed: int = 0

    def sound(self):
        """The same sensor, with no flawed cell."""
        return replace(self, dead=0, weak=0, hot=0)

    def _random(self, purpose):
        return np.random.default_rng([self.seed, *purpose.encode()])

    def cells(self, flaw):
        """(samples, bands) bool: the cells that are "dead", "weak" or "hot"."""
        return self._random(flaw).random((self.samples, self.bands)) < getattr(self, flaw)

    @cached_property
    def response(self):
        """(samples, bands): the counts over the dark for a reflectance of 1."""
        rng, shape = self._random("response"), (self.samples, self.bands)
        lens = 1 - (1 - self.vignetting) * np.linspace(-1, 1, self.samples)[:, None] ** 2
        response = self.white * lens * rng.normal(1, self.gain_deviation, shape)
        response *= np.where(self.cells("weak"), rng.uniform(*WEAK_RESPONSES, shape), 1)
        return response * ~self.cells("dead")

    def expose(self, reflectance, exposure=1.0, name="flight", drift=HOT_DRIFT):
        """uint16 counts of (lines, samples, bands). Each `name` has its own noise."""
        rng, shape = self._random("dark level"), (self.samples, self.bands)
        dark = rng.normal(self.dark, self.dark_deviation, shape)
        current = self.cells("hot") * self.full * np.exp(rng.uniform(*np.log(HOT_DARKS), shape))
        signal = (reflectance * self.response + drift * current) * exposure
        noise = np.sqrt(self.read_noise**2 + signal.clip(0) / self.electrons)
        counts = dark + signal + noise * self._random(name).standard_normal(signal.shape)
        return counts.round().clip(0, self.full).astype(np.uint16)

    def write(self, header, counts, extra="", wavelengths=None):
        extra = f"ceiling = {self.full}\n{extra}"
        return write_envi(header, counts, extra=extra, wavelengths=wavelengths)

    def references(self, folder, lines=32, extra=""):
        """Records a dark and a white, and gives their headers under those keys."""
        headers = {}
        for name, reflectance in (("dark", 0.0), ("white", 1.0)):
            counts = self.expose(np.full((lines, 1, 1), reflectance), name=name, drift=1)
            headers[name] = self.write(folder / f"{name}.hdr", counts, extra)
        return headers
