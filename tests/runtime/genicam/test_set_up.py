"""Setting up cameras that refuse what real ones refuse."""

import itertools

import numpy as np
import pytest

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from tests.support.aravis_double import installed
from tests.support.strict_cameras import READOUT_SECONDS, Basler, Flir, Fx10, Lucid, Plain

MAKES = [Fx10, Flir, Basler, Plain, Lucid]


def kinds(events):
    return [event.kind for event in events]


@pytest.mark.parametrize("make", MAKES)
def test_any_profile_can_follow_any_other(make, capture, frames, events):
    camera = make(frames)
    for rate, exposure in ((300, 2), (30, 30), (300, 3), (100, 9.5), (100, 1)):
        taken = capture(camera, lines=1, rate=rate, exposure_ms=exposure)
        assert (camera.rate(), camera.values["ExposureTime"]) == (rate, 1000 * exposure)
        assert np.array_equal(taken.frames, frames[:1])
    assert not events


@pytest.mark.parametrize(("make", "release"), list(itertools.product(MAKES, (20, 30))))
def test_a_camera_left_acquiring_in_other_settings_is_set_up(make, release, capture, frames):
    camera = make(frames, PixelFormat="Mono8", Width=8, AcquisitionMode="SingleFrame")
    camera.triggered = set(camera.TRIGGERS)
    camera.start()
    settings = {"region": [0, 0, 40, 24], "binning": [1, 2], "pixel_format": "Mono12"}
    taken = capture(camera, release, exposure_ms=2, packet_size=1400, **settings)
    assert np.array_equal(taken.frames, frames[:3]) and not camera.acquiring
    assert camera.values["AcquisitionMode"] == "Continuous"


def test_the_lock_and_the_chunks_that_a_makers_program_left_are_undone(capture, frames, events):
    camera = Flir(frames, TLParamsLocked=1, ChunkModeActive=True)
    taken = capture(camera, pixel_format="Mono12p", exposure_ms=2)
    assert np.array_equal(taken.frames, frames[:3]) and not events


def test_a_rate_that_was_left_too_high_to_turn_on_is_lowered_first(capture, frames):
    capture(camera := Lucid(frames, AcquisitionFrameRate=400.0), rate=100)
    assert camera.rate() == 100


def test_with_no_rate_a_long_exposure_is_still_set_and_a_trigger_is_left(capture, frames):
    capture(camera := Flir(frames), rate=300, exposure_ms=2)
    camera.writes.clear()
    capture(camera, lines=1, rate=None, exposure_ms=20)
    assert camera.values["ExposureTime"] == 20_000 and camera.rate() > 49
    assert not [name for name, _ in camera.writes if "Trigger" in name]


def test_a_profiles_own_trigger_is_not_limited_by_the_rate(capture, frames, events):
    class Pulsed(Fx10):
        def start(self):
            self.was_triggered, self.triggered = self.triggered, set()
            super().start()

    capture(camera := Pulsed(frames), rate=100, features={"TriggerMode": "On"})
    assert camera.was_triggered == {"FrameStart"} and not camera.values[Fx10.SWITCH] and not events


def test_whatever_alters_the_counts_is_turned_off(capture, frames):
    capture(flir := Flir(frames), rate=None)
    names = "ExposureAuto", "GainAuto", "GammaEnabled"
    assert [flir.values[name] for name in names] == ["Off", "Off", False]
    capture(basler := Basler(frames, Gamma=0.5, TestImageSelector="Testimage1"), rate=None)
    assert (basler.values["Gamma"], basler.values["TestImageSelector"]) == (1, "Off")
    capture(fx10 := Fx10(frames, EnStatusLine=True), rate=None)
    assert not fx10.values["EnStatusLine"]


def test_the_profile_may_ask_for_them_and_then_they_are_not_known(capture, frames):
    camera = Flir(frames, GammaEnabled=False)
    asked = {"ExposureAuto": "Continuous", "GainAuto": "Continuous", "Gamma": 0.5}
    known = capture(camera, exposure_ms=2, features=asked).known
    assert asked.items() <= camera.values.items() and camera.values["GammaEnabled"]
    assert (known.exposure_ms, known.gain, known.camera) == (None, None, "Flir M1 42")


