import os
import pty
import re
import socket
import threading
import time
import tty
from dataclasses import replace

import numpy as np
import pytest
from pymavlink import mavutil

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.status import Status
from edgehsi.runtime.telemetry import link as telemetry
from edgehsi.runtime.telemetry.gimbal import GimbalHistory
from tests.support.autopilot import POSES, Autopilot, Bench, on_loopback
from tests.support.programs import read_log, wait_until
from tests.support.scenes import write_envi


@pytest.fixture
def autopilot(monkeypatch, request):
    """A pymavlink peer on loopback that sends its pose, and keeps what it hears."""
    monkeypatch.setenv("MAVLINK20", "1")
    link = mavutil.mavlink_connection("udpin:127.0.0.1:0", source_system=1, source_component=1)
    heard = []
    stop = threading.Event()
    place = getattr(request, "param", (404_700_000, -869_900_000))

    def converse():
        while not stop.is_set():
            boot_ms = int(1000 * time.monotonic()) % 2**32
            if message := link.recv_match(blocking=True, timeout=0.02):
                heard.append(message)
            link.mav.global_position_int_send(boot_ms, *place, 300_000, 120_500, 0, 0, 0, 0)
            link.mav.attitude_send(boot_ms, 0.1, 0, -1.5707963, 0, 0, 0)

    thread = threading.Thread(target=converse)
    thread.start()
    yield f"udpout:127.0.0.1:{link.port.getsockname()[1]}", heard
    stop.set()
    thread.join()
    link.close()


def test_it_reports_within_its_budget_and_logs_the_pose(autopilot, bundle, scene, tmp_path, cli):
    (address, heard), began = autopilot, time.monotonic()
    cli(
        "stream",
        bundle,
        scene.cube,
        "--out",
        tmp_path / "map.hdr",
        "--rate",
        16,
        "--mavlink",
        address,
    )
    assert {message.get_type() for message in heard} == {"HEARTBEAT", "NAMED_VALUE_FLOAT"}
    beats = [n for n, message in enumerate(heard) if message.get_type() == "HEARTBEAT"]
    assert 2 <= len(beats) <= time.monotonic() - began + 1
    assert heard[0].get_srcComponent() == mavutil.mavlink.MAV_COMP_ID_ONBOARD_COMPUTER
    report = heard[beats[-1] :]
    assert 8 * sum(len(message.get_msgbuf()) for message in report) < 2000
    values = {message.name: message.value for message in report[1:]}
    assert values["HSI_DROP"] == 0 < values["HSI_RATE"]
    assert sum(values[f"HSI_C{class_id}"] for class_id in (1, 3, 10, 11)) == pytest.approx(1)
    row = read_log(tmp_path / "map.hdr")[-1]
    assert [float(row[key]) for key in ("latitude_deg", "height_m", "yaw_deg")] == [
        40.47,
        120.5,
        -90,
    ]


def test_a_dead_link_costs_no_lines(bundle, scene, tmp_path, cli):
    stream = (
        "stream",
        bundle,
        scene.cube,
        "--out",
        tmp_path / "map.hdr",
        "--rate",
        100,
        "--mavlink",
    )
    assert "not a MAVLink address" in cli.refuses(*stream, scene.cube)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert cli.json(*stream, f"tcp:127.0.0.1:{deaf.getsockname()[1]}")["lines_classified"] == 48
    assert "link_down" in cli.alarms
    row = read_log(tmp_path / "map.hdr")[-1]
    assert row["latitude_deg"] == row["attitude_age_ms"] == "" and None not in row


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(AlarmKind.NO_POSE, "rule", replace(AlarmKind.NO_POSE.rule, delay=0.5))
    monkeypatch.setattr(telemetry, "_RETRY_SECONDS", 0.05)


