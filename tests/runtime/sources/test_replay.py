"""A replay's pace, on a clock that the test drives: an hour's flight takes no time."""

import threading

import numpy as np
import pytest

from edgehsi.runtime.classifier.rows import Gap
from edgehsi.runtime.profile import SourceSettings
from edgehsi.runtime.sources.recording import RecordingSource, ReplayClock


class DrivenClock(ReplayClock):
    def __init__(self):
        self.seconds = 1024.0

    def now(self):
        return self.seconds

    def sleep_until(self, moment, stop):
        self.seconds = max(self.seconds, moment)
        return not stop.is_set()


def replay(cube, seconds_a_line, **settings):
    """Each item, and when it was given, to a reader that takes so long over each line."""
    clock = DrivenClock()
    source = RecordingSource(str(cube), SourceSettings(**settings), clock)
    given = []
    for item in source.read(4, threading.Event()):
        given.append((item, clock.seconds - 1024))
        clock.seconds += 0 if isinstance(item, Gap) else seconds_a_line * len(item.raw)
    return given


def test_each_line_comes_at_its_moment(scene):
    given = replay(scene.cube, 0, rate=1 / 64, gather_ms=0)
    assert [when for _, when in given] == [64 * line for line in range(48)]
    np.testing.assert_array_equal(np.concatenate([item.arrived for item, _ in given]) % 64, 0)


def test_lines_wait_for_each_other_no_longer_than_they_may(scene):
    given = replay(scene.cube, 0, rate=128, gather_ms=20)
    waits = [when - (item.arrived[0] - 1024) for item, when in given]
    assert max(waits) == 2 / 128 and len(given) == 16


@pytest.mark.parametrize(("seconds_a_line", "drops"), [(1, False), (2, True), (30, True)])
def test_a_slow_reader_loses_whole_runs_and_every_line_is_counted(scene, seconds_a_line, drops):
    given = replay(scene.cube, seconds_a_line, rate=1, queue_lines=8)
    line = 0
    for item, _ in given:
        if isinstance(item, Gap):
            assert item.lines >= 8
            line += item.lines
        else:
            np.testing.assert_array_equal(item.arrived - 1024, line + np.arange(len(item.raw)))
            line += len(item.raw)
    assert line == 48
    assert any(isinstance(item, Gap) for item, _ in given) == drops
