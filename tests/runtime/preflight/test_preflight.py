"""`doctor --config`."""

import os
import socket
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.scenes import WAVELENGTHS, stored, write_envi
from tests.support.servers import server


@pytest.fixture
def doctor(cli, bundle, scene, tmp_path, monkeypatch):
    """Gives each check that is not "ok", but for the GPU's, as its status and detail."""
    monkeypatch.setattr("edgehsi.runtime.preflight.inputs.LISTEN_SECONDS", 0.5)

    def run(**changes):
        profile = {"bundle": bundle, "source": scene.cube, "out": "maps/map.hdr"} | changes
        (tmp_path / "flight.yaml").write_text("".join(f"{k}: {v}\n" for k, v in profile.items()))
        report = cli.json("doctor", "--config", tmp_path / "flight.yaml", status=None)
        assert cli.status == (not report["ok"])
        run.names = [check["name"] for check in report["checks"]]
        faults = (c for c in report["checks"] if c["status"] != "ok" and c["name"] != "gpu")
        return {check["name"]: f"{check['status']}: {check['detail']}" for check in faults}

    return run


def test_a_sound_flight_passes_and_nothing_is_written(doctor, scene, tmp_path):
    with server(stored(scene.array), hold=1) as address:
        assert doctor(source=address, header=scene.cube) == {}
    wanted = {"header", "references", "back end", "lines", "exposure", "novelty", "speed", "output"}
    assert wanted <= set(doctor.names)
    assert [path.name for path in tmp_path.iterdir()] == ["flight.yaml"]


def test_each_fault_fails_its_own_check_with_a_remedy(doctor, scene, tmp_path):
    def only(**changes):
        ((name, detail),) = doctor(**changes).items()
        return f"{name}: {detail}"

    def cube(array):
        return write_envi(tmp_path / "x.hdr", array, wavelengths=WAVELENGTHS[: array.shape[2]])

    assert only(source=cube(scene.array[..., :9])).startswith("header: failed")
    assert only(correction="{dark: none.hdr}").startswith("references: failed")
    assert only(backend="tensorrt").startswith("back end: failed")
    assert "Shorten the exposure" in doctor(correction="{saturation: 2800}")["exposure"]
    assert "out of step" in only(source=cube(np.roll(scene.array, 9, axis=2)), max_novelty=0.6)
    assert "lengthen the exposure" in only(correction="{saturation: 1e6}")
    assert "edgehsi bench" in doctor(rate=1e8, queue_lines=1000)["speed"]
    assert "faster disk" in doctor(rate=9e8, queue_lines=1000)["output"]
    (tmp_path / "old.csv").touch()
    assert "already exists" in only(out="old.hdr")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "lines: failed" in only(source=address, header=scene.cube)


def test_it_takes_nothing_from_a_pipe(doctor, scene, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    descriptor = os.open(tmp_path / "fifo", os.O_RDWR)
    os.write(descriptor, stored(scene.array[:3]))
    assert "warning: Not tried" in doctor(source="fifo", header=scene.cube)["lines"]
    assert os.read(descriptor, 10**6) == stored(scene.array[:3])
    os.close(descriptor)


def test_the_disk_s_minutes_are_those_of_this_flight(doctor, monkeypatch):
    line_bytes = 40 * 9 + 130  # a class, a confidence and a novelty for each sample, and the log
    free = 30 * 60 * 2000 * line_bytes
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free))
    assert "about 30 minutes" in doctor(rate=2000)["disk"]
