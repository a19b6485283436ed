import shutil
import sys

import numpy as np
import pytest

from edgehsi.errors import InputError
from edgehsi.geo.geometry.projection import metres_between
from edgehsi.geo.line_maps import LineMap
from edgehsi.geo.navigation.autopilots.records import Boot, join_boots
from edgehsi.geo.navigation.autopilots.ulog import read_ulog
from edgehsi.geo.navigation.poses import wrapped
from edgehsi.geo.navigation.reading import poses_of
from edgehsi.geo.settings import GeorefSettings
from tests.support import autopilot_logs as logs
from tests.support.autopilot_logs import BOOTED, LINES, camera, sortie, write_flight
from tests.support.surveys import share_right, write_map

WRITERS = {"BIN": logs.write_bin, "tlog": logs.write_tlog, "ulg": logs.write_ulg}
NEW = {"boot_time_s": LINES, "utc_time": BOOTED + LINES, "armed": 1}
STEPPED = np.where(np.arange(600) < 250, -20.0, 0)


@pytest.fixture(scope="module", params=WRITERS)
def log(request, tmp_path_factory):
    return WRITERS[request.param](tmp_path_factory.mktemp("log") / f"flight.{request.param}")


def poses_from(header, *nav, **settings):
    return poses_of([LineMap(header)], GeorefSettings(nav=nav, **settings))[0]


def assert_true(poses, seconds=LINES):
    truth = sortie(seconds).poses()
    assert metres_between(poses.position, truth[:, :3]).max() < 0.06
    assert abs(poses.attitude - truth[:, 3:]).max() < 0.15


@pytest.mark.parametrize(
    ("flight", "words"),
    [
        ({"ahead": -1.7e9, **NEW}, "by the autopilot's boot time"),
        ({"ahead": 9, "heard": slice(3), **NEW}, "by the autopilot's boot time"),
        ({"ahead": 9, "boot_time_s": LINES}, "by the autopilot's boot time"),
        ({"ahead": 0.84}, "0.84 s ahead of the autopilot's UTC"),
        ({"ahead": -1.7e9, "heard": slice(200)}, "another flight over the same route"),
        ({"ahead": STEPPED + 0.84}, "stepped by +20.0 s at line 250"),
        ({"heard": slice(0)}, "Nothing checks that clock"),
        ({"heard": slice(0), "ahead": STEPPED * 1e7}, "at line 250"),
        ({"heard": slice(0), "ahead": STEPPED * 50 + 1000}, "before its step"),
    ],
)
def test_lines_are_found_in_the_log_whatever_the_wall_clock(log, tmp_path, caplog, flight, words):
    caplog.set_level("INFO", "edgehsi")
    poses = poses_from(write_flight(tmp_path / "m.hdr", **flight), log)
    assert_true(poses)
    assert words in caplog.text and poses.joined[1:].all()
    assert poses.take_off == pytest.approx(0, abs=0.02)


def test_a_link_that_failed_before_the_log_began(tmp_path):
    seconds = np.arange(500, 2500) / 50
    told = {"boot_time_s": seconds, "utc_time": BOOTED + seconds, "heard": slice(100)}
    header = write_flight(tmp_path / "m.hdr", seconds, ahead=-3e5, **told)
    poses = poses_from(header, logs.write_bin(tmp_path / "a.bin", start=20))
    assert_true(poses[1100:], seconds[1100:])


def test_a_missions_legs_from_the_command_line(log, georef, tmp_path, cli):
    for number, lines in enumerate(np.split(LINES, 3), 9):
        write_flight(tmp_path / f"leg_{number:03}.hdr", lines, ahead=2)
    assert georef(tmp_path / "leg.hdr", "--nav", log, ground=())["lines_placed"] == 600
    assert share_right(georef.out) > 0.95 and "warning" not in cli.err


def test_an_offset_is_the_cameras_unless_it_is_the_clocks(log, tmp_path, caplog):
    header = write_flight(tmp_path / "m.hdr", ahead=0.84)
    assert_true(poses_from(header, log, time_offset=0.1), LINES + 0.1)
    assert_true(poses_from(header, log, time_offset=-0.84))
    assert "not added again" in caplog.text


