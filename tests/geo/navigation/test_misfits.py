"""Line logs and navigation that are well formed, and would give a wrong mosaic in silence."""

import numpy as np
import pytest

from edgehsi.formats.outputs.line_log import GIMBAL
from tests.support.autopilot_logs import BOOTED, LINES, camera, sortie, write_flight
from tests.support.scenes import write_envi
from tests.support.surveys import COLUMNS, leg, share_right, write_csv, write_map, write_nav

POSES = sortie(LINES).poses()
POSITION = COLUMNS.split(",")[:3]


def by_time(path, seconds, shift=0.0, unit=1):
    flown = sortie(seconds)
    return write_csv(path, f"time,{COLUMNS}", (flown.times + shift) * unit, flown.poses())


@pytest.fixture
def header(tmp_path):
    return tmp_path / "m.hdr"


@pytest.mark.parametrize(("span", "warned"), [(1000, True), (250, True), (100, False)])
def test_sparse_poses(georef, cli, header, span, warned):
    georef(write_flight(header, pose_span_ms=span))
    assert ("sparse" in cli.err) == warned


@pytest.mark.parametrize("frozen", [slice(200, 400), slice(400, 600)])
def test_an_older_log_that_repeats_one_place(georef, cli, header, frozen):
    position = POSES[:, :3].copy()
    position[frozen] = position[frozen.start]
    position[:30], position[30:60, 2] = (0.0002, 0.0001, 3), 0  # Plane, before its first fix
    summary = georef(write_flight(header, **dict(zip(POSITION, position.T, strict=True))))
    assert summary["lines_left_out"]["no_pose"] == pytest.approx(259, abs=3)
    assert "repeat one place" in cli.err and share_right(georef.out) > 0.95


def test_a_log_that_is_read_in_parts_of_which_some_are_blank(georef, header, monkeypatch):
    monkeypatch.setattr("edgehsi.files.tables._CELLS_AT_ONCE", 500)
    assert georef(write_flight(header, heard=slice(200, 400)))["lines_placed"] == 202
    assert share_right(georef.out) > 0.95


@pytest.mark.parametrize("armed", [True, False])
def test_take_off_is_from_after_the_arming(georef, cli, header, armed):
    seconds = np.r_[np.linspace(-40, 19, 2951), np.arange(951, 2300) / 50]
    columns = {"height_m": sortie(seconds).place[:, 2] + 4 * (seconds < 20)}
    georef(
        write_flight(header, seconds, **columns, **{"armed": seconds >= 20} if armed else {}),
        ground=(),
    )
    assert "take-off's 0.0 m" in cli.err and "repeat one place" not in cli.err


@pytest.mark.parametrize("heard", [slice(None), slice(0)])
@pytest.mark.parametrize("step", [20, 4, -3600, 1.7e9])
def test_a_clock_step_under_nav(georef, cli, header, tmp_path, step, heard):
    write_flight(header, ahead=np.where(np.arange(600) < 250, -step, 0), heard=heard)
    nav = by_time(tmp_path / "n.csv", np.arange(100, 800) / 10)
    assert georef(header, "--nav", nav)["lines_placed"] == 600
    assert f"stepped by {step:+,.1f} s" in cli.err and share_right(georef.out) > 0.95


@pytest.mark.parametrize(("step", "began_ahead"), [(20, -20), (-3600, 3600), (3600, 0)])
def test_a_logged_step_with_no_autopilot(georef, cli, header, tmp_path, step, began_ahead):
    steps = np.where(np.arange(600) < 250, np.nan, step)
    write_flight(header, ahead=began_ahead, heard=slice(0), clock_step_s=steps)
    georef(header, "--nav", by_time(tmp_path / "n.csv", np.arange(-300, 1200) / 10))
    assert f"stepped by {step:+,.1f} s" in cli.err and share_right(georef.out) > 0.95


def test_another_leg_s_line_log_is_refused(georef, header, tmp_path):
    other = write_flight(tmp_path / "other.hdr", ahead=30).with_suffix(".csv")
    assert "of another leg" in georef(write_flight(header), "--nav", other, refused=True)
    assert georef(header, "--nav", header.with_suffix(".csv"))["lines_placed"] == 600


def test_an_autopilot_s_log_with_the_map_s_name_is_not_taken_for_its_data(georef, header):
    write_flight(header).with_suffix(".BIN").write_bytes(bytes(9))
    assert georef(header)["lines_placed"] == 600


@pytest.mark.parametrize("heard", [slice(None), slice(0)])
def test_a_pause_of_the_camera_is_no_clock_step(georef, cli, header, tmp_path, heard):
    seconds = np.delete(LINES, np.s_[200:400])
    waited = np.where(abs(np.arange(400) - 197) < 3, 4090, 90)
    write_flight(header, seconds, heard=heard, latency_ms=waited)
    georef(header, "--nav", by_time(tmp_path / "n.csv", np.arange(100, 800) / 10))
    assert "stepped" not in cli.err and share_right(georef.out) > 0.95


