"""The table in docs/flight.md: a soak, an overload, a slow disk, kills and legs, at 640 by 270."""

import argparse
import csv
import json
import random
import socket
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import rasterio
from camera import SAMPLES, Camera, repeated, start
from study import print_table

from edgehsi import open_cube
from edgehsi.bench.resources import resident_mb

sys.path.append(str(Path(__file__).parent.parent))

from tests.support.autopilot import Autopilot, on_loopback

_SOAK_RATE = 350
_LEG_SECONDS = 0.4
_LEG_RATE = 50  # what a leg costs does not depend on its lines, and the recordings stay small
_SLOW_DISK = """
import os, time
def slowed(sync):
    return lambda file: (time.sleep(0.5), sync(file))
os.fsync, os.fdatasync = slowed(os.fsync), slowed(os.fdatasync)
"""


def watch(camera: Camera, source: object, *flags: object, first: str = "") -> str:
    """Run a flight to its end, and say what became of its lines, its latency and its memory."""
    out = camera.scratch / "map.hdr"
    memory = []
    with start(
        "stream", camera.bundle("linenet"), source, "--out", out, "--force", *flags, first=first
    ) as process:
        while process.poll() is None:
            memory.append((resident_mb("VmRSS", process.pid), resident_mb("VmHWM", process.pid)))
            time.sleep(0.1)
        result = json.loads(process.communicate()[0])
    now, peak = np.array([pair for pair in memory if all(pair)]).T
    with out.with_suffix(".csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == open_cube(out).lines == result["lines_in"]
    latency = [float(row["latency_ms"]) for row in rows if row["latency_ms"]]
    early, late = (np.median(part) for part in np.array_split(now, 10)[1::7])
    return (
        f"{result['lines_in']:,} lines in, {result['lines_classified']:,} classified, "
        f"{result['lines_dropped']:,} dropped. Latency {np.median(latency):.0f} ms median, "
        f"{np.percentile(latency, 99):.0f} ms p99. "
        f"Memory {early:.0f} MB early, {late:.0f} MB late, {peak.max():.0f} MB peak"
    )


def soak(camera: Camera, seconds: float) -> str:
    flight = camera.flight(len(camera.scene))
    lines = open_cube(flight).read().transpose(0, 2, 1)
    listener = socket.create_server(("127.0.0.1", 0))

    def serve() -> None:
        with listener, listener.accept()[0] as connection:
            began = time.monotonic()
            for n in range(int(seconds * _SOAK_RATE)):
                time.sleep(max(0, began + n / _SOAK_RATE - time.monotonic()))
                connection.sendall(lines[n % len(lines)].data)

    threading.Thread(target=serve, daemon=True).start()
    address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    return watch(camera, address, "--header", flight, "--give-up-seconds", 1)


def kills(camera: Camera, flight: Path, whole: np.ndarray, count: int) -> str:
    rng = random.Random(0)
    good = 0
    behind = 0.0
    for n in range(count):
        out = camera.scratch / f"killed-{n}.hdr"
        with start(
            "stream", camera.bundle("linenet"), flight, "--out", out, "--rate", _SOAK_RATE
        ) as process:
            while not out.exists() and process.poll() is None:
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 1.5))
            process.kill()
            killed = time.time()
        with rasterio.open(out.with_suffix(".img")) as dataset:
            rows = dataset.read(1)
        good += np.array_equal(rows, whole[: len(rows)])
        if len(logged := out.with_suffix(".csv").read_text().splitlines()) > len(rows):
            behind = max(behind, killed - float(logged[len(rows)].split(",")[2]))
    return (
        f"{good} open in GDAL and equal the start of the whole map; at most {behind:.2f} s behind"
    )


def legs(camera: Camera, count: int, first: str = "") -> str:
    """A mission starts so many recorded legs, one straight after another."""
    autopilot, folder = Autopilot("px4"), Path(tempfile.mkdtemp(dir=camera.scratch))
    started = 0
    due = 3.0
    use = []

    def next_leg(now: float) -> None:
        nonlocal started, due
        if not autopilot.camera_heard:
            due = now + 3
        elif now > due and started <= count:
            autopilot.video(False)
            if started < count:
                autopilot.video(True)
            started = started + 1
            due = now + _LEG_SECONDS

    source = repeated(camera.flight(_LEG_RATE * 4), count // 5 + 5)
    flags = ("--rate", _LEG_RATE, "--capture", "command", "--record", folder / "raw.hdr")
    flight = (camera.bundle("linenet"), source, "--out", folder / "map.hdr", *flags)
    with (
        on_loopback(autopilot, next_leg) as address,
        start("stream", *flight, "--mavlink", address, first=first) as process,
    ):
        while started <= count and process.poll() is None:
            if started:
                descriptors = len(list(Path(f"/proc/{process.pid}/fd").iterdir()))
                use.append((descriptors, resident_mb("VmRSS", process.pid)))
            time.sleep(0.05)
        process.terminate()
        result = json.loads(process.communicate()[0])
    early, late = (np.median(part, axis=0) for part in np.array_split(np.array(use), 10)[1::8])
    return (
        f"{len(result['legs'])} maps and recordings. Open files {early[0]:.0f} early, "
        f"{late[0]:.0f} late. Memory {early[1]:.0f} MB early, {late[1]:.0f} MB late"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--legs", type=int, default=200)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        flight = camera.flight(20_000, SAMPLES)
        out = camera.scratch / "whole.hdr"
        whole = start("stream", camera.bundle("linenet"), flight, "--out", out).communicate()[0]
        rate = round(2 * json.loads(whole)["lines_per_second"])
        trials = {
            f"Twice the sustainable rate, {rate:,} lines/s": lambda: watch(
                camera, repeated(flight, 10), "--rate", rate
            ),
            f"A disk that takes 500 ms a sync, at {_SOAK_RATE} lines/s": lambda: watch(
                camera, camera.flight(7000), "--rate", _SOAK_RATE, first=_SLOW_DISK
            ),
            f"{given.kills} kills at random moments": lambda: kills(
                camera, flight, open_cube(out).read()[..., 0], given.kills
            ),
            f"{given.legs} legs under one process": lambda: legs(camera, given.legs),
            f"{given.minutes:g} min at {_SOAK_RATE} lines/s over loopback TCP": lambda: soak(
                camera, 60 * given.minutes
            ),
        }
        print_table(("Trial", "Result"), ((name, trial()) for name, trial in trials.items()))


if __name__ == "__main__":
    main()
