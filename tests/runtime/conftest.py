import numpy as np
import pytest

from tests.support.scenes import write_envi


@pytest.fixture(scope="session")
def long_flight(scene, classify, tmp_path_factory):
    """A recording of 9,600 lines, and its map."""
    cube = np.tile(scene.array, (200, 1, 1))
    return write_envi(tmp_path_factory.mktemp("long") / "long.hdr", cube), classify(cube)
