"""A camera of 640 samples by 270 bands, made from Indian Pines, and models trained for it."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from study import RECIPES, Study

import edgehsi
from edgehsi.bench.resources import resident_mb
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.outputs.growing_raster import write_cube
from edgehsi.runtime.backends.native import library
from edgehsi.training import splits

SAMPLES = 640
BANDS = 270
DEAD_SHARE = 0.001  # of an ordinary flawed camera's cells
SHIFT_NM = 0.5  # of its wavelengths, from those of training
SIXTEEN_BITS: Precision = "int16" if library.builds("int16") else "fp16"


class Camera:
    """Models are kept in `folder`; recordings, which are large, in `scratch`."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.study = Study(folder)
        self.scratch = scratch
        scene = edgehsi.open_cube(self.study.cube).read()
        places = np.linspace(0, scene.shape[2] - 1, BANDS)
        stretched = np.apply_along_axis(lambda s: np.interp(places, range(len(s)), s), 2, scene)
        noise = np.random.default_rng(0).normal(0, 5, stretched.shape)
        self.scene = (stretched + noise).clip(0).astype(np.uint16)
        self.wavelengths_nm = np.linspace(400, 1000, BANDS).round(2)
        self.truth = edgehsi.open_cube(self.study.labels).read()[..., 0]

    def write(self, name: str, lines: int, samples: int, scene: np.ndarray) -> Path:
        """The scene, repeated to that size."""
        header = self.scratch / f"{name}.hdr"
        if not header.exists():
            wide = scene[:, np.arange(samples) % scene.shape[1]]
            strips = (wide[: lines - start] for start in range(0, lines, len(wide)))
            write_cube(header, strips, self.wavelengths_nm.tolist(), name)
        return header

    def flight(self, lines: int, samples: int = SAMPLES) -> Path:
        return self.write(f"flight-{lines}-{samples}", lines, samples, self.scene)

    def references(self) -> edgehsi.Correction:
        """References that change the counts only slightly, so that the map stays a real one."""
        dark = np.random.default_rng(0).uniform(0, 0.01, (1, SAMPLES, BANDS)).astype(np.float32)
        return edgehsi.Correction(
            self.write("dark", 1, SAMPLES, dark), self.write("white", 1, SAMPLES, dark + 1)
        )

    def references_with_dead_cells(self) -> edgehsi.Correction:
        sound = self.references()
        assert sound.white
        white = edgehsi.open_cube(sound.white).read().copy()
        white[np.random.default_rng(0).random(white.shape) < DEAD_SHARE] = 0
        return replace(sound, white=self.write("dead-white", 1, SAMPLES, white))

    def training_cube(self) -> Path:
        return self.write("scene", len(self.scene), self.scene.shape[1], self.scene)

    def few_labels(self) -> Path:
        """Speed does not depend on the weights, so the slow models train for an epoch on these."""
        few = self.truth * splits.random_share(self.truth, 0.01, np.random.default_rng(0), 6)
        return self.study.fold("camera-few", few, few)[0]

    def run(self, recipe: str) -> Path:
        run = self.study.folder / f"vnir-camera-{recipe}"
        brief = recipe != "linenet"
        if not run.exists():
            edgehsi.train(
                self.training_cube(),
                self.few_labels() if brief else self.study.labels,
                out=run,
                config=RECIPES / f"{recipe}.yaml",
                split="random",
                epochs=1 if brief else None,
            )
        return run

    def bundle(self, recipe: str) -> Path:
        bundle = self.scratch / f"bundle-{recipe}"
        if not bundle.exists():
            edgehsi.export(self.run(recipe), bundle)
        return bundle


def cached(flight: Path) -> Path:
    """Read it afresh, so that every trial finds it in the system's cache, in pages of one size."""
    with flight.with_suffix(".img").open("rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        while file.read(2**22):
            pass
    return flight


def start(*arguments: object, first: str = "") -> "subprocess.Popen[bytes]":
    """`edgehsi`, as a process of its own that prints JSON. It runs the Python `first` before."""
    program = f"{first}\nfrom edgehsi.cli.app import main\nmain()"
    command = [sys.executable, "-c", program, *map(str, arguments), "--json"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def peak_of(process: "subprocess.Popen[bytes]", deadline: float = np.inf) -> float:
    """A process's peak memory in megabytes, when it ends or at a time on the monotonic clock."""
    peak = 0.0
    while process.poll() is None and time.monotonic() < deadline:
        peak = resident_mb("VmHWM", process.pid) or peak
        time.sleep(0.005)
    return peak


def repeated(flight: Path, copies: int) -> Path:
    """The folder of a flight so many times as long, which takes no more room."""
    (folder := flight.with_name(f"{flight.stem}-times-{copies}")).mkdir()
    for n, suffix in product(range(copies), (".hdr", ".img")):
        (folder / f"raw_{n}{suffix}").hardlink_to(flight.with_suffix(suffix))
    return folder


def peak_megabytes(camera: Camera, flight: Path, copies: int) -> float:
    """Of the whole `edgehsi stream` process, over so many copies of a flight."""
    folder = repeated(flight, copies)
    flags = ("--out", camera.scratch / "map.hdr", "--force")
    with start("stream", camera.bundle("linenet"), folder, *flags) as process:
        peak = peak_of(process)
    assert process.returncode == 0
    return peak
