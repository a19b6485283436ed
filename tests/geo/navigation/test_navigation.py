import shutil
import socket
import threading
import time

import numpy as np
import pytest
from pymavlink import mavutil

from edgehsi.geo.navigation.instruments import read_sbet
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.sinks.line_log import LineLog
from edgehsi.runtime.telemetry.poses import PoseHistory
from tests.support.programs import read_log
from tests.support.scenes import signatures, stored, write_envi
from tests.support.surveys import (
    COLUMNS,
    Leg,
    kind_at,
    leg,
    read_mosaic,
    share_right,
    slope,
    write_csv,
    write_dem,
    write_log,
    write_map,
    write_nav,
)

# Thirty lines before the end of a GPS week, in Unix seconds; and a heading across the wrap.
FLOWN = leg(heading=179, began=315_964_800 - 18 + 2300 * 604_800 - 0.3)
OF_THE_WEEK = (FLOWN.times - 315_964_800 + 18) % 604_800
SPARSE = np.r_[0:300:7, 299]


def lcf(folder):
    latitude, longitude, altitude, *angles = FLOWN.poses()[SPARSE].T
    roll, pitch, yaw = np.radians(angles)
    rows = [1.3e9 + SPARSE / 100, -roll, pitch, yaw, longitude, latitude, altitude, *[0 * yaw] * 4]
    np.savetxt(folder / "x.lcf", np.column_stack(rows), delimiter="\t")
    np.savetxt(folder / "x.bil.times", 876 + np.arange(300) / 100)
    return [folder / "x.lcf"]


def hyspex(folder):
    rows = np.column_stack([range(1, 301), FLOWN.poses()[:, [1, 0, 2, 3, 4, 5]], OF_THE_WEEK])
    np.savetxt(folder / "x.txt", rows, ["%d"] + ["%20.10f"] * 7)
    return [folder / "x.txt"]


def sbet(folder):
    records, poses = np.zeros((len(SPARSE), 17)), FLOWN.poses()[SPARSE]
    records[:, 0], records[:, 1:3] = OF_THE_WEEK[SPARSE], np.radians(poses[:, :2])
    records[:, 3], records[:, 7:10], records[:, 10] = poses[:, 2], np.radians(poses[:, 3:]), 0.4
    records[:, 9] += 0.4
    records.tofile(folder / "sbet_1.out")
    return [folder / "sbet_1.out"]


def sbet_with_times(folder):
    np.savetxt(folder / "lines.times", OF_THE_WEEK)
    (folder / "map.csv").unlink()
    return [*sbet(folder), folder / "lines.times"]


def by_time(folder):
    rows = FLOWN.times[SPARSE], FLOWN.poses()[SPARSE]
    return [write_csv(folder / "x.csv", f"time,{COLUMNS}", *rows)]


def by_line(folder):
    return [write_csv(folder / "x.csv", f"line,{COLUMNS}", SPARSE, FLOWN.poses()[SPARSE])]


def from_a_spreadsheet(folder):
    (path,) = by_line(folder)
    heading, *rows = path.read_text().replace(",", ";").replace(".", ",").splitlines()
    path.write_text("\r\n".join(["sep=;", heading.upper(), *rows[::-1], ";;;;;;"]), "utf-16")
    return [path]


@pytest.fixture
def untracked(tmp_path):
    """A map whose log has times, and no poses."""
    header = write_map(tmp_path / "map.hdr", FLOWN.labels())
    write_log(header, FLOWN, poses=np.full((300, 6), np.nan))
    return header


def navs(paths):
    return [f"--nav={path}" for path in paths]


@pytest.mark.parametrize(
    "write", [lcf, hyspex, sbet, sbet_with_times, by_time, by_line, from_a_spreadsheet]
)
def test_each_format_places_the_map_and_takes_an_offset(georef, untracked, tmp_path, write):
    given = navs(write(tmp_path))
    assert georef(untracked, *given)["lines_placed"] == 300
    assert share_right(georef.out) > 0.98
    write_map(untracked, np.roll(FLOWN.labels(), -20, 0)[:300])
    assert 280 <= georef(untracked, *given, "--time-offset", 0.2)["lines_placed"] <= 288
    assert share_right(georef.out) > 0.96


