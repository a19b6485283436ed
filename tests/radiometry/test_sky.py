"""The model of shade, against what is known of real shade; and how shade is recognised."""

import numpy as np
import pytest

from edgehsi import Correction
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.radiometry.diagnosis import SpectrumDiagnosis
from edgehsi.radiometry.light import RandomLight
from edgehsi.radiometry.sky import Sky

NM = np.linspace(450, 946, 63)
BANDS = tuple(NM)
SHADE = 0.29 * (NM / 450) ** -1.2
GRASS = np.interp(NM, (450, 550, 680, 750, 946), (600, 1100, 700, 3600, 3900))
SOIL = np.interp(NM, (450, 946), (900, 2600))
WATER = np.interp(NM, (450, 600, 750, 946), (500, 350, 40, 15))


def test_shade_is_dim_and_blue_and_varies_as_real_skies_do():
    shades = Sky(NM).shade(4000, np.random.default_rng(0))
    powers = np.polyfit(np.log(NM), np.log(shades).T, 1)[0]
    assert shades.min() > 0 and shades.max() < 1.1
    assert 0.15 < np.median(shades[:, 0]) < 0.4
    assert -4 < powers.min() < -2  # nothing is bluer than Rayleigh's law
    assert 0.1 < (powers < -1.2).mean() < 0.5


def test_any_camera_gets_usable_shade():
    shades = Sky(np.linspace(350, 2500, 200)).shade(2000, np.random.default_rng(0))
    assert shades.min() > 0
    assert shades.max() < 2


def test_without_wavelengths_no_shade_is_guessed():
    assert (RandomLight(InputSpec(63)).shade(5, np.random.default_rng(0)) == 1).all()


def examined(spectrum, nm=BANDS, typical=GRASS):
    level = typical.mean()
    spec = InputSpec(63, nm, level_range=(0.9 * level, 1.1 * level), typical=tuple(typical))
    diagnosis = SpectrumDiagnosis("camera", spec, Correction(), Metadata(nm))
    noise = np.random.default_rng(0).normal(0, 3, (63, 32))
    diagnosis.examine(spectrum[:, None] + noise, np.ones(32))
    return diagnosis


@pytest.mark.parametrize("nm", [BANDS, None])
@pytest.mark.parametrize("typical", [GRASS, SOIL])
def test_the_warning_of_a_low_level_names_shade(events, nm, typical):
    diagnosis = examined(typical * SHADE, nm, typical)
    (warning,) = events
    for text in (warning.short, warning.long, diagnosis.why_unknown().long):
        assert "shade" in text and "lens cap" not in text


def test_shade_is_named_when_a_longer_exposure_hides_its_level(events):
    assert "shade" in examined(3 * GRASS * SHADE).why_unknown().short
    assert not events


@pytest.mark.parametrize("spectrum", [0 * GRASS, 0 * GRASS + 30, GRASS / 8, WATER, SOIL])
def test_a_lens_cap_a_short_exposure_and_other_ground_are_not_called_shade(spectrum):
    assert "shade" not in examined(spectrum).why_unknown().short
