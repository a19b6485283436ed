"""Sun and sky: how the light in a shadow differs from the light beside it.

The sun's beam loses what molecules and aerosols scatter, and part of that comes down as skylight,
as in the simple spectral model of Bird and Riordan (1986). A shadow has only the skylight, and what
sunlit things nearby reflect. So it is dim and blue; and beside plants, bright in the near infrared.
"""

import numpy as np

# The ranges from which a day and a place are drawn.
_ZENITH_DEGREES = (15, 65)  # of the sun, at the hours when surveys are flown
_AEROSOL_DEPTH = (0.05, 0.5)  # optical depth at 550 nm, from clean air to thick haze
_ANGSTROM_EXPONENT = (0.3, 1.7)  # from dust and sea salt to smoke
_SKY_SEEN = (0.5, 1.0)  # whatever casts the shadow hides some of the sky too
_MOST_FROM_WALLS = 0.04  # of the open ground's light: what grey surroundings reflect into a shadow
_MOST_FROM_LEAVES = 0.1  # the same for leaves, in the near infrared
_LEAF_RARITY = 3  # the power of a uniform draw: most shadows get little from leaves
_RED_EDGE_SHIFT_NM = 6  # a deviation: the edge moves with a leaf's chlorophyll
_PENUMBRA_SHARE = 0.2  # of shaded pixels lie on a shadow's edge, and see part of the sun
_EXTRA_PATH = (0.05, 0.1)  # mean and deviation: skylight's through the gases, over the beam's

_RAYLEIGH_DEPTH = 0.0088  # optical depth at 1 micrometre, at sea level
_RAYLEIGH_POWER = -4.05
_RAYLEIGH_DOWN = 0.5  # molecules scatter as much light up as down
_AEROSOL_DOWN = 0.8  # aerosols scatter mostly forwards

# Each gas's absorption bands, as a camera with bands of about 10 nm sees them. They are rough:
# the centre and the deviation in nm, and the optical depth.
_WATER_VAPOUR = (
    (722, 11, 0.2),
    (820, 13, 0.18),
    (942, 22, 1.0),
    (1130, 26, 1.1),
    (1380, 50, 3.0),
    (1880, 60, 3.0),
)
_OXYGEN = ((688, 5, 0.08), (762, 5.5, 0.45), (1268, 8, 0.12))
_OZONE = ((600, 55, 0.1),)

# A green leaf's outline: nm, and its reflectance over that in the near infrared.
_LEAF = (
    (680, 0.1),
    (700, 0.25),
    (735, 0.85),
    (760, 1.0),
    (1100, 1.0),
    (1450, 0.35),
    (1650, 0.65),
    (1950, 0.2),
    (2200, 0.35),
    (2500, 0.2),
)

# How shade is recognised, from a spectrum's ratio to a sunlit one of perhaps other ground.
_SHADE_POWERS = (-2.8, -0.55)  # of wavelength; water falls faster, and bare soil more slowly
_SHADE_LEVELS = (0.03, 0.6)  # what leaks past a lens cap is less
_SHADE_MISFIT = 0.3  # the deviation of its logarithm from a power law
_STRONG_BAND = 0.2  # of the mean; in weaker bands the ratio is mostly noise
_FEWEST_BANDS = 4  # any fewer would always fit


class Sky:
    """Draws skies, and the shade under them, at a camera's (bands,) wavelengths in nm."""

    def __init__(self, nm: np.ndarray) -> None:
        self._nm = nm
        self._micrometres = nm / 1000
        self._gas_depths = np.array(
            [
                sum(depth * np.exp(-0.5 * ((nm - at) / width) ** 2) for at, width, depth in gas)
                for gas in (_WATER_VAPOUR, _OXYGEN, _OZONE)
            ]
        )

    def absorption(
        self, count: int, rng: np.random.Generator, mean: float, deviation: float
    ) -> np.ndarray:
        """(count, bands) transmittances of an extra path through each gas, as a share of it."""
        paths = rng.normal(mean, deviation, (count, len(self._gas_depths)))
        return np.exp(-paths @ self._gas_depths).astype(np.float32)

    def shade(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, bands): the light in a random shadow, over the light on open ground."""

        def uniform(low: float = 0, high: float = 1) -> np.ndarray:
            return rng.uniform(low, high, (count, 1))

        air_mass = 1 / np.cos(np.radians(uniform(*_ZENITH_DEGREES)))
        aerosol_depth = np.exp(uniform(*np.log(_AEROSOL_DEPTH)))
        aerosol_depth = aerosol_depth * (self._micrometres / 0.55) ** -uniform(*_ANGSTROM_EXPONENT)
        past_aerosols = np.exp(-air_mass * aerosol_depth)
        past_molecules = np.exp(-air_mass * _RAYLEIGH_DEPTH * self._micrometres**_RAYLEIGH_POWER)
        beam = past_molecules * past_aerosols
        skylight = _RAYLEIGH_DOWN * (1 - past_molecules)
        skylight += _AEROSOL_DOWN * past_molecules**1.5 * (1 - past_aerosols)
        skylight *= self.absorption(count, rng, *_EXTRA_PATH)

        shade = uniform(*_SKY_SEEN) * skylight / (beam + skylight)
        shade += uniform(0, _MOST_FROM_WALLS)
        shift = rng.normal(0, _RED_EDGE_SHIFT_NM, (count, 1))
        leaf = np.interp(self._nm + shift, *np.transpose(_LEAF))
        shade += _MOST_FROM_LEAVES * uniform() ** _LEAF_RARITY * leaf
        # The sun soon swamps the sky's colour, so an edge is drawn mostly from its dark side.
        sun_seen = (uniform() < _PENUMBRA_SHARE) * uniform() ** 2
        return (shade + sun_seen * (1 - shade)).astype(np.float32)


def looks_shaded(seen: np.ndarray, sunlit: np.ndarray, nm: np.ndarray) -> bool:
    """Whether one (bands,) spectrum is dimmer and bluer than the other, as shade would make it."""
    strong = sunlit > _STRONG_BAND * np.abs(sunlit).mean()
    lit = strong & (seen > 0)
    if len(np.unique(nm[lit])) < max(_FEWEST_BANDS, 0.9 * strong.sum()):  # a few may be dead
        return False
    log_ratio = np.log(seen[lit] / sunlit[lit])
    log_nm = np.log(nm[lit]) - np.log(nm[lit]).mean()
    power, log_level = np.polyfit(log_nm, log_ratio, 1)
    return bool(
        _SHADE_POWERS[0] < power < _SHADE_POWERS[1]
        and _SHADE_LEVELS[0] < np.exp(log_level) < _SHADE_LEVELS[1]
        and np.std(log_ratio - power * log_nm) < _SHADE_MISFIT
    )
