"""The table in docs/cameras.md: a simulated GigE camera of 640 by 270, recorded and viewed.

It all runs in a network namespace that has only loopback, and shares this machine's cores.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from camera import SAMPLES, Camera
from study import print_table

sys.path.append(str(Path(__file__).parent.parent))

from tests.support.namespace import loopback_only, simulated_camera

RATES = (200, 350, 500, 1000)

_VIEWER = """
import time, urllib.request
opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
while True:
    time.sleep(0.3)
    try:
        print(len(opener.open("http://127.0.0.1:8000/state").read()), flush=True)
    except OSError:
        pass
"""


def rows(camera: Camera, inside: list[str], seconds: float) -> Iterator[list[str]]:
    frames = camera.scratch / "frames.npy"
    profile = camera.scratch / "flight.yaml"
    np.save(frames, camera.scene[:, np.arange(SAMPLES) % camera.scene.shape[1]].transpose(0, 2, 1))
    profile.write_text(
        f"bundle: {camera.bundle('linenet').absolute()}\nheader: {camera.flight(1).absolute()}\n"
        "source: genicam://127.0.0.1\ncamera: {packet_size: 8000}\ngive_up_seconds: 2\n"
        "out: map.hdr\nrecord: raw.hdr\nview: 8000\n"
    )
    python = [*inside, sys.executable]
    for rate in RATES:
        for old in (*camera.scratch.glob("raw.*"), *camera.scratch.glob("map*")):
            old.unlink()
        flags = ("--config", str(profile), "--rate", str(rate), "--json")
        with (
            simulated_camera(inside, frames, "--count", sent := int(rate * seconds)),
            subprocess.Popen([*python, "-c", _VIEWER], stdout=subprocess.PIPE) as viewer,
        ):
            flight = subprocess.run(
                [*python, "-m", "edgehsi", "stream", *flags], capture_output=True
            )
            viewer.kill()
            views = len(viewer.communicate()[0].split())
        result = json.loads(flight.stdout)
        times = np.loadtxt(camera.scratch / "map.csv", delimiter=",", skiprows=1, usecols=2)
        log = (camera.scratch / "map.csv").read_text()
        lost = log.count(",missing,"), log.count(",dropped,")
        counts = (sent, *lost, result["lines_recorded"], views)
        yield [f"{n:,.0f}" for n in (rate, (len(times) - 1) / np.ptp(times), *counts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--seconds", type=float, default=15)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch, loopback_only() as inside:
        header = ("Asked, lines/s", "Held", "Sent", "Missing", "Dropped", "Recorded", "Views")
        print_table(header, rows(Camera(given.out, Path(scratch)), inside, given.seconds))


if __name__ == "__main__":
    main()
