"""Which moments are captured, and the camera protocol, against each autopilot's ways."""

from types import SimpleNamespace

import numpy as np
import pytest
from pymavlink.dialects.v20 import common

from edgehsi.runtime.telemetry.capture import CaptureEvent
from tests.support.autopilot import Autopilot, Bench

LEGS = ((6, 12), (20, 26), (34, 40))


def legs_of(autopilot, script, seconds, capture="command"):
    """Each leg's first and last moment, settled as a flight does. `script` is (time, action)."""
    bench = Bench(autopilot, capture=capture, mavlink_pose_rate=50)
    script, waiting, legs = sorted(script, key=lambda step: step[0]), [], {}

    def each_step(now):
        while script and script[0][0] <= now:
            script.pop(0)[1]()
        waiting.append(now)
        while waiting and (leg := bench.payload.schedule.leg_at(waiting[0], now)) is not None:
            legs.setdefault(leg, []).append(waiting.pop(0))
        assert len(waiting) * 0.02 < 3.1

    bench.run_until(seconds, each_step)
    return np.array([(times[0], times[-1]) for leg, times in legs.items() if leg])


def sets(autopilot, **values):
    return lambda: vars(autopilot).update(values)


def video(autopilot, *spans):
    ends = ((t, on) for span in spans for t, on in zip(span, (True, False), strict=True))
    return [(t, lambda on=on: autopilot.video(on)) for t, on in ends]


def covers(found, wanted, before=0.6, after=0.6):
    if np.shape(found) != np.shape(wanted):
        return False
    extra = (found - wanted) * (-1, 1)
    return (extra >= 0).all() and (extra <= (before, after)).all()


@pytest.mark.parametrize("kind", ["copter", "plane", "px4"])
def test_video_commands_make_the_legs(kind):
    autopilot = Autopilot(kind)
    script = [(4, sets(autopilot, armed=True)), *video(autopilot, *LEGS)]
    assert covers(legs_of(autopilot, script, 44), LEGS)


@pytest.mark.parametrize(
    ("aircraft", "tail"),
    [({}, 2.6), ({"camera_type": 5}, 2.6), ({"camera_type": 1}, 2.6), ({"kind": "px4"}, 0.6)],
)
def test_a_surveys_triggers_make_the_legs(aircraft, tail):
    autopilot, script = Autopilot(**aircraft), []
    for start, stop in LEGS:
        script += [(t, autopilot.picture) for t in np.arange(start + 0.7, stop, 0.7)]
        script.append((start, lambda: autopilot.trigger_distance(3.5)))
        script.append((stop, lambda: autopilot.trigger_distance(0)))
    assert covers(legs_of(autopilot, script, 46), LEGS, after=tail)


def test_slow_triggers_with_one_lost_and_an_echo_are_one_leg():
    autopilot = Autopilot()
    script = [(t + late, autopilot.picture) for t in (5, 25, 65) for late in (0, 0.3)]
    assert covers(legs_of(autopilot, script, 70), [(5, 70)])


def test_a_stop_and_a_start_together_lose_nothing():
    autopilot = Autopilot()
    first, second = legs_of(autopilot, video(autopilot, (4, 6), (6.01, 8)), 10)
    assert first[0] < 4 and second[0] - first[1] == pytest.approx(0.02) and second[1] > 8


def test_armed_and_a_forgotten_stop_both_end_on_disarming():
    for capture, start in (("armed", 4.1), ("command", 6)):
        autopilot = Autopilot()
        script = [(4.1, sets(autopilot, armed=True)), (9, sets(autopilot, armed=False))]
        found = legs_of(autopilot, script + video(autopilot, (6, 99)), 14, capture)
        assert covers(found, [(start, 9)], after=1.6)


