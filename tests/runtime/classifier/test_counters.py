"""How far a jump in the camera's counter is believed."""

import pytest

from edgehsi.runtime.classifier.counters import LineCounter


def flown(counter_bytes, first, lines=600):
    """A watch that has seen lines at 300 a second, the last of them at 2 s."""
    watch = LineCounter(256**counter_bytes)
    for n in range(lines):
        assert watch.skipped(first + n, 1, (n + 1) / 300) is None
    return watch


@pytest.mark.parametrize(
    ("counter_bytes", "last", "then", "seconds", "missing"),
    [
        (2, 40_069, 0, 0.003, 0),  # a reset
        (2, 40_069, 0, 20, 0),  # a camera that restarts
        (2, 65_000, 0, 0.003, 0),
        (2, 65_530, 0, 0.02, 5),  # a gap across the wrap
        (2, 40_069, 3, 85, 25_469),
        (4, 700, 701 + 65_536, 0.003, 0),  # a flipped bit
        (4, 700, 210_701, 700, 210_000),
        (4, 700, 1_201, 0.003, 500),  # lost from a buffer
        (8, 700, 650, 1e6, 0),
    ],
)
def test_a_jump_needs_its_time(counter_bytes, last, then, seconds, missing):
    assert flown(counter_bytes, last - 599).skipped(then, 1, 2 + seconds) == missing


def test_lines_that_waited_in_a_buffer_come_just_before_the_gap():
    watch = flown(4, 0)
    assert [watch.skipped(600 + n, 1, 62 + n / 1e4) for n in range(50)] == [None] * 50
    assert watch.skipped(18_600, 1, 62.01) == 17_950


def test_one_wild_counter_breaks_the_map_once():
    watch = flown(4, 0)
    assert [watch.skipped(c, 1, 2.01) for c in (600 + 2**20, 601, 602)] == [0, None, None]


def test_a_constant_counter_warns_once_and_breaks_nothing(events):
    watch = LineCounter(2**16)
    assert {watch.skipped(7, 1, n) for n in range(100)} == {None}
    assert [alarm.name for alarm in events] == ["counter_stuck"]
