import ast
import string

import edgehsi.runtime.preflight.flight  # noqa: F401  which imports every list of events
from edgehsi.events import SHORT_LENGTH, EventKind, FileEvent, Severity, listening
from tests.conftest import ROOT

LISTS = EventKind.__subclasses__()


def test_every_short_form_fits_the_pilot_s_screen_whatever_its_cause():
    for kind in (kind for kinds in LISTS for kind in kinds):
        template = kind.value[1]
        fields = {
            name: 1 if spec.endswith("%") else 100
            for _, name, spec, _ in string.Formatter().parse(template)
            if name
        }
        longest = template.format(**fields | {"cause": "x" * LONGEST_CAUSE})
        assert len(longest) <= SHORT_LENGTH and longest.isascii(), kind


def _short_causes():
    for path in (ROOT / "edgehsi").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Cause":
                yield getattr(node.args[0], "value", "")


LONGEST_CAUSE = max(len(text) for text in _short_causes() if isinstance(text, str))


def test_no_two_kinds_are_taken_for_one():
    """An enum makes members of equal value the same member."""
    assert all(len(kinds.__members__) == len(kinds) for kinds in LISTS)


def test_a_listener_and_the_log_each_get_their_form(caplog):
    heard = []
    with listening(heard.append):
        FileEvent.ODD_FILE.report("a.hdr: has 100% of %s")
    FileEvent.ODD_FILE.report("too late")
    assert [(e.severity, e.long) for e in heard] == [(Severity.WARNING, "a.hdr: has 100% of %s")]
    assert caplog.messages[0] == "a.hdr: has 100% of %s"
