"""The pose in the line log, with messages and lines whose times the test sets."""

import csv
import time

import numpy as np
import pytest
from pymavlink import mavutil
from pymavlink.dialects.v20 import ardupilotmega as dialect

from edgehsi.alarms.board import Board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.line_log import ATTITUDE, POSITION
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.line_log import LineLog
from edgehsi.runtime.telemetry.conversation import Conversation
from edgehsi.runtime.telemetry.pose_alarms import PoseAlarms
from edgehsi.runtime.telemetry.poses import PoseHistory
from tests.support.autopilot import HOME, UTC_AT_BOOT, Autopilot, Bench, northwards
from tests.support.programs import read_log

MAV = mavutil.mavlink.MAVLink(None, 1, 1)
DOWN = [0.5**0.5, 0, -(0.5**0.5), 0]  # a gimbal's quaternion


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
        poses.handle_message(MAV.decode(bytearray(message.pack(MAV))), arrived)


def found(poses, moment):
    pose = poses.at(moment)
    parts = (pose.position, 1), (pose.attitude, 2)
    return [part.values[n] if part else np.nan for part, n in parts]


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
    assert path.read_text().splitlines()[-1].endswith(",0,,,,,,,,,,0,,503.5000,,,,,,,")


KINDS = ("copter", "plane", "px4")


def logged(tmp_path, poses, moments):
    """The log's numeric columns for lines at those times."""
    log, zeros = LineLog(tmp_path / "map.csv", poses), np.zeros(len(moments), int)
    log.write(Classified(0, zeros, zeros, zeros, zeros, np.array(moments), *[zeros] * 4))
    log.close()
    return columns(read_log(tmp_path / "map.hdr"))


def columns(rows):
    names = rows[0].keys() - {"flags", "mount"}
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in names}


def kinds(events):
    return [event.kind for event in events]


@pytest.mark.parametrize(
    ("kind", "asked", "given", "complaints"),
    [("copter", 50, 50, 0), ("plane", 50, 40, 1), ("plane", 400, 40, 3), ("px4", 50, 50, 0)],
)
def test_a_refused_rate_falls_back_and_is_asked_again_after_a_reboot(
    kind, asked, given, complaints, events
):
    bench = Bench(autopilot := Autopilot(kind), mavlink_pose_rate=asked)
    bench.run_until(8)
    assert bench.payload.poses.rate(8) == pytest.approx(given, rel=0.05) and not events
    assert len([m for m in autopilot.heard if m.get_type() == "COMMAND_LONG"]) <= 7 + complaints
    autopilot.reboot(7.9)
    bench.run_until(16)
    assert bench.payload.poses.rate(16) == pytest.approx(given, rel=0.05)
    assert autopilot.complaints == complaints and "GPS_RAW_INT" in autopilot.intervals


@pytest.mark.parametrize("rate", [50, 20, 10])
def test_rates_that_a_ground_station_resets_cost_no_line_its_pose(rate, events):
    bench = Bench(autopilot := Autopilot(), mavlink_pose_rate=rate)
    autopilot.armed = True
    for moment in (5.3, 9.96, 14.5):
        bench.run_until(moment)
        autopilot.reset_rates()
    bench.run_until(18)
    poses = [bench.payload.poses.at(moment) for moment in np.arange(3, 17, 0.01)]
    assert all(pose.position and pose.attitude for pose in poses) and not events


def test_gaps_in_the_poses_are_not_silent():
    bench = Bench(autopilot := Autopilot(), mavlink_pose_rate=50)
    autopilot.armed = True
    bench.run_until(5)
    autopilot.reset_rates()
    autopilot.ready_at = 5.5  # our first request is lost on the crowded link
    bench.run_until(12)
    assert autopilot.texts() == ["HSI: Gaps in the poses. Give us our own port"]


@pytest.mark.parametrize(("silent", "deaf"), [(0, 3), (1.5, 2), (4, 1), (4, 7)])
def test_a_reboot_is_not_blamed_on_the_wiring(silent, deaf):
    bench = Bench(autopilot := Autopilot(), mavlink_pose_rate=50)
    bench.run_until(5)
    autopilot.connected = False
    bench.run_until(5 + silent)
    autopilot.reboot(bench.now)
    autopilot.connected, autopilot.ready_at = True, bench.now + deaf
    autopilot.heard.clear()
    bench.run_until(30)
    assert not [text for text in autopilot.texts() if "wiring" in text]
    assert autopilot.texts()[-1] == "HSI: The pose is back" and not bench.board.alarms()


def test_sparse_poses_are_told_once():
    bench = Bench(Autopilot("plane"))
    bench.run_until(20)
    assert bench.autopilot.texts() == ["HSI: Few poses: set mavlink_pose_rate"]


