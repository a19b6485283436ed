"""How old the live page is, over a slow link, on a flight with many finds.

    python benchmarks/page.py demo/bundle demo/indian_pines.hdr

It flies the cube over and over, tiled to a camera's width, with a simulated autopilot. Chromium
watches at a phone's size, through a proxy on loopback. The age is the one that the page shows.
"""

import argparse
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from study import print_table

import edgehsi

sys.path.append(str(Path(__file__).parent.parent))

from tests.support.autopilot import Autopilot, on_loopback
from tests.support.browser import Tab, chromium, free_port, slow_link
from tests.support.scenes import write_envi

SAMPLES = 640
RATE = 350
KBITS = (700, 200, 100)
WATCH = "Oats"  # about twelve finds a second
_LINES_A_PUSH = 5
_AGE = "flight && secondsSince(flight.askedAt) + flight.state.age"


@contextmanager
def flying(bundle: Path, header: Path, folder: Path, port: int) -> Iterator[edgehsi.Flight]:
    cube = edgehsi.open_cube(header)
    lines = cube.read()
    lines = lines[:, np.arange(SAMPLES) % lines.shape[1]]
    camera = write_envi(folder / "camera.hdr", lines[:1], wavelengths=cube.metadata.wavelengths_nm)
    stop = threading.Event()

    def push(flight: edgehsi.Flight) -> None:
        began = time.monotonic()
        sent = 0
        while not stop.wait(max(0, began + sent / RATE - time.monotonic())):
            flight.push(lines[(sent + np.arange(_LINES_A_PUSH)) % len(lines)], wait=True)
            sent += _LINES_A_PUSH

    autopilot = Autopilot()
    autopilot.armed = True
    keys: dict[str, Any] = {"view": str(port), "watch": WATCH, "fov": 38, "mavlink_pose_rate": 50}
    with (
        on_loopback(autopilot) as address,
        edgehsi.Flight(
            bundle, header=camera, out=folder / "map.hdr", mavlink=address, **keys
        ) as flight,
    ):
        thread = threading.Thread(target=push, args=(flight,))
        thread.start()
        try:
            yield flight
        finally:
            stop.set()
            thread.join()


def watch(tab: Tab, flight: edgehsi.Flight, port: int, kbits: int, seconds: float) -> list[object]:
    """Open the page anew, so that it must also fetch every find so far."""
    with slow_link(port, 1000 * kbits) as link:
        tab.open(link.port)
        tab.wait_for("h1", "Mapping")
        ages = []
        ends = time.monotonic() + seconds
        while time.monotonic() < ends:
            ages.append(tab(_AGE))
            time.sleep(0.1)
        finds = f"{tab('flight.finds.size'):,} of {len(flight.finds):,}"
        tab.call("Page.navigate", url="about:blank")
    return [kbits, f"{np.median(ages):.1f}", f"{max(ages):.1f}", finds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("cube", type=Path)
    parser.add_argument("--seconds", type=float, default=15, help="at each rate")
    given = parser.parse_args()
    port = free_port()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        chromium(shutil.which("chromium"), Path(folder, "chromium")) as tab,
        flying(given.bundle, given.cube, Path(folder), port) as flight,
    ):
        header = ("Link, kbit/s", "Median age, s", "Greatest age, s", "Finds on the page")
        print_table(header, (watch(tab, flight, port, kbits, given.seconds) for kbits in KBITS))


if __name__ == "__main__":
    main()