@pytest.mark.parametrize("kind", WRITERS)
def test_positions_without_a_fix_are_not_used_and_a_gimbal_is(kind, tmp_path, caplog):
    log = WRITERS[kind](tmp_path / f"x.{kind}", gimbal=True, lost=(45, 48))
    header = write_flight(tmp_path / "m.hdr", **NEW)
    poses = poses_from(header, log, mount="gimbal")
    assert not poses.known[250:395].any() and "no GPS fix" in caplog.text
    sound = np.r_[:245, 400:600]
    assert_true(poses[sound], LINES[sound])
    assert abs(poses.camera_attitude - camera(LINES)).max() < 0.1
    assert poses_from(header, log).gimbal is None and "no mount is set" in caplog.text


def test_a_gimbal_that_looks_straight_down_has_the_heading_that_it_was_asked_for(tmp_path):
    log = logs.write_bin(tmp_path / "x.bin", gimbal="held")
    poses = poses_from(write_flight(tmp_path / "m.hdr", **NEW), log, mount="gimbal")
    assert abs(poses.camera_attitude - (0, 0, logs.HELD_HEADING)).max() < 0.01


@pytest.mark.parametrize(("fix", "said"), [(6, "estimator"), (1, "had a GPS fix")])
def test_a_log_with_no_usable_position_says_why(tmp_path, fix, said):
    link = logs.mavlink.MAVLink(None, 1, 1)
    messages = (
        link.gps_raw_int_encode(0, fix, 0, 0, 0, 0, 0, 0, 0, 9),
        link.ekf_status_report_encode(1, 0, 0, 0, 0, 0),  # it has only an attitude
        link.attitude_encode(1000, 0, 0, 0, 0, 0, 0),
        link.global_position_int_encode(1000, 470_000_000, 90_000_000, 140_000, 0, 0, 0, 0, 0),
    )
    (path := tmp_path / "a.tlog").write_bytes(b"".join(bytes(8) + m.pack(link) for m in messages))
    with pytest.raises(InputError, match=said):
        poses_from(write_flight(tmp_path / "m.hdr"), path)


def test_ardupilots_log_as_text_is_named(tmp_path):
    (path := tmp_path / "12.log").write_text("FMT, 128, 89, FMT, BBnNZ, Type,Length\nATT, 1, 0\n")
    with pytest.raises(InputError, match=r"Give the \.bin"):
        poses_from(write_flight(tmp_path / "m.hdr"), path)


def test_a_dead_gimbal_is_not_taken_to_look_at_the_horizon(georef, tmp_path):
    header, log = write_flight(tmp_path / "m.hdr", **NEW), tmp_path / "x.bin"
    flags = ("--nav", logs.write_bin(log, gimbal="dead"), "--mount", "gimbal")
    assert "hold no gimbal's angles" in georef(header, *flags, refused=True)


@pytest.mark.parametrize("receiver", ["sensor_gnss", "vehicle_gnss"])
def test_px4_s_newest_logs_give_utc_and_the_fix(receiver, tmp_path):
    log = logs.write_ulg(tmp_path / "x.ulg", receiver=receiver, lost=(45, 48))
    ((boot,),) = read_ulog(log)
    assert boot.utc == pytest.approx([BOOTED] * 520, abs=1e-3, rel=0)
    assert boot.positions_lost == 30


@pytest.mark.parametrize("columns", [{}, NEW])
def test_the_right_log_is_chosen_and_another_is_refused(georef, tmp_path, columns):
    header = write_flight(tmp_path / "m.hdr", **columns)
    other = logs.write_bin(tmp_path / "1.bin", booted=BOOTED - 900, aside=25)
    assert "another flight" in georef(header, "--nav", other, refused=True)
    again = logs.write_bin(tmp_path / "2.bin", booted=BOOTED + 900, aside=0.7)
    assert_true(poses_from(header, other, again, logs.write_bin(tmp_path / "3.bin")))


