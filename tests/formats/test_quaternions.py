"""Quaternions, against SciPy's rotations."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from edgehsi.formats.quaternions import from_angles, to_angles

TURNS = Rotation.random(200, random_state=0)
QUATERNIONS = np.roll(TURNS.as_quat(), 1, axis=1)  # SciPy puts w last
ANGLES = TURNS.as_euler("ZYX", degrees=True)[:, ::-1]


@pytest.mark.parametrize("length", [1, -1, 0.01, 30])
def test_a_quaternion_of_any_length_gives_its_angles(length):
    np.testing.assert_allclose(to_angles(length * QUATERNIONS.T).T, ANGLES, atol=1e-9)


def test_angles_give_their_quaternion_or_its_negative():
    found = np.array([from_angles(*angles) for angles in ANGLES])
    np.testing.assert_allclose(abs((found * QUATERNIONS).sum(axis=1)), 1)
    np.testing.assert_allclose(np.linalg.norm(found, axis=1), 1)
