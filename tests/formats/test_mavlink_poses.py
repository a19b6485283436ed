"""The meaning of an autopilot's messages, against SciPy's rotations."""

import math

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as dialect
from scipy.spatial.transform import Rotation

from edgehsi.formats.mavlink_poses import Doubt, PositionTrust, camera_attitude, is_servo_demand

MAV = dialect.MAVLink(None, 1, 1)


def gimbal(turn, flags, delta_yaw=math.nan):
    q = np.roll(turn.as_quat(), 1)
    return MAV.gimbal_device_attitude_status_encode(0, 0, 0, flags, q, 0, 0, 0, 0, delta_yaw)


@pytest.mark.parametrize("seed", range(20))
def test_the_camera_looks_along_the_gimbals_x_axis(seed):
    turn = Rotation.random(random_state=seed)
    roll, pitch, yaw, _ = camera_attitude(gimbal(turn, 64))
    camera = Rotation.from_euler("ZYX", (yaw, pitch, roll), degrees=True)
    assert camera.apply([(0, 0, 1), (0, 1, 0)]) == pytest.approx(turn.apply([(1, 0, 0), (0, 1, 0)]))


@pytest.mark.parametrize(
    ("flags", "delta_yaw", "yaw", "from_north"),
    [
        (44, math.nan, 30, False),
        (32 | 16, 0, 30, False),
        (32, math.pi / 2, 120, True),
        (64, 1, 30, True),
        (16, 1, 30, True),
        (0, 1, 30, False),
    ],
)
def test_straight_down_keeps_its_yaw(flags, delta_yaw, yaw, from_north):
    down = Rotation.from_euler("ZYX", (30, -90, 0), degrees=True)
    assert camera_attitude(gimbal(down, flags, delta_yaw)) == pytest.approx((0, 0, yaw, from_north))


def test_a_position_is_trusted_only_with_a_fix_and_an_estimate():
    trust = PositionTrust()

    def doubt(*messages, ms=0, place=(404_700_000, -869_900_000, 215_000), speed=0):
        position = MAV.global_position_int_encode(ms, *place, 0, speed, 0, 0, 0)
        for message in (*messages, position):
            trust.handle_message(message)
        return trust.doubt_of(position)

    def fix(kind):
        return MAV.gps_raw_int_encode(0, kind, *[0] * 8)

    def estimator(flags):
        return MAV.ekf_status_report_encode(flags, *[0] * 5)

    assert doubt(place=(3000, -2000, 500)) == doubt(place=(404_700_000, 5, 0)) == Doubt.NO_FIX
    assert doubt() is doubt(ms=5000) is None
    assert doubt(ms=5000, speed=500) == Doubt.NO_ESTIMATE
    assert doubt(fix(1), estimator(831)) == Doubt.NO_FIX
    assert doubt(fix(3), estimator(37)) == doubt(estimator(167)) == Doubt.NO_ESTIMATE
    assert doubt(estimator(831)) is None
    assert doubt(fix(1), MAV.gps2_raw_encode(0, 3, *[0] * 10)) is None


def test_a_servo_mount_is_told_from_a_gimbal():
    airframe, noise = np.random.default_rng(0).normal(0, [[[6]], [[0.3]]], (2, 100, 2))
    assert is_servo_demand(airframe, noise - airframe * (0, 1))  # its roll comes out as yaw
    leaning = np.array([7, -12]) + noise  # along one steady pass
    assert is_servo_demand(leaning, noise[::-1] - leaning * (0, 1))
    assert not is_servo_demand(leaning, noise[::-1])
    for camera in (noise, airframe, np.full((100, 2), (0, 90))):  # level, locked, and stowed
        assert not is_servo_demand(airframe, camera)
    assert not is_servo_demand(noise, -noise)
