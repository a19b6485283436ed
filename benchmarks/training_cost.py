"""The table of `train`'s time and memory in docs/accuracy.md, alone and on a busy machine."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from study import Study, arguments, print_table

from edgehsi import open_cube

_LONG_FLIGHT = (2000, 640, 270)  # lines, samples and bands
_LINES_A_ROW = 4  # of Indian Pines, so that its fields stay about square
_NOISE_COUNTS = 20  # so that neighbours differ


def long_flight(study: Study, folder: Path) -> tuple[Path, Path]:
    """Indian Pines, enlarged and repeated, with its labels: half of all the pixels."""
    (lines, samples, bands) = _LONG_FLIGHT
    pines = open_cube(study.cube).read().clip(0)
    rows = np.arange(lines) // _LINES_A_ROW % pines.shape[0]
    columns = np.arange(samples) * pines.shape[1] // samples
    wide = pines[:, columns][..., np.arange(bands) * pines.shape[2] // bands].astype(np.uint16)
    cube = np.lib.format.open_memmap(folder / "long.npy", "w+", np.uint16, _LONG_FLIGHT)
    rng = np.random.default_rng(0)
    for line, row in enumerate(rows):
        cube[line] = wide[row] + rng.integers(_NOISE_COUNTS, size=(samples, bands), dtype=np.uint16)
    np.save(folder / "labels.npy", study.ids()[rows][:, columns])
    return folder / "long.npy", folder / "labels.npy"


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    processes = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def cost(cube: Path, labels: Path, out: Path, *flags: str) -> tuple[float, float]:
    """The CPU seconds and the peak gigabytes of one `train`, with threads left to its choice."""
    # Linux counts a parent's memory in its child's peak, so the child reads its own.
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()))"
    program = f"{report}; from edgehsi.cli.app import main; main()"
    command = [
        sys.executable,
        "-c",
        program,
        "train",
        cube,
        labels,
        "--out",
        out,
        "--force",
        *flags,
    ]
    environment = {name: value for name, value in os.environ.items() if "THREADS" not in name}
    before = os.times()
    printed = subprocess.run(
        [*map(str, command)], env=environment, capture_output=True, text=True, check=True
    )
    after = os.times()
    seconds = after.children_user + after.children_system
    seconds -= before.children_user + before.children_system
    return seconds, int(printed.stdout.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def main() -> None:
    study = Study(arguments(__doc__).parse_args().out)
    with TemporaryDirectory(dir=study.folder) as scratch:
        folder = Path(scratch)
        rows = []
        flights = {
            "Indian Pines": (study.cube, study.labels),
            "2,000 lines of 640 by 270": long_flight(study, folder),
        }
        for name, files in flights.items():
            quiet, gigabytes = cost(*files, folder / "run")
            with busy_processes(2):
                busy, _ = cost(*files, folder / "run")
            rows.append([name, f"{quiet:.0f}", f"{busy / quiet:.2f}×", f"{gigabytes:.2f}"])
    print_table(("Cube", "CPU seconds", "Beside two busy processes", "Peak GB"), rows)


if __name__ == "__main__":
    main()
