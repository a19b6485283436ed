"""Which moments are captured, and the camera protocol, against each autopilot's ways."""

from types import SimpleNamespace

import numpy as np
import pytest
from pymavlink.dialects.v20 import common

from edgehsi.alarms.kinds import AlarmKind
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
def test_a_surveys_triggers_alone_make_the_legs(aircraft, tail):
    autopilot = Autopilot(**aircraft)
    script = [(3, sets(autopilot, armed=True, has_parameter=False))]
    for start, stop in LEGS:
        script += [(t, autopilot.picture) for t in np.arange(start + 0.7, stop, 0.7)]
        script.append((start, lambda: autopilot.trigger_distance(3.5)))
        script.append((stop, lambda: autopilot.trigger_distance(0)))
    assert covers(legs_of(autopilot, script, 46), LEGS, after=tail)


def survey(autopilot, legs, pictures, at_entry=True):
    script = [(3, sets(autopilot, armed=True)), *((t, autopilot.picture) for t in pictures)]
    for start, stop in legs:
        script.append((start, lambda: autopilot.trigger_distance(25, at_entry)))
        script.append((stop, lambda: autopilot.trigger_distance(0, at_entry)))
    return script


@pytest.mark.parametrize(
    ("legs", "pictures", "at_entry"),
    [
        ([(6, 80), (90, 110)], [11, 16, 21, 66, 71, 76, 95, 100, 105], True),  # a pause
        ([(6, 24), (34, 52)], [6.8, 11.8, 16.8, 21.8, 34.8, 39.8, 44.8, 49.8], True),  # QGC's entry
        ([(6, 24), (28, 46)], [10, 15, 20, 33, 38, 43], False),  # Mission Planner's short turn
    ],
)
def test_the_trigger_distance_gives_each_leg_whole_and_alone(legs, pictures, at_entry):
    autopilot = Autopilot()
    found = legs_of(autopilot, survey(autopilot, legs, pictures, at_entry), legs[-1][1] + 4)
    assert covers(found, legs, after=0.9)


def test_without_that_parameter_a_short_first_interval_splits_no_leg():
    (autopilot := Autopilot()).has_parameter = False
    found = legs_of(autopilot, survey(autopilot, [(6, 24)], [6.8, 11.8, 16.8, 21.8]), 40)
    assert covers(found, [(6, 24)], after=13.1)


def test_a_distance_that_a_return_left_set_starts_no_leg_in_the_next_sortie():
    autopilot = Autopilot()
    script = [*survey(autopilot, [(6, 99)], [11]), (14, sets(autopilot, armed=False))]
    found = legs_of(autopilot, [*script, (18, sets(autopilot, armed=True))], 30)
    assert covers(found, [(6, 14)], after=1.6)


def test_a_picture_on_the_ground_makes_no_leg():
    autopilot = Autopilot()
    assert not len(legs_of(autopilot, [(4, autopilot.picture)], 8))
    acks = [m for m in autopilot.heard if m.get_type() == "COMMAND_ACK" and m.command == 2000]
    assert [ack.result for ack in acks] == [common.MAV_RESULT_TEMPORARILY_REJECTED]


def test_slow_triggers_with_one_lost_and_an_echo_are_one_leg():
    autopilot = Autopilot()
    script = [(t + late, autopilot.picture) for t in (5, 25, 65) for late in (0, 0.3)]
    script.append((2, sets(autopilot, armed=True)))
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
    assert events[0].kind == AlarmKind.NOT_HEARD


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
    assert events[0].kind == AlarmKind.ALREADY_ARMED


def test_the_pilot_is_told_of_a_mission_that_starts_nothing():
    autopilot = Autopilot(camera_type=0)
    assert not len(legs_of(autopilot, [(2, sets(autopilot, armed=True))], 97))
    assert autopilot.texts()[-1] == "HSI: Not capturing. Start video to begin"


def test_a_ground_station_finds_the_camera_and_works_its_button():
    bench = Bench(Autopilot(), capture="command", mavlink_camera=101)
    bench.run_until(2)
    heard = bench.autopilot.heard
    assert {(m.get_srcComponent(), m.type) for m in heard if m.get_type() == "HEARTBEAT"} == {
        (191, 18),
        (101, 30),
    }
    link = SimpleNamespace(write=lambda data: bench.payload.receive(data, bench.now))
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
    assert ask(521)[1].flags & common.CAMERA_CAP_FLAGS_CAN_CAPTURE_VIDEO_IN_IMAGE_MODE
    # A ground station offers the stop of whichever of the two it is told is running.
    presses = {530: (0, 0), 2500: (0, 1), 2000: (3, 1), 2501: (3, 0), 2001: (0, 0)}
    for command, running in presses.items():
        assert ask(command)[0].result == 0
        status = ask(527)[1]
        assert (status.image_status, status.video_status) == running


@pytest.mark.parametrize("kind", ["copter", "px4"])
def test_a_ground_station_is_told_of_a_mission_s_leg_and_can_stop_it(kind):
    bench = Bench(autopilot := Autopilot(kind), capture="command")

    def statuses(until):
        autopilot.heard.clear()
        bench.run_until(until)
        return [m.video_status for m in autopilot.heard if m.get_msgId() == 262]

    assert statuses(2) == []
    autopilot.armed = True
    bench.run_until(4)
    autopilot.trigger_distance(25)
    assert statuses(8) == [1]
    autopilot.command(2501)
    assert statuses(10) == [0]
    autopilot.command(511, 262, 1e6)
    assert statuses(13.5) == [0] * 4
    autopilot.command(511, 262, -1)
    assert statuses(17) == []
