"""`pytest --quick`, which skips each test as soon as it turns out to be a slow kind.

Those are the tests that train, calibrate or import a model of their own, write a mosaic, start a
program, fly in real time with an autopilot or a server, or search for a failing example.
"""

import pkgutil
import subprocess
import sys

import pytest

_SLOW_STEPS = (
    ("edgehsi.training.trainer", "_train"),
    ("edgehsi.training.distillation", "train_linenet"),
    ("edgehsi.calib.calibration", "make_gate"),
    ("edgehsi.export.compiled:Compiler", "__init__"),
    ("edgehsi.geo.mosaic", "_write_files"),
    ("edgehsi.runtime.sources.tcp:TcpSource", "__init__"),
    ("edgehsi.runtime.telemetry.link:Telemetry", "__init__"),
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip the slow kinds of test")


def pytest_runtest_setup(item):
    if item.config.getoption("quick") and item.get_closest_marker("hypothesis"):
        _skip()


def _skip(*_, **__):
    pytest.skip("too slow for --quick")


@pytest.fixture(scope="session", autouse=True)
def _skip_slow_tests(request):
    if not request.config.getoption("quick"):
        yield
        return
    request.getfixturevalue("bundle")  # the one model that most tests share
    start = subprocess.Popen.__init__

    def start_unless_slow(process, command, *arguments, **options):
        if any(word in str(command) for word in (sys.executable, "edgehsi", "chromium")):
            _skip()
        start(process, command, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        for owner, step in _SLOW_STEPS:
            patch.setattr(pkgutil.resolve_name(owner), step, _skip)
        patch.setattr(subprocess.Popen, "__init__", start_unless_slow)
        yield
