"""The Earth's size, against PROJ's geodesics."""

import pyproj
import pytest

from edgehsi.formats.earth import MEAN_METRES_A_DEGREE, metres_a_degree


@pytest.mark.parametrize("latitude", [-80, -33, 0, 40.47, 65])
def test_a_degree_is_as_long_as_on_wgs_84(latitude):
    ellipsoid = pyproj.Geod(ellps="WGS84")
    step = 1e-4
    north = ellipsoid.inv(0, latitude - step / 2, 0, latitude + step / 2)[2] / step
    east = ellipsoid.inv(0, latitude, step, latitude)[2] / step
    assert metres_a_degree(latitude) == pytest.approx((north, east), rel=1e-7)
    assert north == pytest.approx(MEAN_METRES_A_DEGREE, rel=0.006)