def test_navigation_of_another_flight(georef, untracked, tmp_path):
    assert "log has no pose" in georef(untracked, refused=True)
    files = [write(tmp_path) for write in (lcf, hyspex, by_line)]
    for lines in (200, 400):
        other = write_map(tmp_path / "other.hdr", leg(lines).labels())
        assert all("another flight" in georef(other, *navs(f), refused=True) for f in files)
    write_log(untracked, leg(began=1.6e9), poses=np.full((300, 6), np.nan))
    for write in (sbet, by_time):
        assert "another flight" in georef(untracked, *navs(write(tmp_path)), refused=True)
    write_log(untracked, leg(aside=500))
    assert "another flight" in georef(untracked, *navs(files[0]), refused=True)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("imu_gps.txt", "Roll\tPitch", "Convert it to a CSV"),
        ("x.nav", "$GPGGA,1", "Convert it to a CSV"),
        ("x.csv", "line,lat,lon\n0,1,2", "has no latitude_deg, longitude_deg"),
        ("x.csv", f"line,{COLUMNS}\n0,north,2,3,4,5,6", "line 2: its latitude_deg is 'north'"),
        ("x.csv", f"line,{COLUMNS}\n0,150,2,3,4,5,6", "not swapped"),
        ("x.csv", f"line,{COLUMNS}\n1,1,2,3,4,5,6\n300,1,2,3,4,5,6", "Count them from 0"),
        ("x.csv", "", "has no rows"),
        ("x.lcf", "1\t2", "x.bil.times"),
        ("x.out", "a" * 272, "not an SBET"),
        ("x.times", "1\n2", "only line times"),
    ],
)
def test_a_bad_file_is_named(georef, untracked, tmp_path, name, text, words):
    (tmp_path / name).write_text(text)
    error = georef(untracked, "--nav", tmp_path / name, refused=True)
    assert name in error and words in error


def test_real_resonon_files_as_one_map_or_two(samples, georef, tmp_path):
    given = navs(samples / f"navigation/Juvika_June2022_Pika_L_{n}.lcf" for n in (12, 13))
    halves = [write_map(tmp_path / f"{n}.hdr", np.ones((2000, 90), "u1")) for n in "ab"]
    apart = georef(*halves, *given)
    assert georef(write_map(tmp_path / "c.hdr", np.ones((4000, 90), "u1")), *given)[
        "area_m2"
    ] == pytest.approx(apart["area_m2"], rel=0.01)
    assert apart["lines_placed"] == 4000
    shutil.copy(given[0].removeprefix("--nav="), tmp_path / "x.lcf")
    np.savetxt(tmp_path / "x.times", np.arange(2000) / 50)
    assert "another flight" in georef(halves[0], "--nav", tmp_path / "x.lcf", refused=True)


def test_a_real_sbet_heads_where_it_goes(samples):
    track = read_sbet(samples / "navigation/sbet.out")
    north, east, _ = track.position[-1] - track.position[0]
    course = np.degrees(np.arctan2(east * np.cos(np.radians(track.position[0, 0])), north))
    assert abs(track.attitude[:, 2].mean() - course) < 6 and len(track.times) == 200


def test_an_old_log_is_interpolated_with_a_warning(georef, untracked, cli):
    heard = np.arange(300) // 20 * 20
    write_log(untracked, FLOWN, poses=FLOWN.poses()[heard], ages=10 * (np.arange(300) - heard))
    assert georef(untracked, ground=())["lines_placed"] == 300
    assert "older log" in cli.err and share_right(georef.out) > 0.97


def test_lines_that_came_in_bursts_and_a_wall_clock_that_steps(georef, untracked, cli):
    last = np.arange(300) // 10 * 10 + 9
    times = FLOWN.times[last] - 3600 * (last > 200)
    write_log(untracked, Leg(FLOWN.place[last], FLOWN.attitude[last], times))
    assert georef(untracked)["lines_placed"] == 300
    assert cli.err.count("warning") == 1 and "stepped by -3,600.0 s at line 200" in cli.err
    assert share_right(georef.out) > 0.97


def test_one_table_for_two_maps(georef, tmp_path):
    labels = FLOWN.labels()
    maps = write_map(tmp_path / "a.hdr", labels[:100]), write_map(tmp_path / "b.hdr", labels[100:])
    georef(*maps, "--nav", write_nav(tmp_path / "nav.csv", FLOWN))
    assert share_right(georef.out) > 0.98


