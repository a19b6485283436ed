"""One short live flight, made by whichever edgehsi is imported: a camera's server and an autopilot.

The server skips some lines and later resets its counter, so the recording has both kinds of gap.
"""

import socket
import threading
import time

import numpy as np
from pymavlink.dialects.v20 import common

LINE_SECONDS = 0.02
LOST = range(20, 23)
RESET_AT = 40


def fly(call, scene, bundle, out):
    """Run `stream` with a recording and poses. Gives what it printed as JSON."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_server(("127.0.0.1", 0)) as autopilot,
    ):
        threading.Thread(target=_send_lines, args=(server, scene), daemon=True).start()
        threading.Thread(target=_send_poses, args=(autopilot,), daemon=True).start()
        return call(
            *("stream", bundle, f"tcp://127.0.0.1:{server.getsockname()[1]}", "--json"),
            *("--header", scene / "cube.hdr", "--counter-bytes", 4, "--give-up-seconds", 0.5),
            *("--out", out / "live.hdr", "--record", out / "raw.hdr"),
            *("--mavlink", f"tcp:127.0.0.1:{autopilot.getsockname()[1]}"),
        )


def _send_lines(server, scene):
    lines = np.fromfile(scene / "cube.img", np.uint8).reshape(48, -1)
    with server.accept()[0] as connection:
        server.close()
        time.sleep(0.3)  # for the first poses
        for number, line in enumerate(lines):
            counter = 10**6 + number if number < RESET_AT else number - RESET_AT
            if number not in LOST:
                connection.sendall(counter.to_bytes(4, "little") + line.tobytes())
            time.sleep(LINE_SECONDS)


def _send_poses(server):
    """Northwards at 11 m/s, 50 m above the place of take-off."""
    mav, began = common.MAVLink(None, 1, 1), time.monotonic()
    with server.accept()[0] as connection:
        while True:
            ms = 1000 + int(1000 * (time.monotonic() - began))
            place = 520_000_000 + ms, 130_000_000, 150_000, 50_000
            position = mav.global_position_int_encode(ms, *place, 1100, 0, 0, 0)
            attitude = mav.attitude_encode(ms, 0, 0, 0, 0, 0, 0)
            try:
                connection.sendall(position.pack(mav) + attitude.pack(mav))
            except OSError:
                return
            time.sleep(LINE_SECONDS)
