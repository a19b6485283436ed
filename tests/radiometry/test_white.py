"""White references that are not what they should be."""

import numpy as np
import pytest

from edgehsi import InputError, open_cube
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene
from tests.support.scenes import WAVELENGTHS, write_envi

LAMP = np.linspace(3000, 4000, 24)


@pytest.fixture
def corrected(scene, tmp_path):
    def read(white, wavelengths=WAVELENGTHS):
        path = write_envi(tmp_path / "white.hdr", white.astype("f4"), wavelengths=wavelengths)
        return Scene(open_cube(scene.cube), Correction(dark=100, white=path)).read(0, 48)[0]

    return read


@pytest.mark.parametrize("beside", [0.3, np.linspace(0.2, 1.5, 24)])
def test_a_panel_that_covers_part_of_the_swath(corrected, beside, caplog):
    white = np.tile(LAMP, (3, 40, 1)) * np.cos(np.linspace(-0.7, 0.7, 40))[:, None] ** 4
    corrected(white)
    assert not caplog.text  # vignetting alone
    white[:, 28:] *= beside
    corrected(white)
    assert "near sample 28" in caplog.text


def test_a_cropped_panel_is_one_spectrum(corrected, caplog):
    np.testing.assert_allclose(
        corrected(np.tile(LAMP, (3, 12, 1))), corrected(np.tile(LAMP, (3, 40, 1))), rtol=1e-5
    )
    assert "12 of the 40 samples" in caplog.text


def test_other_wavelengths_are_refused(corrected):
    with pytest.raises(InputError, match=r"620 to 1080 nm.*420 to 880"):
        corrected(np.tile(LAMP, (3, 40, 1)), WAVELENGTHS + 200)
