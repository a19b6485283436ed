"""The table of docs/performance.md: the CPU that it takes to feed an engine, with no GPU.

That is the correction and the judging of pixels, from 640 by 270 counts in memory into a ring of
buffers like TensorRT's. Each figure is the median of paired ratios of CPU time, over the whole of
linenet's native kernel on the same counts.
"""

import argparse
import mmap
import tempfile
import time
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from unittest import mock

import numpy as np
from camera import BANDS, SAMPLES, SHIFT_NM, Camera
from study import print_table

import edgehsi
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import BATCHES_IN_FLIGHT, Backend, StepOutput, default_block
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Refusal

LINES = 256  # 88 MB of counts, so that they come from memory, as a camera's do
LIVE_LINES = 7  # what a camera at 350 lines/s gives in the default `gather_ms`


class EngineInput(Backend):
    """TensorRT's ring of input buffers, in ordinary pages, with no engine behind it."""

    name = "engine"

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle.manifest, "fp32", SAMPLES, default_block(SAMPLES), False)
        pages = mmap.mmap(
            -1, 4 * BATCHES_IN_FLIGHT * self.batch * BANDS * SAMPLES, mmap.MAP_PRIVATE
        )
        self._ring = cycle(np.frombuffer(pages, "f4").reshape(-1, self.batch, BANDS, SAMPLES))

    def correction_buffer(self, lines: int) -> np.ndarray:
        return next(self._ring)[:lines]

    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        raise NotImplementedError

    def reset(self) -> None:
        """It has no state."""

    def close(self) -> None:
        """It holds only arrays."""


def timer(core: Core, raw: np.ndarray, lines: int, steps: bool) -> Callable[[], float]:
    """A function that gives the CPU seconds for a line, taking so many `lines` at a time."""

    def seconds() -> float:
        started = time.process_time()
        for start in range(0, len(raw), lines):
            some = raw[start : start + lines]
            prepared = core.prepare(some, np.zeros(len(some)), None)
            if steps:
                core.backend.step(prepared.values, prepared.valid)
        return (time.process_time() - started) / len(raw)

    return seconds


def contenders(
    bundle: Bundle, corrector: Corrector, raw: np.ndarray, lines: int
) -> list[Callable[[], float]]:
    """The whole kernel, the same again as a control, and feeding an engine in C and in NumPy."""
    kernel = Core(corrector, open_kernel(bundle, SAMPLES, threads=1), Refusal())
    engine = EngineInput(bundle)
    in_c = Core(corrector, engine, Refusal())
    with mock.patch.object(library, "builds", return_value=[]):
        in_numpy = Core(corrector, engine, Refusal())
    cores = kernel, kernel, in_c, in_numpy
    return [timer(core, raw, lines, steps=core is kernel) for core in cores]


def row(timers: list[Callable[[], float]], rounds: int) -> list[str]:
    taken = np.array([[each() for each in timers] for _ in range(1 + rounds)][1:])
    control, in_c, in_numpy = np.median(taken[:, 1:] / taken[:, :1], axis=0)
    kernel_us = 1e6 * np.median(taken[:, 0])
    return [f"{in_c:.2f}", f"{in_numpy:.2f}", f"{control:.2f}", f"{kernel_us:.0f}"]


def cameras(camera: Camera) -> dict[str, tuple[edgehsi.Correction, float, int]]:
    """The references, how far the wavelengths are off, and the lines that come at a time."""
    block = default_block(SAMPLES)
    dead = camera.references_with_dead_cells()
    return {
        "Dark and white": (camera.references(), 0, block),
        "With dead cells and resampling": (dead, SHIFT_NM, block),
        f"The same, live: {LIVE_LINES} lines at a time": (dead, SHIFT_NM, LIVE_LINES),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=15)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        bundle = open_bundle(camera.bundle("linenet"))
        counts = edgehsi.open_cube(camera.flight(LINES)).read()
        raw = np.ascontiguousarray(counts.transpose(0, 2, 1)).transpose(0, 2, 1)
        layout = Layout(SAMPLES, BANDS, raw.dtype)
        rows = []
        for name, (correction, shift_nm, lines) in cameras(camera).items():
            metadata = Metadata(tuple(camera.wavelengths_nm + shift_nm))
            corrector = Corrector(name, layout, metadata, correction, bundle.manifest.input)
            rows.append([name, *row(contenders(bundle, corrector, raw, lines), given.rounds)])
    print(machine.hardware(), f"{library.fastest()}\n", sep="\n")
    print_table(("Camera", "In C", "In NumPy", "Control", "The kernel, µs a line"), rows)


if __name__ == "__main__":
    main()