@pytest.mark.parametrize("kind", KINDS)
def test_no_line_is_placed_before_a_fix_or_after_its_loss(kind, tmp_path):
    autopilot = Autopilot(kind, uptime=1, fix_after=4)
    autopilot.gps_lost_at = 8
    bench = Bench(autopilot, mavlink_pose_rate=20)
    bench.run_until(13.9)
    assert autopilot.texts()[-1] == "HSI: No pose: no GPS fix. Wait"
    bench.run_until(30)
    log = logged(tmp_path, bench.payload.poses, moments := np.arange(0.5, 29, 0.1))
    placed, true = np.isfinite(log["latitude_deg"]), np.array([northwards(t) for t in moments])
    assert 3 <= moments[placed][0] < 4.3 and 11.8 < moments[placed][-1] < 13
    assert log["latitude_deg"][placed] == pytest.approx(true[placed, 0], abs=1e-6)
    assert log["altitude_m"][placed] == pytest.approx(true[placed, 2])
    assert log["roll_deg"][10:] == pytest.approx(true[10:, 3], abs=0.1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_log_has_arming_and_the_autopilots_clocks_even_with_no_link(kind, tmp_path):
    bench = Bench(autopilot := Autopilot(kind, uptime=100, fix_after=101), mavlink_pose_rate=20)
    bench.run_until(0.9)
    assert bench.payload.poses.at(0.5).utc_time is None
    bench.run_until(4.5)
    autopilot.armed = True
    bench.run_until(8)
    autopilot.connected = False
    bench.run_until(40)
    log = logged(tmp_path, bench.payload.poses, moments := np.arange(2.5, 40, 0.25))
    assert log["boot_time_s"] == pytest.approx(100 + moments, abs=0.005)
    assert log["utc_time"] == pytest.approx(UTC_AT_BOOT + moments, abs=0.005)
    take_off = log["altitude_m"] - log["height_m"]
    assert np.nanmax(abs(take_off[log["armed"] == 1] - HOME[2])) < 0.01
    assert log["armed"][0] == 0 and np.isnan(log["armed"][-1])


@pytest.mark.parametrize("step", [20, -3600, 54 * 365 * 86400])
def test_a_step_of_the_wall_clock_is_reported_and_kept_out_of_the_log(
    step, tmp_path, monkeypatch, events
):
    log, zeros, wall = LineLog(tmp_path / "map.csv", None), np.zeros(1, int), time.time
    began, began_wall = time.monotonic(), wall()
    for line in range(4):
        if line == 2:
            monkeypatch.setattr(time, "time", lambda: wall() + step)
        log.write(Classified(line, *[zeros] * 4, began + line + zeros, *[zeros] * 4))
        log.sync()
    log.close()
    times = columns(read_log(tmp_path / "map.hdr"))["time"]
    assert np.diff(times) == pytest.approx(1, abs=2e-4) and abs(times[0] - began_wall) < 1
    steps = columns(read_log(tmp_path / "map.hdr"))["clock_step_s"]
    assert steps == pytest.approx([np.nan, np.nan, step, step], abs=0.01, nan_ok=True)
    assert kinds(events) == [AlarmKind.CLOCK_STEPPED]
    assert float(events[0].long.split()[-5]) == pytest.approx(step, abs=0.01)


@pytest.mark.parametrize(
    ("gimbal", "mount", "told"),
    [
        (None, None, []),
        (None, "gimbal", [AlarmKind.NO_GIMBAL]),
        ("dead", "gimbal", [AlarmKind.NO_GIMBAL]),
        ("stowed", "gimbal", [AlarmKind.GIMBAL_STOWED]),
        ("level", None, [AlarmKind.MOUNT_UNSET]),
        ("level", "gimbal", []),
        ("servo", "gimbal", [AlarmKind.SERVO_MOUNT]),
        ("servo", "nadir", []),
    ],
)
def test_a_gimbal_is_logged_and_checked_against_the_mount(gimbal, mount, told, tmp_path, events):
    bench = Bench(Autopilot(gimbal=gimbal), mavlink_pose_rate=20, mount=mount)
    bench.run_until(15)
    assert kinds(events) == told
    log = logged(tmp_path, bench.payload.poses, [1.5, 7.77])
    assert {row["mount"] for row in read_log(tmp_path / "map.hdr")} == {mount or ""}
    assert np.isnan(log["gimbal_pitch_deg"]).all() == (gimbal in (None, "dead") or mount == "nadir")
    if gimbal == "level":
        camera = np.array([log[f"gimbal_{axis}_deg"] for axis in ("roll", "pitch", "yaw")]).T
        assert camera == pytest.approx(np.array([(0, 0, 10)] * 2), abs=0.01)
        assert (log["roll_deg"] > 5).all()


def tell_gimbal(poses, seconds, device, q):
    fields = 0, 0, round(1000 * (500 + seconds)), 44, q, 0, 0, 0, 0, 0, 0, device
    link = dialect.MAVLink(None, 1, 1)
    message = link.gimbal_device_attitude_status_encode(*fields)
    poses.handle_message(link.decode(bytearray(message.pack(link))), seconds)


def test_another_gimbal_does_not_stand_in_for_one_that_falls_silent():
    poses = PoseHistory(1, "gimbal")
    for seconds in np.arange(0, 9, 0.1):
        tell(poses, seconds, seconds)
        tell_gimbal(poses, seconds, 0, [np.nan] * 4)
        tell_gimbal(poses, seconds, 2, [1, 0, 0, 0])
        if seconds < 2:
            tell_gimbal(poses, seconds, 1, DOWN)
    assert poses.at(1.05).gimbal == pytest.approx((0, 0, truth(1.05)[1]), abs=0.01)
    assert poses.at(8.05).gimbal is None


@pytest.mark.parametrize(("mount", "span"), [("gimbal", 1000), ("nadir", 50)])
def test_a_slow_gimbal_is_named_and_shows_in_the_log(mount, span, tmp_path):
    poses = PoseHistory(1, mount)
    for n in range(101):
        tell(poses, n / 20, n / 20)
        if n % 20 == 0:
            tell_gimbal(poses, n / 20, 1, DOWN)
    assert logged(tmp_path, poses, [3.52])["pose_span_ms"] == [span]
    causes = [cause.short for cause in PoseAlarms(poses, asking=True).faults(5).values()]
    assert causes == (["raise the gimbal's rate"] if mount == "gimbal" else [])


def test_an_autopilot_that_cannot_hear_us_is_not_taken_on_trust(events):
    bench = Bench(autopilot := Autopilot())
    autopilot.receive = lambda data: None
    autopilot.intervals |= {"ATTITUDE": 0.02, "GLOBAL_POSITION_INT": 0.02}
    bench.run_until(7)
    assert kinds(events) == [AlarmKind.GPS_UNCHECKED]


def test_a_flight_of_ardupilots_simulator_gives_its_live_poses_again(samples, tmp_path, events):
    """The ground station's log, at 4 Hz. It has a slow first fix, a stowed gimbal and a reboot."""
    live = columns(read_log(samples / "navigation/survey_line_log.csv"))
    now = live["time"][0] - 2
    with Board(lambda: now).in_use():
        payload = Conversation(FlightProfile(capture="command"), lambda data: None, now)
    link, poses = mavutil.mavlink_connection(str(samples / "navigation/survey.tlog")), []
    while message := link.recv_msg():
        payload.receive(message.get_msgbuf(), now := message._timestamp)
        payload.send_due(now)
        while len(poses) < len(live["time"]) and live["time"][len(poses)] < now - 1:
            poses.append(payload.poses.at(live["time"][len(poses)]))
    link.close()
    seconds, flying = live["time"] - live["time"][0], np.flatnonzero(live["height_m"] > 1)
    metres = np.array([poses[n].position.values for n in flying])[:, :3]
    metres -= np.column_stack([live[name] for name in POSITION])[flying]
    metres *= (111_030, 84_800, 1)
    degrees = np.array([poses[n].attitude.values for n in flying])
    degrees = (
        degrees - np.column_stack([live[name] for name in ATTITUDE])[flying] + 180
    ) % 360 - 180
    assert np.sqrt((metres**2).sum(1).mean()) < 0.5 and np.sqrt((degrees**2).sum(1).mean()) < 1
    assert all(poses[n].armed for n in flying)
    # The wall clock ran 0.84 s ahead of the GPS's UTC, which is 21 ms from SYSTEM_TIME's.
    ahead = live["time"][flying] - [poses[n].utc_time for n in flying]
    assert ahead == pytest.approx(0.82, abs=0.02)
    placed = seconds[[pose.position is not None for pose in poses]]
    assert 39 < placed[0] < 40 and placed[-1] < 179  # only while the estimator uses GPS
    assert 30 < poses[-1].boot_time < 40
    assert {AlarmKind.NO_POSE, AlarmKind.FEW_POSES, AlarmKind.MOUNT_UNSET} == set(kinds(events))
    # Its first and third legs were flown by triggers.
    began = 1797868070.85
    legs = [
        payload.schedule.leg_at(began + t, now) for t in (60, 65.6, 80.8, 100, 104.5, 121.5, 150)
    ]
    assert legs == [0, 1, 1, 0, 2, 2, 0]