def test_a_real_telemetry_log_replays_into_its_track(samples, georef, tmp_path):
    link = mavutil.mavlink_connection(str(samples / "navigation/flight.tlog"))
    poses, rng, fixes = PoseHistory(2), np.random.default_rng(0), []
    while message := link.recv_match(type=["ATTITUDE", "GLOBAL_POSITION_INT"]):
        poses.handle_message(message, message.time_boot_ms / 1000 - 1e4 + rng.exponential(0.1))
        if message.get_type() != "ATTITUDE":
            fixes.append((message.time_boot_ms / 1000, message.lat / 1e7, message.lon / 1e7))
    link.close()
    seconds, latitude, longitude = np.array(fixes).T
    lines = np.arange(seconds[0], seconds[-1], 0.05)
    log, zeros = LineLog(tmp_path / "map.csv", poses), np.zeros(len(lines), int)
    log.write(Classified(0, zeros, zeros, zeros, zeros, lines - 1e4, *[zeros] * 4))
    log.close()
    header = write_map(tmp_path / "map.hdr", np.ones((len(lines), 64), "u1"))
    logged = np.array(
        [[float(row[name] or "nan") for name in COLUMNS.split(",")] for row in read_log(header)]
    )
    assert np.isfinite(logged).all(axis=1).mean() > 0.95
    assert np.nanmax(abs(logged[:, 0] - np.interp(lines, seconds, latitude))) < 3e-6
    summary = georef(header, ground=())
    assert summary["crs"] == "EPSG:32755" and summary["lines_left_out"]["landed"] > len(lines) / 2
    assert summary["lines_left_out"]["wild"] == 0 and 0.5 < summary["resolution_m"] < 1.5
    extent = np.ptp(latitude) * 111e3, np.ptp(longitude) * 90.7e3
    size = np.array([summary["height"], summary["width"]]) * summary["resolution_m"]
    assert (size > 0.9 * np.array(extent)).all() and (size < np.add(extent, 600)).all()


def test_from_a_camera_and_an_autopilot_to_the_ground(bundle, georef, cli, tmp_path, monkeypatch):
    """Two opposite legs, lines lost on the way, and an autopilot that is silent until asked."""

    monkeypatch.setenv("MAVLINK20", "1")
    out, back = leg(450, 30, 5, step=0.06, sway=0.5), leg(450, 210, 5, step=0.06, sway=0.5)
    flown = Leg(
        *(
            np.concatenate(pair)
            for pair in zip(vars(out).values(), vars(back).values(), strict=True)
        )
    )
    poses, rng = flown.poses(), np.random.default_rng(0)
    cube = signatures()[kind_at(*flown.ground(160, height=slope))]
    cube = (cube + rng.normal(0, 60, cube.shape)).astype(np.uint16)
    sent = [*range(20, 200), *range(230, 430), *range(470, 880)]
    link = mavutil.mavlink_connection("udpin:127.0.0.1:0", source_system=1, source_component=1)
    listener = socket.create_server(("127.0.0.1", 0))

    def aircraft():
        with listener, listener.accept()[0] as camera:
            camera.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.recv_match(type="COMMAND_LONG", blocking=True, timeout=20)
            began = time.monotonic()
            for n, (latitude, longitude, altitude, *angles) in enumerate(poses):
                time.sleep(0.01)  # if this machine stalls, so does the aircraft
                boot_ms = 7000 + round(1000 * (time.monotonic() - began))
                if n % 2 == 0:
                    place = round(latitude * 1e7), round(longitude * 1e7), round(altitude * 1e3)
                    link.mav.global_position_int_send(boot_ms, *place, 0, 0, 0, 0, 0)
                    link.mav.attitude_send(boot_ms, *np.radians(angles), 0, 0, 0)
                if n in sent:
                    camera.sendall(n.to_bytes(2, "little") + stored(cube[n : n + 1]))

    (thread := threading.Thread(target=aircraft)).start()
    summary = cli.json(
        *("stream", bundle, f"tcp://127.0.0.1:{listener.getsockname()[1]}"),
        *("--header", write_envi(tmp_path / "camera.hdr", cube[:1]), "--counter-bytes", 2),
        *("--mavlink", f"udpout:127.0.0.1:{link.port.getsockname()[1]}"),
        *("--mavlink-pose-rate", 50, "--give-up-seconds", 1, "--out", tmp_path / "map.hdr"),
    )
    thread.join()
    link.close()
    assert (summary["lines_classified"], summary["lines_dropped"]) == (790, 70)
    placed = georef(tmp_path / "map.hdr", ground=("--dem", write_dem(tmp_path / "d.tif", slope)))
    assert placed["lines_placed"] > 780 and (read_mosaic(georef.out)[0] > 0).sum() > 25_000
    assert share_right(georef.out) > 0.965