@pytest.mark.parametrize(
    ("autopilot", "system", "cause"),
    [((0, 0), 1, "has no GPS fix"), ((1, 1), 7, "heard system 1, and not 7")],
    indirect=["autopilot"],
)
def test_no_pose_is_blank_and_explained(
    autopilot, impatient, bundle, scene, tmp_path, cli, system, cause
):
    (address, heard), out = autopilot, tmp_path / "map.hdr"
    cli(
        "stream",
        bundle,
        scene.cube,
        "--out",
        out,
        "--rate",
        20,
        "--mavlink",
        address,
        "--mavlink-system",
        system,
    )
    assert cause in cli.err
    assert {row["latitude_deg"] for row in read_log(out)} == {""}
    (told,) = (message.text for message in heard if message.get_type() == "STATUSTEXT")
    assert (
        told == {1: "HSI: No pose: no GPS fix. Wait", 7: "HSI: No pose: set mavlink_system"}[system]
    )


def test_a_blank_map_is_no_healthy_heartbeat(autopilot, bundle, scene, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("edgehsi.runtime.classifier.alarms._LASTING_SECONDS", 0.2)
    (address, heard), cube = autopilot, scene.array.copy()
    cube[:, 10:] = 65_535
    flight = (write_envi(tmp_path / "x.hdr", cube), "--out", tmp_path / "map.hdr", "--rate", 20)
    cli("stream", bundle, *flight, "--mavlink", address)
    last = {message.get_type(): message for message in heard}
    assert last["HEARTBEAT"].system_status == mavutil.mavlink.MAV_STATE_CRITICAL
    assert last["STATUSTEXT"].text == "HSI: 75% bad: saturated. Shorten exposure"


def sent(bench, kind):
    return [message for message in bench.autopilot.heard if message.get_type() == kind]


def test_warnings_are_spaced_the_gravest_is_first_and_none_is_stale():
    bench = Bench(Autopilot(), mavlink_pose_rate=50)
    bench.board.set(AlarmKind.DISPLAY_FAILED, "", what="é")
    bench.board.set(AlarmKind.FINDS_NOT_SAVED, "")
    bench.board.set(AlarmKind.MAP_STOPPED, "")
    bench.run_until(2.9)
    assert bench.autopilot.texts() == ["HSI: Map stopped. Still recording: fly on"]
    bench.board.clear(AlarmKind.FINDS_NOT_SAVED)
    bench.run_until(20)
    assert bench.autopilot.texts()[1:] == ["HSI: No ?. The map goes on"]


def test_what_is_still_wrong_is_told_again_at_each_arming():
    bench = Bench(autopilot := Autopilot(), mavlink_pose_rate=50)
    for autopilot.armed in (False, True, False, True):
        bench.run_until(
            bench.now + 30, lambda _: bench.board.set(AlarmKind.DISK_NEARLY_FULL, "", time="4 min")
        )
    assert autopilot.texts() == ["HSI: Map disk full in 4 min. Land soon"] * 3


def test_the_heartbeat_is_critical_just_while_something_is():
    bench = Bench(Autopilot(), mavlink_pose_rate=50)
    bench.board.set(AlarmKind.LINES_DROPPED, "")
    bench.run_until(20)
    states = [beat.system_status for beat in sent(bench, "HEARTBEAT")]
    assert set(states[:14]) == {5} and set(states[16:]) == {3}  # critical, and then standby


@pytest.mark.parametrize("seed", range(5))
def test_a_class_that_is_gone_returns_to_zero_within_the_budget(seed):
    bench, rng = Bench(Autopilot(), mavlink_pose_rate=50), np.random.default_rng(seed)
    for _ in range(8):
        ids = rng.choice(np.arange(1, 10), rng.integers(1, 7), replace=False).tolist()
        cover = dict(zip(ids, rng.dirichlet(np.ones(len(ids))).tolist(), strict=True))
        bench.payload.show(Status(cover=tuple(cover.items())))
        bench.run_until(bench.now + 4)
        screen = {m.name: m.value for m in sent(bench, "NAMED_VALUE_FLOAT") if "_C" in m.name}
        commonest = {f"HSI_C{n}": cover[n] for n in sorted(cover, key=cover.get)[-4:]}
        assert {name: value for name, value in screen.items() if value} == pytest.approx(commonest)
    assert len(sent(bench, "NAMED_VALUE_FLOAT")) <= 7 * len(sent(bench, "HEARTBEAT"))


def test_a_bug_of_ours_is_not_blamed_on_the_cable_and_costs_one_message(monkeypatch, events):
    def faulty(self, message, arrived):
        if message.get_type() == "HEARTBEAT":
            raise KeyError("ours")

    monkeypatch.setattr(GimbalHistory, "handle_message", faulty)
    with (
        on_loopback(Autopilot("px4")) as address,
        telemetry.Telemetry(address, FlightProfile()) as link,
    ):
        wait_until(lambda: events and link.poses.at(time.monotonic() - 0.1).position)
    assert [event.kind for event in events] == [AlarmKind.MAVLINK_BUG]
    assert "KeyError('ours')" in events[0].long and "cable" not in events[0].long


def test_a_port_that_gives_only_zeros_is_not_blamed_on_the_cable():
    bench = Bench(autopilot := Autopilot())
    autopilot.step = lambda now: [bytes(40)]
    bench.run_until(7)
    assert autopilot.texts() == ["HSI: No pose: port gives zeros. Try USB"]


def test_a_serial_port_with_colons_that_comes_back(impatient, monkeypatch, caplog):
    import serial

    (ours, theirs), opened = pty.openpty(), []
    tty.setraw(theirs)
    device = "/dev/serial/by-path/platform-3610000.usb-usb-0:2.1:1.0-port0"
    open_port = serial.Serial

    def plugged_in_late(name, *arguments, **options):
        opened.append(name)
        if len(opened) < 3:
            raise serial.SerialException("unplugged")
        return open_port(os.ttyname(theirs), *arguments, **options)

    monkeypatch.setattr(serial, "Serial", plugged_in_late)
    mav = mavutil.mavlink.MAVLink(None, 1, 1)
    with telemetry.Telemetry(f"{device},57600", FlightProfile()) as link:

        def send():
            os.write(ours, mav.attitude_encode(0, 0, 0, np.pi / 2, 0, 0, 0).pack(mav))
            attitude = link.poses.at(time.monotonic() - 0.05).attitude
            return attitude and attitude.values[2] == pytest.approx(90)

        wait_until(send)
    os.close(ours), os.close(theirs)
    assert set(opened) == {device}
    assert caplog.text.count("MAVLink is down") == caplog.text.count("MAVLink is back") == 1


@pytest.mark.parametrize(
    ("aircraft", "keys", "status", "said"),
    [
        ({"kind": "plane"}, "mavlink_pose_rate: 50", "ok", "positions and attitudes come"),
        ({"kind": "px4"}, "mavlink_system: 2", "failed", "heard system 1, and not 2"),
        ({"kind": "px4", "fix_after": 999}, "", "failed", "has no GPS fix"),
        ({"gimbal": "level"}, "mavlink_pose_rate: 5", "warning", "too few.*Set 'mount'"),
    ],
)
def test_doctor_listens_for_the_pose(
    bundle, scene, tmp_path, cli, monkeypatch, aircraft, keys, status, said
):
    monkeypatch.setattr("edgehsi.runtime.preflight.inputs.LISTEN_SECONDS", 1.3)
    with on_loopback(Autopilot(**aircraft)) as address:
        profile = {"bundle": bundle, "source": scene.cube, "out": "m.hdr", "mavlink": address}
        text = "".join(f"{key}: {value}\n" for key, value in profile.items())
        (tmp_path / "flight.yaml").write_text(text + keys)
        checks = cli.json("doctor", "--config", tmp_path / "flight.yaml", status=None)["checks"]
    assert (checks[-1]["name"], checks[-1]["status"]) == ("pose", status)
    assert re.search(said, checks[-1]["detail"])


def test_it_asks_for_the_two_streams_only_while_they_are_too_slow():
    def requests(rate):
        bench = Bench(autopilot := Autopilot(), mavlink_pose_rate=rate)
        autopilot.intervals = dict.fromkeys(POSES, 0.02)
        autopilot.mav.command_ack_send = lambda *_: None
        bench.run_until(3)
        commands = (m for m in autopilot.heard if m.get_type() == "COMMAND_LONG")
        return [(m.target_system, m.command, m.param1, m.param2) for m in commands]

    assert requests(10) == [(1, 511, 30, 100_000), (1, 511, 33, 100_000)]
    assert requests(200) == [(1, 511, 30, 5_000), (1, 511, 33, 5_000)] * 2
