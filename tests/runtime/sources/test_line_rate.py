"""The measured line rate, against the profile's."""

import math
import os
import socket
import threading
from contextlib import ExitStack, suppress

import numpy as np
import pytest

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.sources.line_rate import LineRate
from tests.support.scenes import stored
from tests.support.servers import beside


def watch(times, rate=100):
    line_rate = LineRate("camera", rate, 2.0)
    for when in times:
        line_rate.count(1, when)
    return line_rate


def steady(rate, seconds, start=0):
    return start + np.arange(rate * seconds) / rate


def in_bursts(times, seconds):
    return np.ceil(times / seconds) * seconds


@pytest.mark.parametrize("real", [5, 50, 90, 110, 200])
def test_another_rate_is_warned_of_once_and_within_three_seconds(real, events):
    watch(steady(real, 3))
    watch(steady(real, 60))
    assert [event.short for event in events] == [f"Camera at {real} lines/s, not 100"] * 2


def test_with_no_rate_a_trickle_is_held_to_the_earlier_lines(events):
    watch(np.r_[steady(30, 20), steady(12, 20, 20)], None)
    assert not events
    watch(np.r_[steady(30, 20), steady(0.8, 25, 20), steady(30, 20, 45)], None)
    assert events[0].short == "Camera at 1 lines/s, not 30"
    assert len(events) == 2 and "again" in events[1].long


@pytest.mark.parametrize("seed", range(20))
def test_the_right_rate_passes_however_its_lines_are_held_up(seed, events):
    rng = np.random.default_rng(seed)
    times = in_bursts(steady(100 * rng.uniform(0.98, 1.02), 60), rng.choice([1e-3, 0.1, 0.5, 1.5]))
    for start in (0, *rng.uniform(0, 60, 3)):  # stalls, after which a buffer empties at once
        end = start + rng.uniform(0, 5)
        times[(times >= start) & (times < end)] = end
    watch(times + rng.uniform(0, 0.005, len(times)).cumsum() / len(times))
    assert not events


@pytest.mark.parametrize("burst", [0.1, 1.0])
def test_half_the_rate_is_noticed_in_bursts_too(burst, events):
    watch(in_bursts(steady(50, 12), burst))
    assert [event.kind for event in events] == [AlarmKind.WRONG_RATE]


@pytest.mark.parametrize("at", [5, 604])
def test_a_change_in_flight_is_noticed_and_so_is_its_end(at, events):
    watch([*steady(100, at), *steady(50, 5, at), *steady(100, 25, at + 5)])
    shorts = ["Camera at 50 lines/s, not 100", "Camera is back at 100 lines/s"]
    assert [event.short for event in events] == shorts


def test_lost_lines_outages_and_untimed_lines_are_not_a_low_rate(events):
    line_rate = watch([math.nan] * 500)
    for when in [*steady(50, 5), *steady(50, 5, 30)]:
        line_rate.count_lost(1)
        line_rate.count(1, when)
    assert line_rate.measured == pytest.approx(100) and not events


def test_with_no_rate_it_only_measures(events):
    assert watch(steady(70, 2), None).measured == pytest.approx(70) and not events


@pytest.mark.parametrize("kind", ["tcp", "fifo", "follow"])
def test_every_live_source_is_watched(kind, scene, tmp_path, events, monkeypatch):
    monkeypatch.setattr("edgehsi.runtime.sources.line_rate._SHORTEST_SECONDS", 0.2)
    stop, name = threading.Event(), str(tmp_path / "lines.raw")
    with socket.create_server(("127.0.0.1", 0)) as listener:
        if kind == "tcp":
            name = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        elif kind == "fifo":
            os.mkfifo(name)

        def send():
            with ExitStack() as stack, suppress(OSError):
                if kind == "tcp":
                    write = stack.enter_context(listener.accept()[0]).sendall
                else:
                    write = stack.enter_context(open(name, "wb", buffering=0)).write  # noqa: PTH123
                for _ in range(500):
                    write(stored(scene.array[:1]))
                    if stop.wait(0.01) or AlarmKind.WRONG_RATE in [event.kind for event in events]:
                        break
            stop.set()

        profile = FlightProfile(header=scene.cube, rate=400, follow=kind == "follow")
        with beside(send):
            list(open_source(name, profile).read(8, stop))
    assert any(
        event.kind == AlarmKind.WRONG_RATE and "'rate' is 400" in event.long for event in events
    )