def test_one_that_cannot_be_turned_off_is_warned_of(capture, frames, events):
    (camera := Flir(frames)).stuck = {"GainAuto"}
    assert capture(camera, exposure_ms=2).known.gain is None
    assert kinds(events) == [AlarmKind.NOT_LINEAR] and "GainAuto" in events[0].long


def test_the_real_exposure_and_gain_are_known_by_the_first_line(capture, frames, events):
    features = {"Gain": 6, "ExposureTime": 1500}
    known = capture(Basler(frames), exposure_ms=3, features=features).known
    assert (known.exposure_ms, known.gain, known.camera) == (1.5, 6, "Basler M1 42")
    assert kinds(events) == [AlarmKind.WRONG_EXPOSURE]


@pytest.mark.parametrize("make", [Fx10, Flir, Basler])
def test_an_exposure_too_long_for_the_rate_is_kept_and_warned_of(make, capture, frames, events):
    capture(camera := make(frames), lines=1, rate=200, exposure_ms=9.9)
    assert camera.values["ExposureTime"] == 9900
    assert [event.short for event in events] == ["Camera at 100 lines/s, not 200"]


def test_a_feature_may_lift_the_limit_on_the_rate(capture, frames, events):
    capture(camera := Fx10(frames), rate=300, features={"ExposureTime": 1000})
    assert camera.rate() == 300 and not events


def test_a_refusal_names_its_key(capture, frames):
    with pytest.raises(InputError, match=r"refuses 'camera\.exposure_ms'"):
        capture(Fx10(frames), exposure_ms=0.001)
    with pytest.raises(InputError, match=r"refuses 'camera\.open_shutter\.MotorShutter_PulseRev'"):
        capture(Fx10(frames), open_shutter=[{"MotorShutter_PulseRev": 300}])


@pytest.mark.parametrize(("release", "mode"), [(20, 0), (21, 0), (22, 1), (26, 1), (30, 1)])
def test_usb_is_asynchronous_where_that_is_safe(release, mode, capture, frames):
    taken = capture(Basler(frames), release, source="genicam://Basler-42", exposure_ms=2)
    assert taken.usb_mode == mode


@pytest.mark.parametrize("exposure_ms", [1, 80])
def test_a_line_is_timed_from_the_middle_of_its_exposure(exposure_ms, capture, frames):
    camera = Basler(frames)
    times = capture(camera, lines=6, rate=12, exposure_ms=exposure_ms).times
    late = times - camera.exposed[:6]
    assert READOUT_SECONDS - 1e-6 <= late.min() < READOUT_SECONDS + 0.02


def test_a_camera_that_comes_back_reset_keeps_its_format_and_says_the_rest(capture, frames, events):
    camera = Basler(frames, Gain=6.0, ExposureTime=2000.0)

    def power_cut(lines):
        if lines == 1:
            camera.stop()
            camera.values |= {"PixelFormat": "Mono8", "Gain": 0.0}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("edgehsi.runtime.sources.genicam._PATIENCE_SECONDS", 0.2)
        taken = capture(camera, lines=60, meanwhile=power_cut)
    assert camera.values["PixelFormat"] == "Mono12" and taken.source.metadata.capture.gain == 0
    (changed,) = [event for event in events if event.kind == AlarmKind.CAMERA_CHANGED]
    assert "gain 0.0, not 6.0" in changed.long


def test_half_the_rate_is_noticed_in_flight_and_by_doctor_though_the_camera_denies_it(
    capture, profile, frames, events, cli, bundle, monkeypatch
):
    (camera := Fx10(frames)).pace = 0.5
    capture(camera, lines=150, exposure_ms=2)
    assert kinds(events) == [AlarmKind.WRONG_RATE] and "'rate' is 200" in events[0].long
    monkeypatch.setattr("edgehsi.runtime.preflight.inputs.LISTEN_SECONDS", 1.5)
    flight = {"bundle": str(bundle), "out": "map.hdr"}
    with installed(camera):
        config = profile(flight=flight, features=[{"wait_ms": 500}])
        report = cli.json("doctor", "--config", config, status=None)
    (check,) = [check for check in report["checks"] if check["name"] == "lines"]
    assert check["status"] == "warning" and events[-1].long in check["detail"]
    assert kinds(events).count(AlarmKind.WRONG_RATE) == 2
    assert float(events[-1].short.split()[2]) == pytest.approx(100, rel=0.1)
