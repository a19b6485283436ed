import socket
import threading
import time

import pytest
from pymavlink import mavutil

from tests.support.programs import read_log


@pytest.fixture
def autopilot(monkeypatch):
    """A pymavlink peer on loopback that sends its pose, and keeps what it hears."""
    monkeypatch.setenv("MAVLINK20", "1")
    link = mavutil.mavlink_connection("udpin:127.0.0.1:0", source_system=1, source_component=1)
    heard, stop = [], threading.Event()

    def converse():
        while not stop.is_set():
            if message := link.recv_match(blocking=True, timeout=0.02):
                heard.append(message)
            link.mav.global_position_int_send(
                0, 404_700_000, -869_900_000, 300_000, 120_500, 0, 0, 0, 0
            )
            link.mav.attitude_send(0, 0.1, 0, -1.5707963, 0, 0, 0)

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
    assert "MAVLink is down" in cli.err
    row = read_log(tmp_path / "map.hdr")[-1]
    assert row["latitude_deg"] == row["attitude_age_ms"] == "" and None not in row
