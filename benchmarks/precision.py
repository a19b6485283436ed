"""The tables in docs/precision.md: where each precision pays, and what 16 bits change.

Every model is trained briefly, once, on Indian Pines: speed does not depend on the weights, and
each precision is compared with its own FP32. With --scenes, the 16-bit kernels are also judged on
the other sensors' scenes of docs/accuracy.md.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import sensors
from study import Study, print_table

import edgehsi
from edgehsi.calib import tiles
from edgehsi.calib.kernel_gate import KERNEL_PRECISIONS, build_to_judge
from edgehsi.calib.novelty_error import novelty_error
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.choice import (
    BackendChoice,
    offered_choices,
    open_backend,
    open_kernel,
)
from edgehsi.runtime.backends.stepper import scene_output

# Enough to tell the classes apart, in seconds. linenet takes its own number.
BRIEF_EPOCHS = {"linenet": None, "ssfan": 3, "dessa": 2, "acas2f2n": 2, "ssarin-compact": 1}
BRIEF_TRAIN_FRACTION = 0.02
SAMPLES = 640
ROUNDS = 3
SECONDS = 0.2  # of CPU time for each measurement, or else one step
HEAVY_MACS = 5e6  # a pixel; such a model is timed once, since a single step takes long enough
# A smaller gate than `calibrate`'s own, which would be most of a slow model's time.
GATE_PIXELS = 8000
GATE_MACS = 3e10
SCENES = ("Potsdam a", "Trees", "Powders", "Crowns 2021")  # one case of each


def pixels_per_cpu_second(bundle: Bundle, choice: BackendChoice) -> float:
    """The back end alone, on one core, on corrected lines in memory."""
    stored = bundle.stored_lines().values
    with open_backend(bundle, SAMPLES, replace(choice, block=None, threads=1))[0] as backend:
        rows, columns = np.arange(backend.block) % len(stored), np.arange(SAMPLES) % stored.shape[2]
        values = np.ascontiguousarray(stored[rows][..., columns])
        valid = np.ones((len(values), SAMPLES), np.float32)
        if bundle.manifest.macs_per_pixel < HEAVY_MACS:
            backend.step(backend.prepare(values), valid)
        started = time.process_time()
        steps = 0
        while (seconds := time.process_time() - started) < SECONDS:
            backend.step(backend.prepare(values), valid)
            steps += 1
    return steps * valid.size / seconds


def model_rows(study: Study, recipe: str, scratch: Path) -> Iterator[list[str]]:
    epochs = BRIEF_EPOCHS[recipe]
    path = scratch / recipe
    brief: dict[str, Any]
    brief = {"name": "brief", "epochs": epochs, "train_fraction": BRIEF_TRAIN_FRACTION}
    edgehsi.export(study.run(recipe, 0, **(brief if epochs else {}))[0], path)
    with mock.patch.multiple(tiles, _MAX_GATE_PIXELS=GATE_PIXELS, _GATE_MACS=GATE_MACS):
        outcomes = edgehsi.calibrate(path, study.cube)["graphs"]
    bundle = open_bundle(path)
    choices = offered_choices(bundle, SAMPLES, None)
    rounds = ROUNDS if bundle.manifest.macs_per_pixel < HEAVY_MACS else 1
    taken = [[pixels_per_cpu_second(bundle, each) for each in choices] for _ in range(rounds)]
    rates = np.median(taken, axis=0)
    best_fp32 = max(r for r, each in zip(rates, choices, strict=True) if each.precision == "fp32")
    gates = {(backend, o["precision"]): o for o in outcomes for backend in o["backends"]}
    for choice, rate in zip(choices, rates, strict=True):
        unchanged = layers = ""
        if gate := gates.get((choice.backend, choice.precision)):
            unchanged = f"{gate['agreement']:.1%}"
            reduced = len(gate["reduced_layers"])
            layers = f"{reduced} of {reduced + len(gate['float_layers'])}" if reduced else "all"
        name = f"`{recipe}`", choice.backend, str(choice.precision)
        yield [*name, layers, unchanged, f"{rate:,.0f}", f"{rate / best_fp32:.2f}×"]


def kernel_row(name: str, run: Path, cube: Path, scratch: Path) -> list[str]:
    """What each 16-bit kernel changes, over a whole scene."""
    edgehsi.export(run, scratch / f"kernel-{name}")
    bundle = open_bundle(scratch / f"kernel-{name}")
    scene = Scene(edgehsi.open_cube(cube), edgehsi.Correction(), bundle.manifest.input)
    (values, valid) = scene.read()
    outputs = []
    row = [name]
    for precision in ("fp32", *KERNEL_PRECISIONS):
        if not (build := build_to_judge(precision)):
            row += ["", ""]
            continue
        with open_kernel(bundle, valid.shape[1], build=build, precision=precision) as kernel:
            outputs.append(scene_output(kernel, values, valid))
        if precision != "fp32":
            exact = outputs[0]
            found = outputs[-1]
            labels = [np.where(each.novelty > 1, -1, each.labels)[valid] for each in (exact, found)]
            error = novelty_error(found.novelty[valid], exact.novelty[valid])
            row += [f"{np.equal(*labels).mean():.2%}", f"{error:.2%}"]
    return row


def kernel_rows(study: Study, scenes: Path | None, scratch: Path) -> Iterator[list[str]]:
    yield kernel_row("Indian Pines", study.run("linenet", 0)[0], study.cube, scratch)
    cases = sensors.cases(study, scenes) if scenes else {}
    for name in filter(cases.get, SCENES):
        settings: dict[str, Any]
        settings = {"name": name.replace(" ", "-"), "flights": cases[name], "split": "none"}
        yield kernel_row(
            name, study.run("linenet", 0, **settings)[0], cases[name][-1].cube, scratch
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="runs here are reused")
    parser.add_argument("--models", nargs="*", choices=BRIEF_EPOCHS, default=list(BRIEF_EPOCHS))
    parser.add_argument("--scenes", type=Path, help="the folder of the other sensors' scenes")
    given = parser.parse_args()
    study = Study(given.out)
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Scene"]
        for precision in KERNEL_PRECISIONS:
            header += [f"{precision}: labels unchanged", "Novelty's error, p99"]
        print_table(header, kernel_rows(study, given.scenes, Path(scratch)))
        print()
        header = ["Recipe", "Back end", "Precision", "Layers reduced", "Labels unchanged"]
        table = (row for recipe in given.models for row in model_rows(study, recipe, Path(scratch)))
        print_table([*header, "Pixels/s on a core", "Over the best FP32"], table)


if __name__ == "__main__":
    main()
