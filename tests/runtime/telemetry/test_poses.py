"""The pose in the line log, with messages and lines whose times the test sets."""

import csv
import time

import numpy as np
import pytest
from pymavlink import mavutil

from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.sinks.line_log import LineLog
from edgehsi.runtime.telemetry.poses import PoseHistory

MAV = mavutil.mavlink.MAVLink(None, 1, 1)


def truth(seconds):
    """Degrees east, across the date line; and a yaw that passes through south."""
    return (179.9999 + 1e-4 * seconds + 180) % 360 - 180, (170 + 9 * seconds + 180) % 360 - 180


def tell(poses, seconds, arrived, boot=500.0):
    east, yaw = truth(seconds)
    stamp = round(1000 * (boot + seconds))
    for message in (
        MAV.global_position_int_encode(stamp, 10**8, round(east * 1e7), 9000, 5000, 0, 0, 0, 0),
        MAV.attitude_encode(stamp, 0, 0, np.radians(yaw), 0, 0, 0),
    ):
        poses.hear(MAV.decode(bytearray(message.pack(MAV))), arrived)


def found(poses, moment):
    cells = poses.at(moment)[0].split(",")
    return [float(cells[n] or "nan") for n in (1, 7)]


@pytest.mark.parametrize("seed", range(4))
def test_it_is_interpolated_on_the_autopilots_clock(seed):
    rng, poses, sent = np.random.default_rng(seed), PoseHistory(1), np.arange(0, 4, 0.02)
    arrived = sent + rng.exponential(0.05, len(sent))  # late, and out of order
    for n in arrived.argsort():
        for _ in range(rng.integers(1, 3)):
            tell(poses, sent[n], 77 + arrived[n])
    for moment in rng.uniform(0.1, 3.9, 200):
        east, yaw = (np.subtract(found(poses, 77 + moment), truth(moment)) + 180) % 360 - 180
        assert abs(east) < 3e-7 and abs(yaw) < 0.02  # two milliseconds


def test_a_gap_is_blank_and_a_reboot_is_survived():
    poses = PoseHistory(1)
    for seconds in [*np.arange(0, 1, 0.02), *np.arange(1.5, 2, 0.02)]:
        tell(poses, seconds, seconds)
    assert np.isnan([found(poses, moment) for moment in (-0.1, 1.0, 1.45, 2.1)]).all()
    assert found(poses, 1.51) == pytest.approx(truth(1.51), abs=2e-3)
    for seconds in np.arange(9, 10, 0.02):
        tell(poses, seconds, seconds, boot=-8)
    assert found(poses, 9.51) == pytest.approx(truth(9.51), abs=2e-3)


def test_a_row_waits_for_the_next_message_and_not_for_ever(tmp_path):
    poses, now, path = PoseHistory(1), time.monotonic(), tmp_path / "map.csv"
    log, zeros = LineLog(path, poses), np.zeros(2, int)

    def rows():
        log.sync()
        return list(csv.DictReader(path.read_text().splitlines()))

    for seconds in (0, 1, 2):
        tell(poses, seconds, now + seconds)
    times = now + np.array([2.5, 3.5])
    log.write(Classified(0, zeros, zeros, zeros, zeros, times, zeros, zeros, zeros, zeros))
    assert rows() == []
    tell(poses, 3, now + 3)
    (row,) = rows()
    assert (row["yaw_deg"], row["attitude_age_ms"], row["pose_span_ms"]) == (
        "-167.500",
        "500",
        "1000",
    )
    log.close()
    assert path.read_text().splitlines()[-1].endswith(",0,,,,,,,,,,0,")
