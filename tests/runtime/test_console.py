"""Whatever becomes of the terminal, the flight goes on."""

import contextlib
import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pytest

from edgehsi.cli.flight_console import _line
from edgehsi.runtime.status import Status
from tests.support.programs import wait_until
from tests.support.scenes import read_map


@contextlib.contextmanager
def hostile(kind):
    """Options for a process whose standard error is of that kind."""
    if kind == "closed":
        yield {"preexec_fn": lambda: os.close(2)}
        return
    reader, writer = pty.openpty() if "terminal" in kind else os.pipe()
    if kind == "stopped terminal":
        termios.tcflow(writer, termios.TCOOFF)
    if kind == "full pipe":
        os.set_blocking(writer, False)
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(writer, b"x" * 4096)
        os.set_blocking(writer, True)
    if kind == "full disk":
        os.dup2(full := os.open("/dev/full", os.O_WRONLY), writer)
        os.close(full)
    if gone := kind in ("broken pipe", "lost terminal"):
        os.close(reader)
    try:
        yield {"stderr": writer} | ({"stdout": writer} if gone else {})
    finally:
        for descriptor in (writer,) if gone else (reader, writer):
            os.close(descriptor)


@pytest.mark.parametrize(
    "kind", ["stopped terminal", "lost terminal", "full pipe", "broken pipe", "full disk", "closed"]
)
def test_printing_never_blocks_or_raises(bundle, long_flight, tmp_path, kind):
    (source, expected), out = long_flight, tmp_path / "map.hdr"
    (tmp_path / "flight.yaml").write_text("{rate: 8000, queue_lines: 100000}")
    command = ["stream", bundle, source, "--out", out, "--config", tmp_path / "flight.yaml"]
    with (
        hostile(kind) as options,
        subprocess.Popen(
            [sys.executable, "-m", "edgehsi", *command], **{"stdout": subprocess.DEVNULL} | options
        ) as process,
    ):
        try:
            wait_until(lambda: process.poll() is not None)
        finally:
            process.kill()
    assert process.returncode == 0
    np.testing.assert_array_equal(read_map(out), expected)


def test_the_status_line():
    status = Status(
        2500, 0, 350, lines_expected=10_000, bad_share=0.02, unknown_share=0.5, disk_minutes=42
    )
    for part in ("2,500 of 10,000 lines (25%)", "bad 2%", "unknown 50%", "disk 42 min"):
        assert part in _line(status)
