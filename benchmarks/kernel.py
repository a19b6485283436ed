"""The native kernel's tables in docs/performance.md: flawed cameras, 16 bits and unpacking.

Everything is 640 by 270, with dark and white, from a file to the written map. Run nothing else
meanwhile. Each figure is the median of rounds that take turns.
"""

import argparse
import tempfile
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import contenders
import numpy as np
from camera import BANDS, DEAD_SHARE, SAMPLES, SHIFT_NM, SIXTEEN_BITS, Camera, cached
from study import print_table

import edgehsi
from edgehsi.files.records import override
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.runtime import machine
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.genicam import pixels
from edgehsi.runtime.profile import FlightProfile

FLIGHT_LINES = 4000
BAD_BANDS = (20, 131, 200)
STUCK_BAND = 60
PLAIN = "Plain BIL"
REALISTIC = "Realistic: dead cells, and wavelengths off"


class Timing(NamedTuple):
    """What one flight took."""

    cpu_seconds_a_line: float
    lines_per_second: float


def recording(camera: Camera, name: str, scene: np.ndarray, interleave: str = "bil") -> Path:
    """The scene as a flight, in its own order of bytes."""
    header = camera.scratch / f"{name}.hdr"
    lines = scene[:, np.arange(SAMPLES) % scene.shape[1]][np.arange(FLIGHT_LINES) % len(scene)]
    axes = {"bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    np.ascontiguousarray(lines.transpose(axes)).tofile(header.with_suffix(".img"))
    header.write_text(
        f"ENVI\nsamples = {SAMPLES}\nlines = {FLIGHT_LINES}\nbands = {BANDS}\ndata type = 12\n"
        f"interleave = {interleave}\nbyte order = {int(scene.dtype.byteorder == '>')}\n"
        f"wavelength = {{{', '.join(map(str, camera.wavelengths_nm))}}}\n"
    )
    return header


def with_wavelengths(flight: Path, wavelengths_nm: np.ndarray) -> Path:
    """The same counts, under a header that gives those wavelengths."""
    header = flight.with_name(f"{flight.stem}-shifted.hdr")
    layout = flight.read_text().partition("wavelength")[0]
    header.write_text(f"{layout}wavelength = {{{', '.join(map(str, wavelengths_nm))}}}\n")
    header.with_suffix(".img").hardlink_to(flight.with_suffix(".img"))
    return header


def cameras(camera: Camera) -> dict[str, tuple[Path, edgehsi.Correction]]:
    sound = camera.references()
    stuck = camera.scene.copy()
    stuck[..., STUCK_BAND] = 900
    dead = camera.references_with_dead_cells()
    plain = recording(camera, "plain", camera.scene)
    shifted = with_wavelengths(plain, camera.wavelengths_nm + SHIFT_NM)
    return {
        PLAIN: (plain, sound),
        f"{DEAD_SHARE:.1%} dead cells": (plain, dead),
        f"Wavelengths {SHIFT_NM} nm off": (shifted, sound),
        f"{len(BAD_BANDS)} bad bands": (plain, replace(sound, bad_bands=BAD_BANDS)),
        "One stuck band": (recording(camera, "stuck", stuck), sound),
        "BIP": (recording(camera, "bip", camera.scene, "bip"), sound),
        "Big-endian": (recording(camera, "big", camera.scene.astype(">u2")), sound),
        REALISTIC: (shifted, dead),
    }


def flown(camera: Camera, flight: Path, correction: edgehsi.Correction, precision: str) -> Timing:
    """The CPU time is that of every thread, from the first line to the last."""
    for old in camera.scratch.glob("map*"):
        old.unlink()
    profile = FlightProfile(camera.bundle("linenet"), str(flight), camera.scratch / "map.hdr")
    run = Pipeline.run
    used = list[float]()

    def timed_run(pipeline: Pipeline) -> None:
        started = time.process_time()
        run(pipeline)
        used.append(time.process_time() - started)

    with mock.patch.object(Pipeline, "run", timed_run):
        profile = override(profile, correction=correction, precision=precision)
        totals = Flight(config=profile).run().totals
    return Timing(used[0] / FLIGHT_LINES, totals.lines_per_second)


def unpacking_seconds(in_c: bool) -> float:
    mono12p = pixels.FORMATS["mono12p"]
    frame = np.random.default_rng(0).integers(256, size=mono12p.size(SAMPLES * BANDS), dtype="u1")
    with mock.patch.object(library, "builds", library.builds if in_c else list):
        pixels.unpacker.cache_clear()
        unpack = partial(pixels.unpack, frame, mono12p, SAMPLES, BANDS)
        return min(timeit.repeat(unpack, number=20, repeat=5, timer=time.process_time)) / 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=7)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        camera = Camera(given.out, Path(scratch))
        bundle = camera.bundle("linenet")
        flights = cameras(camera)
        edgehsi.calibrate(bundle, camera.training_cube(), precision=SIXTEEN_BITS)
        for flight in {flight for flight, _ in flights.values()}:
            cached(flight)
        plain = flights[PLAIN][0]
        precisions: tuple[Precision, ...] = ("fp32", SIXTEEN_BITS)
        trials: dict[object, Callable[[], Any]] = {
            (name, precision): partial(flown, camera, *flight, precision)
            for name, flight in flights.items()
            for precision in (precisions if name in (PLAIN, REALISTIC) else precisions[:1])
        }
        trials |= {
            each: partial(contenders.bare_kernel, bundle, plain, each) for each in precisions
        }
        trials |= {"floor": partial(contenders.floor, plain)}
        trials |= {
            "C": partial(unpacking_seconds, True),
            "NumPy": partial(unpacking_seconds, False),
        }
        taken = [{name: run() for name, run in trials.items()} for _ in range(given.rounds)]
    found = {name: np.median([one[name] for one in taken], axis=0) for name in trials}

    print(machine.hardware(), machine.versions(), f"{library.fastest(SIXTEEN_BITS)}\n", sep="\n")
    base = Timing(*found[PLAIN, "fp32"])
    timings = {name: Timing(*value) for name, value in found.items() if isinstance(name, tuple)}
    print_table(
        (
            "Camera",
            "Precision",
            "CPU, µs a line",
            "Over plain BIL in FP32",
            "Lines/s",
            "Share of the floor",
        ),
        (
            (
                *name,
                f"{1e6 * cpu:.0f}",
                f"{cpu / base.cpu_seconds_a_line:.2f}",
                f"{rate:,.0f}",
                f"{rate / found['floor']:.2f}",
            )
            for name, (cpu, rate) in timings.items()
        ),
    )
    print()
    bare = found[SIXTEEN_BITS]
    exact = found["fp32"]
    in_c = 1e6 * found["C"]
    in_numpy = 1e6 * found["NumPy"]
    rows = [
        (
            f"The bare kernel in {SIXTEEN_BITS}, over FP32",
            f"{bare / exact:.2f}×: {bare:,.0f} and {exact:,.0f} lines/s",
        ),
        (
            "Unpacking Mono12p in C, over NumPy",
            f"{in_numpy / in_c:.0f}×: {in_c:.0f} and {in_numpy:.0f} µs a line",
        ),
        ("The floor", f"{found['floor']:,.0f} lines/s"),
    ]
    print_table(("Measure", "Result"), rows)


if __name__ == "__main__":
    main()