@pytest.mark.parametrize("shift", [0, -BOOTED])
def test_a_table_on_the_autopilots_clock(georef, header, tmp_path, shift):
    write_flight(header, ahead=3, boot_time_s=LINES, utc_time=BOOTED + LINES)
    georef(header, "--nav", by_time(tmp_path / "n.csv", np.arange(100, 800) / 10, shift))
    assert share_right(georef.out) > 0.95


def test_mounts(georef, cli, header):
    def right(*flags):
        georef(header, *flags)
        return share_right(georef.out) > 0.95

    angles = dict(zip(GIMBAL, camera(LINES).T, strict=True))
    write_flight(header, seen=camera(LINES), **angles)
    assert not right() and "no mount is set" in cli.err
    assert right("--mount", "gimbal") and "warning" not in cli.err
    write_flight(header, seen=camera(LINES), mount="gimbal", **angles)
    assert right() and not right("--mount", "fixed") and "warning" not in cli.err
    level = POSES[:, 3:] * (0, 0, 1)
    write_flight(header, seen=level, mount="nadir")
    assert right() and "no gimbal's angles" in georef(header, "--mount=gimbal", refused=True)
    assert "nadir" in georef(header, "--mount=down", refused=True)
    servo = dict(zip(GIMBAL, (POSES[:, 3:] * (-1, -1, 1)).T, strict=True))
    write_flight(header, seen=level, mount="gimbal", **servo)
    assert not right() and "servo" in cli.err


