"""The table of alarms, and the board."""

import ast
import re
import string
import threading

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi.alarms.board import A_WHILE, SHORT_LENGTH, Board, Reader, Severity, current_board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.runtime.threads import start_worker
from tests.conftest import ROOT

SOURCES = {path: path.read_text() for path in (ROOT / "edgehsi").rglob("*.py")}


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def board(clock):
    return Board(clock)


def shorts(alarms):
    return [alarm.short for alarm in alarms]


def _short_causes():
    for text in (text for text in SOURCES.values() if "Cause(" in text):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Cause":
                yield getattr(node.args[0], "value", "")


def test_every_short_form_fits_the_pilot_s_screen_whatever_its_cause():
    cause = max((text for text in _short_causes() if isinstance(text, str)), key=len)
    for template in (words for kind in AlarmKind for words in (kind.rule.words, kind.rule.over)):
        fields = {
            name: 1 if spec.endswith("%") else 100
            for _, name, spec, _ in string.Formatter().parse(template)
            if name
        }
        longest = template.format(**fields | {"cause": cause})
        assert len(longest) <= SHORT_LENGTH and longest.isascii(), template


def test_every_row_of_the_table_is_used():
    used = set(re.findall(r"AlarmKind\.(\w+)", "".join(SOURCES.values())))
    assert used == set(AlarmKind.__members__)


def test_what_stays_true_is_told_once_and_grows_older(board, clock, events, caplog):
    for clock.now in range(30):
        board.set(AlarmKind.DISK_NEARLY_FULL, "a.hdr: 100% of %s", time=f"{60 - clock.now} s")
    (standing,) = board.alarms()
    assert (standing.name, standing.age) == ("disk_nearly_full", 29)
    assert standing.short == "Map disk full in 31 s. Land soon"
    assert len(events) == 1 and caplog.messages == ["a.hdr: 100% of %s"]


def test_what_only_happens_lapses_and_is_told_again(board, clock, events):
    board.set(AlarmKind.LINES_DROPPED, "on the ground")
    clock.now = A_WHILE + 1
    assert not board.alarms()
    board.set(AlarmKind.LINES_DROPPED, "in the air")
    assert [alarm.long for alarm in events] == ["on the ground", "in the air"]


def test_a_delay_keeps_a_blip_quiet_and_a_new_cause_must_last_too(board, clock, events):
    def hold(cause, until):
        while clock.now < until:
            board.set(AlarmKind.NO_POSE, "", cause=cause)
            clock.now += 1

    hold("blip", 4)
    assert not board.alarms() and board.alarms(delayed_too=True)
    board.clear(AlarmKind.NO_POSE, "back")
    hold("cable", 12)
    hold("blip", 15)
    hold("fix", 25)
    assert board.alarms()[0].age == 21
    board.clear(AlarmKind.NO_POSE, "back")
    assert shorts(events) == ["No pose: cable", "No pose: fix", "The pose is back"]
    assert not board.alarms()


def test_a_reader_gets_the_gravest_first_and_nothing_stale(board):
    reader = Reader(board)
    with board.in_use():
        AlarmKind.ODD_FILE.report("one file")
        AlarmKind.ODD_FILE.report("another")
    board.set(AlarmKind.RECORDING_STOPPED, "")
    board.clear(AlarmKind.RECORDING_STOPPED)
    for _ in range(2):
        board.clear(AlarmKind.NO_POSE, "back")
        board.set(AlarmKind.NO_POSE, "", at_once=True, cause="why")
    told = ["No pose: why", "An input file is odd. Read the log"]
    assert list(iter(reader.take_short, None)) == told and len(board.alarms()) == 3
    board.tell_again()
    assert list(iter(reader.take_short, None)) == told


def test_a_board_belongs_to_its_flight_s_threads_alone():
    boards, both_in_use = [Board(), Board()], threading.Barrier(2)

    def fly(n):
        with boards[n].in_use():
            both_in_use.wait(10)
            start_worker("part", AlarmKind.ODD_FILE.report, f"of flight {n}").result()

    for flight in [start_worker("flight", fly, n) for n in range(2)]:
        flight.result()
    assert [[a.long for a in b.alarms()] for b in boards] == [["of flight 0"], ["of flight 1"]]
    assert not current_board().alarms()


HELD = (AlarmKind.MAP_STOPPED, AlarmKind.LINK_DOWN, AlarmKind.DISCONNECTED)


@given(st.lists(st.tuples(st.sampled_from(HELD), st.sampled_from("ab"), st.booleans())))
def test_the_board_always_shows_just_what_is_so(steps):
    board, true = Board(silent=True), set()
    for kind, about, is_so in steps:
        if is_so:
            board.set(kind, about, about=about)
            true.add((kind, about))
        else:
            board.clear(kind, "over", about=about)
            true.discard((kind, about))
        shown = board.alarms()
        assert len(shown) == len(true) and {(a.kind, a.long) for a in shown} == true
        severities = [alarm.severity for alarm in shown]
        assert severities == sorted(severities, reverse=True) and Severity.NOTICE not in severities