def test_sparse_poses_are_warned_of(tmp_path, caplog):
    poses_from(write_flight(tmp_path / "m.hdr"), logs.write_tlog(tmp_path / "x.tlog", rate=2))
    assert "sparse, at 2 a second" in caplog.text


@pytest.mark.parametrize(("every", "warned"), [(1, False), (5, True)])
def test_a_sparse_gimbal_is_warned_of(tmp_path, caplog, every, warned):
    boot = Boot()
    for n, m in enumerate(logs.moments(start=40, stop=50)):
        boot.attitudes.append((m.seconds, *m.attitude))
        boot.positions.append((m.seconds, *m.place, m.height, 1))
        if n % every == 0:
            boot.add_gimbal(m.seconds, (1, 0, -1, 0), 32, 0)
    join_boots(tmp_path / "x.tlog", [boot])
    assert ("gimbal's angles are sparse, at 2 a second" in caplog.text) == warned


@pytest.mark.parametrize("armed", [1, np.nan])
@pytest.mark.parametrize("rise", [0.5, 5])
def test_two_take_offs_in_one_map_are_warned_of(tmp_path, caplog, rise, armed):
    height = 40 - rise * (LINES > 44)
    header = write_flight(tmp_path / "m.hdr", **NEW | {"height_m": height, "armed": armed})
    assert poses_from(header).take_off == pytest.approx(rise)
    poses = sortie(LINES).poses()
    positions = np.column_stack([LINES, poses[:, :3], height, armed + 0 * LINES])
    boot = Boot(np.column_stack([LINES, poses[:, 3:]]).tolist(), positions.tolist())
    assert join_boots(tmp_path / "x.bin", [boot]).take_off(LINES) == pytest.approx(rise)
    assert caplog.text.count("take-offs from 0.0 to 5.0 m") == len(caplog.records) == 2 * (rise > 1)


def test_a_damaged_log_gives_poses_or_one_line(log, georef, tmp_path, cli):
    header, data = write_flight(tmp_path / "m.hdr", **NEW), bytearray(log.read_bytes())
    broken, noise = tmp_path / log.name, np.random.default_rng(0).bytes(3000)
    for content in (b"", noise, data[:300]):
        broken.write_bytes(content)
        assert broken.name in georef(header, "--nav", broken, refused=True)
        assert len(cli.err.splitlines()) <= 3
    broken.write_bytes(data[: -len(data) // 20] + bytes(2000))
    assert georef(header, "--nav", broken)["lines_placed"] == 600
    assert len(cli.err.splitlines()) <= 3


def test_a_missing_library_gives_one_line(log, cli, tmp_path, monkeypatch):
    for name in ("pymavlink.DFReader", "pymavlink.dialects.v20.ardupilotmega", "pyulog"):
        monkeypatch.setitem(sys.modules, name, None)
    flags = ("--nav", log, "--fov", 30, "--out", tmp_path / "o.tif")
    error = cli.refuses("georef", write_flight(tmp_path / "m.hdr"), *flags, status=1)
    assert "pip install '.[mavlink]'" in error


@pytest.mark.parametrize("name", ["survey.BIN", "survey.tlog"])
def test_ardupilots_own_logs_give_the_live_poses(samples, tmp_path, name):
    shutil.copy(samples / "navigation/survey_line_log.csv", tmp_path / "m.csv")
    live = np.genfromtxt(tmp_path / "m.csv", delimiter=",", skip_header=1)
    header = write_map(tmp_path / "m.hdr", np.ones((len(live), 2), "u1"))
    poses, airborne = poses_from(header, samples / "navigation" / name), live[:, 9] > 1
    metres = metres_between(poses.position, live[:, 6:9])[airborne]
    degrees = np.linalg.norm(wrapped(poses.attitude - live[:, 11:14]), axis=1)[airborne]
    assert np.sqrt((metres**2).mean()) < 0.5 and np.sqrt((degrees**2).mean()) < 1
    assert poses.take_off == pytest.approx(215.1, abs=0.1)