@pytest.mark.parametrize("capture", ["armed", "command"])
def test_an_autopilot_that_is_never_heard_costs_nothing(capture, events):
    (autopilot := Autopilot()).connected = False
    assert legs_of(autopilot, [], 5, capture).tolist() == [[0.02, 5]]
    assert events[0].kind == CaptureEvent.NOT_HEARD


def test_a_start_that_was_lost_with_the_link_is_captured_until_its_stop():
    autopilot = Autopilot()
    outage = [(5.9, sets(autopilot, connected=False)), (9, sets(autopilot, connected=True))]
    script = [(4, sets(autopilot, armed=True)), *outage, *video(autopilot, *LEGS[:2])]
    assert covers(legs_of(autopilot, script, 28), LEGS[:2], before=1.2)
    assert "HSI: Link was lost, so capturing until a stop" in autopilot.texts()


def test_a_start_that_a_stalled_link_holds_back_loses_nothing():
    autopilot = Autopilot()
    step, held = autopilot.step, []

    def stalling(now):
        held.extend(step(now))
        return [] if 5.9 < now < 7.3 else [held.pop(0) for _ in held[:]]

    autopilot.step = stalling
    assert covers(legs_of(autopilot, video(autopilot, LEGS[0]), 14), LEGS[:1])


def test_a_survey_goes_on_in_legs_after_an_outage():
    autopilot = Autopilot()
    script = [(t, autopilot.picture) for span in LEGS for t in np.linspace(*span, 9)]
    script += [(4, sets(autopilot, armed=True)), (7, sets(autopilot, connected=False))]
    script.append((11.5, sets(autopilot, connected=True)))
    found = legs_of(autopilot, [*script, (12.5, autopilot.picture)], 46)
    assert covers(found[-1:], LEGS[-1:], after=2.6) and found[0, 0] < 6 < 12.5 < found[0, 1]


def test_a_payload_that_starts_in_flight_captures_until_a_stop(events):
    (autopilot := Autopilot("px4")).armed = True
    assert covers(legs_of(autopilot, video(autopilot, (3, 3), (6, 8))[1:], 10), [(0.02, 3), (6, 8)])
    assert events[0].kind == CaptureEvent.ALREADY_ARMED


def test_the_pilot_is_told_of_a_mission_that_starts_nothing():
    autopilot = Autopilot(camera_type=0)
    assert not len(legs_of(autopilot, [(2, sets(autopilot, armed=True))], 97))
    assert autopilot.texts()[-1] == "HSI: Not capturing. Start video to begin"


def test_a_ground_station_finds_the_camera_and_works_its_button(tmp_path):
    bench = Bench(Autopilot(), capture="command", mavlink_camera=101, out=tmp_path / "map.hdr")
    bench.run_until(2)
    heard = bench.autopilot.heard
    assert {(m.get_srcComponent(), m.type) for m in heard if m.get_type() == "HEARTBEAT"} == {
        (191, 18),
        (101, 30),
    }
    link = SimpleNamespace(write=lambda data: bench.payload.hear(data, bench.now))
    station = common.MAVLink(link, 255, 190)

    def ask(command, param1=0, target=(1, 101)):
        heard.clear()
        station.command_long_send(*target, command, 0, param1, *[0] * 6)
        return heard.copy()

    for older, message_id in ((521, 259), (522, 260), (525, 261), (527, 262)):
        for ack, answer in (ask(older), ask(512, message_id)):
            assert (ack.result, ack.target_system, answer.get_msgId()) == (0, 255, message_id)
    assert ask(525)[1].available_capacity > 0
    assert ask(2500, target=(1, 100)) == ask(2500, target=(2, 101)) == ask(400, target=(1, 0)) == []
    assert ask(531)[0].result == ask(512, 269)[0].result == common.MAV_RESULT_UNSUPPORTED
    for command, capturing in ((530, 0), (2500, 1), (2001, 1), (2501, 0), (2000, 1), (2001, 0)):
        assert (ask(command)[0].result, ask(527)[1].video_status) == (0, capturing)
