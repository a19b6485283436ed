"""Running edgehsi as a process of its own."""

import csv
import subprocess
import sys
import time
from contextlib import contextmanager


@contextmanager
def running(*arguments, inside=(), **options):
    """The process, which is killed if the test leaves it running. `inside` starts it."""
    command = [*inside, sys.executable, "-m", "edgehsi", *map(str, arguments)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def read_log(map_header):
    with map_header.with_suffix(".csv").open() as file:
        return list(csv.DictReader(file))
