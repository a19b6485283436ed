"""The live path's table in docs/performance.md: CPU at a camera's rate over TCP."""

import argparse
import socket
import statistics
import tempfile
import threading
import time
from pathlib import Path

from camera import SIXTEEN_BITS, Camera, start
from programs import Program, cpu_seconds
from study import print_table

import edgehsi

RATE = 350
GATHER_MS = (20, 100)
_SETTLING_SECONDS = 3
_WATCHED_SECONDS = 5


def load(program: Program, *flags: object) -> float:
    """The share of one core that a flight takes, with dark and white."""
    camera = program.camera
    flight = camera.flight(len(camera.scene))
    given = camera.references()
    lines = edgehsi.open_cube(flight).read().transpose(0, 2, 1)
    listener = socket.create_server(("127.0.0.1", 0))
    connected = threading.Event()

    def serve() -> None:
        with listener, listener.accept()[0] as connection:
            began = time.monotonic()
            connected.set()
            for n in range(int((_SETTLING_SECONDS + _WATCHED_SECONDS + 0.2) * RATE)):
                time.sleep(max(0, began + n / RATE - time.monotonic()))
                connection.sendall(lines[n % len(lines)].data)

    threading.Thread(target=serve, daemon=True).start()
    source = f"tcp://127.0.0.1:{listener.getsockname()[1]}", "--header", flight
    flags += ("--dark", given.dark, "--white", given.white, "--give-up-seconds", 0.3)
    out = ("--out", camera.scratch / "live.hdr", "--force")
    with start("stream", program.bundle, *source, *out, *flags, first=program.first) as process:
        assert connected.wait(60)
        time.sleep(_SETTLING_SECONDS)
        before = cpu_seconds(process.pid)
        time.sleep(_WATCHED_SECONDS)
        used = cpu_seconds(process.pid) - before
        assert b'"lines_dropped": 0,' in process.communicate()[0]
    return used / _WATCHED_SECONDS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        program = Program(camera, camera.bundle("linenet"))
        edgehsi.calibrate(program.bundle, camera.training_cube(), precision=SIXTEEN_BITS)
        settings: dict[str, tuple[object, ...]]
        settings = {f"`gather_ms: {ms}`": ("--gather-ms", ms) for ms in GATHER_MS}
        settings[f"`gather_ms: 200`, `block: 48`, in {SIXTEEN_BITS}"] = (
            *("--gather-ms", 200, "--block", 48, "--precision", SIXTEEN_BITS),
        )
        rounds = [[load(program, *each) for each in settings.values()] for _ in range(given.rounds)]
        shares = [f"{statistics.median(column):.3f}" for column in zip(*rounds, strict=True)]
        print_table(("Flight", "Share of one core"), zip(settings, shares, strict=True))


if __name__ == "__main__":
    main()