@pytest.mark.parametrize("keys", ["line", "time", "line,time"])
@pytest.mark.parametrize("first", [0, 7])
def test_held_positions_are_interpolated(georef, header, tmp_path, keys, first):
    write_flight(header, heard=slice(0))
    fixes = sortie(LINES[0] + ((np.arange(600) + first) // 10 * 10 - first) / 50).poses()
    given = {"line": np.arange(600), "time": BOOTED + LINES}
    columns = *map(given.get, keys.split(",")), fixes[:, :3], POSES[:, 3:]
    nav = write_csv(tmp_path / "n.csv", f"{keys},{COLUMNS}", *columns)
    summary = georef(header, "--nav", nav)
    assert share_right(georef.out) > 0.95 and summary["lines_placed"] == 600
    write_map(header, np.tile(1 + np.arange(600, dtype="u2")[:, None] % 10, 64).astype("u1"))
    summary = georef(header, "--nav", nav, "--resolution", 0.05)
    assert [c["share"] for c in summary["cover"][:10]] == pytest.approx([0.1] * 10, abs=0.01)


@pytest.mark.parametrize(
    ("course", "yaw", "flags", "words"),
    [
        (90, np.pi / 2, (), "in radians"),
        (180, np.pi, (), "in radians"),
        (15, np.pi / 12, (), "in radians"),
        (15, 1, (), None),
        (80, 10, (), "from east"),
        (60, 30, (), "from east"),
        (150, -60, (), "from east"),
        (30, 120, (), "along the track"),
        (30, 210, (), None),
        (180, 0, (), None),
        (30, 65, (), None),
        (90, 0, ("--boresight", "0,0,90"), None),
    ],
)
def test_a_yaw_that_does_not_fit(georef, cli, header, tmp_path, course, yaw, flags, words):
    flown = leg(heading=course, sway=0)
    flown.attitude[:, 2] = yaw
    write_map(header, flown.labels(samples=32))
    georef(header, "--nav", write_nav(tmp_path / "n.csv", flown), *flags)
    assert words in cli.err and "direction of travel" in cli.err if words else not cli.err


@pytest.mark.parametrize(("unit", "words"), [(1e3, "milliseconds"), (1e6, "microseconds")])
def test_times_in_the_wrong_unit(georef, cli, header, tmp_path, unit, words):
    write_flight(header, heard=slice(0))
    nav = by_time(tmp_path / "n.csv", LINES, unit=unit)
    assert f"in {words}" in georef(header, "--nav", nav, refused=True)
    write_csv(nav, f"line,time,{COLUMNS}", range(600), LINES * unit, POSES)
    georef(header, "--nav", nav)
    assert words in cli.err and share_right(georef.out) > 0.95


@pytest.mark.parametrize("heard", [slice(None), slice(0)])
def test_gps_time_taken_for_utc(georef, cli, header, tmp_path, heard):
    seconds = np.arange(1500, 3000) / 50
    write_flight(header, seconds, heard=heard)
    nav = by_time(tmp_path / "n.csv", seconds[::3], shift=18)
    georef(header, "--nav", nav, refused=heard == slice(None))
    assert "leap seconds" in cli.err and "--time-offset 18" in cli.err
    georef(header, "--nav", nav, "--time-offset", 18)
    assert "leap" not in cli.err


def test_split_maps_are_taken_in_numeric_order_without_their_sidecars(georef, tmp_path):
    flown, navs = leg(), []
    for first in range(0, 300, 60):
        write_map(tmp_path / f"m_{first}.hdr", flown.labels()[first : first + 60], confidence=0.5)
        rows = range(60), flown.poses()[first : first + 60]
        navs += ["--nav", write_csv(tmp_path / f"n{first}.csv", f"line,{COLUMNS}", *rows)]
    write_envi(tmp_path / "m_raw.hdr", np.ones((5, 200, 3), "u2"))
    whole, by_a_shell = (
        ("--nav", write_nav(tmp_path / "n.csv", flown)),
        sorted(tmp_path.glob("m_*")),
    )
    for arguments in (
        (*by_a_shell, *whole),
        (*by_a_shell, *navs),
        (tmp_path / "m_*.hdr", *whole),
        (tmp_path, *whole),
    ):
        assert georef(*arguments)["lines_in"] == 300 and share_right(georef.out) > 0.98


def test_a_leg_with_no_poses_or_on_the_ground_does_not_stop_the_others(georef, cli, tmp_path):
    write_flight(tmp_path / "m_001.hdr", np.arange(500, 600) / 50, altitude_m=-0.05)
    write_flight(tmp_path / "m_002.hdr", heard=slice(0))
    write_flight(tmp_path / "m_003.hdr")
    left_out = georef(tmp_path / "m.hdr", ground=())["lines_left_out"]
    assert (left_out["landed"], left_out["no_pose"]) == (100, 600) and "m_002" in cli.err


@pytest.mark.parametrize("written", [230, 270])
def test_a_killed_map_with_its_whole_navigation(cli, header, tmp_path, written):
    write_flight(header, LINES[:250], heard=slice(0))
    data = sortie(LINES).labels(samples=64).tobytes()
    header.with_suffix(".img").write_bytes(data[: 64 * written + 9])
    header.with_suffix(".png").write_text("the map's own picture")
    flags = ("--nav", write_nav(tmp_path / "n.csv", sortie(LINES)), "--fov=36.5", "--ground=0")
    summary = cli.json("georef", header, *flags, "--out", tmp_path / "m.tif")
    assert summary["lines_placed"] == written and share_right(tmp_path / "m.tif") > 0.95
    assert "cut short" in cli.err and "--whole-lines" not in cli.err
    assert header.with_suffix(".png").read_text() == "the map's own picture"
    assert summary["picture"].endswith("m_mosaic.png")
    cli("georef", header, *flags, "--out", tmp_path / "m.tif", "--force")


def test_gps_time_taken_for_utc_in_a_times_file(georef, cli, header, tmp_path):
    seconds = np.arange(1500, 3000) / 50
    write_flight(header, seconds, heard=slice(0))
    np.savetxt(tmp_path / "n.times", BOOTED + seconds, "%.3f")
    georef(header, "--nav", nav := by_time(tmp_path / "n.csv", seconds[::3], shift=18))
    assert "leap seconds" in cli.err and "--time-offset 18" in cli.err
    georef(header, "--nav", nav, "--time-offset", 18)
    assert "leap" not in cli.err and share_right(georef.out) > 0.95
    by_time(nav, seconds, unit=1e3)
    assert "times are in milliseconds" in georef(header, "--nav", nav, refused=True)
    assert cli.err.count("by its 'time'") == 1


def test_positions_in_radians_or_rounded(georef, cli, header, tmp_path):
    def area(degrees):
        rows = range(len(poses)), degrees, poses[:, 2:]
        nav = write_csv(tmp_path / "n.csv", f"line,{COLUMNS}", *rows)
        return sum(each["area_m2"] for each in georef(header, "--nav", nav)["cover"])

    flown = leg(heading=40, sway=0)
    write_map(header, flown.labels(samples=32))
    poses = flown.poses()
    true = area(poses[:, :2])
    assert area(poses[:, :2].round(5)) == pytest.approx(true, rel=0.03) and "rounded" in cli.err
    area(np.radians(poses[:, :2]))
    assert "longitudes in radians" in cli.err


def test_a_fill_value_in_a_table_is_no_reading(georef, cli, header, tmp_path):
    write_flight(header, heard=slice(0))
    poses = POSES.copy()
    poses[100, 2] = poses[200, 3] = poses[300, 5] = -9999
    nav = write_csv(tmp_path / "n.csv", f"line,{COLUMNS}", range(600), poses)
    assert georef(header, "--nav", nav)["lines_placed"] == 600 and "warning" not in cli.err
    assert share_right(georef.out) > 0.95


def test_a_glitch_in_a_steady_altitude_is_not_spread_as_a_held_one(georef, header, tmp_path):
    write_flight(header, heard=slice(0))
    poses = POSES.copy()
    poses[100, 2] += 500
    nav = write_csv(tmp_path / "n.csv", f"line,{COLUMNS}", range(600), poses)
    assert georef(header, "--nav", nav)["lines_placed"] == 599 and share_right(georef.out) > 0.95
