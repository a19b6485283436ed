"""A network namespace with only loopback, and the simulated camera inside it."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

# It brings loopback up, as `ip link set lo up` would, and lives as long as its standard input.
_HOLDER = """
import fcntl, socket, struct, sys
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))
print("ready", flush=True)
sys.stdin.read()
"""


@contextmanager
def _ready(command):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(list(map(str, command)), text=True, **pipes) as process:
        try:
            if process.stdout.readline() != "ready\n":
                raise OSError(f"{command[0]} did not start")
            yield process
        finally:
            process.kill()


@contextmanager
def loopback_only():
    """The words that start a command inside it. Raises OSError where there can be none."""
    with _ready(["unshare", "--map-root-user", "--net", sys.executable, "-c", _HOLDER]) as holder:
        yield ["nsenter", f"--target={holder.pid}", "--user", "--net", "--preserve-credentials"]


def simulated_camera(inside, frames, *flags):
    """Its process, in a `with` block. It prints its exposure and gain with its first frame."""
    return _ready(
        [*inside, sys.executable, Path(__file__).with_name("fake_camera.py"), frames, *flags]
    )
