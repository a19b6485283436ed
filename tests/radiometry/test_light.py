import numpy as np
import pytest

from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.radiometry.light import Light, RandomLight

FLAT = np.ones((2000, 1, 60), np.float32)


def test_known_wavelengths_are_used_as_they_are():
    spec = InputSpec(60, tuple(np.linspace(450, 950, 60)))
    ours, plain = (
        kind(spec).another(FLAT, np.random.default_rng(0)) for kind in (RandomLight, Light)
    )
    clear = np.array(spec.wavelengths_nm) < 460  # of every gas but a trace of ozone
    np.testing.assert_allclose(ours[..., clear], plain[..., clear], 1e-3)
    assert np.log(ours / plain)[..., -2].std() == pytest.approx(0.03, rel=0.1)  # water vapour


@pytest.mark.parametrize("span", [(400, 1000), (900, 1700), (1000, 2500), (400, 2500)])
def test_without_wavelengths_some_draws_are_like_a_cloud_over_any_camera(span):
    def centred(logarithms):
        return logarithms - logarithms.mean(axis=-1, keepdims=True)

    cloud = centred(-0.3 * np.log(np.linspace(*span, 60)))
    drawn = centred(
        np.log(RandomLight(InputSpec(60)).another(FLAT, np.random.default_rng(0))[:, 0])
    )
    assert ((drawn - cloud).std(axis=1) < 0.015).sum() >= 3
