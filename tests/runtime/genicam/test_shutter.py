"""Steps that repeat and wait, and the FX10's shutter as its own profile works it."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import yaml

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.runtime.profile import read_profile
from tests.conftest import ROOT
from tests.support.aravis_double import installed
from tests.support.scenes import read_gdal
from tests.support.strict_cameras import DARK, Basler, Fx10

FX10 = yaml.safe_load((ROOT / "runtime/specim-fx10.yaml").read_text())["camera"]


@pytest.fixture
def reference(cli, profile, tmp_path):
    def take(camera, name, status=0, **changes):
        with installed(camera):
            config, out = profile(rate=150, **FX10 | changes), tmp_path / f"{name}.hdr"
            cli("reference", "--config", config, "--out", out, "--lines", 5, status=status)
        return read_gdal(out)[0] if out.exists() else None

    return take


def test_features_are_a_mapping_or_a_list_that_may_repeat(capture, frames):
    camera = Basler(frames, Ping=None)
    capture(camera, features={"Gain": 2, "Ping": None})
    assert camera.writes[-2:] == [("Gain", 2), ("Ping", None)]
    capture(camera, features=[{"Gain": 1}, {"wait_ms": 1}, {"Gain": 3, "Ping": None}])
    assert camera.writes[-3:] == [("Gain", 1), ("Gain", 3), ("Ping", None)]


@pytest.mark.parametrize(
    ("camera", "message"),
    [
        ({"features": [{"wait_ms": "soon"}]}, "'wait_ms' must be a number"),
        ({"features": {"wait_ms": -1}}, "must be 0 to 5000"),
        ({"features": ["Gain"]}, "'key: value' lines"),
        ({"close_shutter": {"Shut": 1}}, "Add 'camera.open_shutter'"),
        ({"row_padding": -1}, "0 or more"),
    ],
)
def test_bad_steps_are_refused_before_the_camera_is_touched(camera, message, profile):
    with pytest.raises(InputError, match=message):
        read_profile(profile(**camera))


def test_a_flight_opens_a_shutter_that_was_left_closed_and_waits_for_it(capture, frames):
    (camera := Fx10(frames)).shutter_open = False
    assert np.array_equal(capture(camera, rate=150, **FX10).frames, frames[:3])


def test_a_dark_needs_no_lens_cap_and_a_white_can_follow_it(reference, frames):
    camera = Fx10(frames)
    assert (reference(camera, "dark") == DARK).all() and camera.shutter_open
    assert np.allclose(reference(camera, "white"), frames[:5].mean(axis=0).T)


def test_it_is_opened_again_when_closing_fails_half_way(reference, frames):
    steps = [{"MotorShutter_PulseFwd": 190}, {"MotorShutter_PulseFwd": 999}]
    assert reference(camera := Fx10(frames), "dark", 2, close_shutter=steps) is None
    assert ("MotorShutter_PulseFwd", 190) in camera.writes and camera.shutter_open


def unplugging(camera, seconds=None):
    """Have the cable pulled as soon as the shutter has closed, and put back after a time."""

    def start():
        del camera.start
        camera.plugged = False
        if seconds:
            threading.Timer(seconds, setattr, (camera, "plugged", True)).start()

    camera.start = start
    return camera


def test_it_is_opened_again_after_a_lost_connection_or_else_that_is_said(
    cli, profile, frames, tmp_path, events, monkeypatch
):
    def take(camera):
        with installed(camera):
            config = profile(rate=150, flight={"give_up_seconds": 0.1}, **FX10)
            cli("reference", "--config", config, "--out", tmp_path / "dark.hdr", status=1)
        return camera.shutter_open, AlarmKind.SHUTTER_CLOSED in [e.kind for e in events]

    assert take(unplugging(Fx10(frames), 0.4)) == (True, False)
    monkeypatch.setattr("edgehsi.runtime.sources.genicam._REOPEN_SECONDS", 0)
    assert take(unplugging(Fx10(frames))) == (False, True)


_SIGNALLED = """
import atexit, os, sys
import numpy as np
from edgehsi.cli.app import app
from tests.support.aravis_double import installed
from tests.support.strict_cameras import Fx10

class Signalling(Fx10):
    def start(self):
        super().start()
        self.was_open = self.shutter_open
        os.kill(os.getpid(), int(sys.argv[1]))

    def stop(self):
        if self.acquiring:
            os.kill(os.getpid(), int(sys.argv[1]))  # as an impatient person would
        super().stop()

camera = Signalling(np.ones((1, 24, 40), "u2"))
atexit.register(lambda: print(camera.was_open, camera.shutter_open))
with installed(camera):
    app(sys.argv[2:])
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_it_is_opened_again_after_a_signal_and_nothing_is_written(number, profile, tmp_path):
    flags = "--config", profile(rate=150, **FX10), "--out", tmp_path / "dark.hdr", "--lines", 9999
    command = [sys.executable, "-c", _SIGNALLED, int(number), "reference", *flags]
    ended = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, cwd=ROOT, timeout=60, check=False
    )
    assert ended.stdout.split() == ["False", "True"] and "Traceback" not in ended.stderr
    assert ended.returncode and not list(tmp_path.glob("dark.*"))
