"""The tables of a realistic sensor: its flawed cells, and 16 bits under its dark.

They are in docs/correction.md and docs/precision.md. The ground is Indian Pines, as reflectance.
"""

import math
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from study import Study, arguments, print_table

import edgehsi
from edgehsi.calib.kernel_gate import KERNEL_PRECISIONS, build_to_judge
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Refusal, joined

sys.path.append(str(Path(__file__).parent.parent))
from tests.support.sensor import Sensor

COUNTS_OF_WHITE = 10_000  # in Indian Pines, whose brightest value is then just under 1
FLAWS = {
    "0.1% dead": {"dead": 0.001},
    "0.1% dead, 0.05% weak and 0.05% hot": {"dead": 0.001, "weak": 0.0005, "hot": 0.0005},
    "1% dead": {"dead": 0.01},
}
# The dark's level and its deviation from cell to cell, and the ground's mean signal, in counts.
DARKS = ((400, 12, 3000), (400, 90, 90), (12_000, 2000, 3000), (12_000, 2000, 90))


class Trial:
    """A model trained through one sound sensor, and flights over the same ground through others."""

    def __init__(self, study: Study, scratch: Path) -> None:
        cube = edgehsi.open_cube(study.cube)
        self._scratch = scratch
        self.ground = cube.read() / COUNTS_OF_WHITE
        self.sound = sensor = Sensor(cube.samples, cube.bands).sound()
        if not (run := study.folder / "realistic-sensor").exists():
            counts = sensor.expose(self.ground, name="training")
            flight = sensor.write(scratch / "train.hdr", counts, wavelengths=cube.wavelengths_nm)
            correction = edgehsi.Correction(**sensor.references(scratch))
            edgehsi.train(flight, study.labels, out=run, split="random", correction=correction)
        edgehsi.export(run, scratch / "bundle")
        self._bundle = open_bundle(scratch / "bundle")

    def fly(self, sensor: Any, precision: Any = "fp32") -> tuple[np.ndarray, str]:
        """The map, and the precision that made it."""
        raw = sensor.expose(self.ground)
        spec = self._bundle.manifest.input
        layout = Layout(sensor.samples, sensor.bands, raw.dtype)
        correction = edgehsi.Correction(**sensor.references(self._scratch))
        corrector = Corrector("sensor", layout, Metadata(ceiling=sensor.full), correction, spec)
        build = build_to_judge(precision)
        with open_kernel(self._bundle, sensor.samples, build=build, precision=precision) as kernel:
            core = Core(corrector, kernel, Refusal())
            parts = []
            for lines in np.array_split(raw, math.ceil(len(raw) / kernel.batch)):
                prepared = core.prepare(lines, np.zeros(len(lines)), None)
                parts += [make_rows() for make_rows in core.step(prepared)]
            last_rows = core.finish()
            return joined([*parts, last_rows()]).labels, kernel.precision


def flaw_rows(trial: Trial, seeds: range) -> Iterator[list[str]]:
    sensors = [replace(trial.sound, seed=1 + seed) for seed in seeds]
    sound_maps = [trial.fly(sensor)[0] for sensor in sensors]
    for name, shares in FLAWS.items():
        maps = [trial.fly(replace(sensor, **shares))[0] for sensor in sensors]
        same = np.equal(maps, sound_maps).mean(axis=(1, 2))
        yield [name, f"{same.mean():.2%}", f"{same.min():.2%}"]


def dark_rows(trial: Trial) -> Iterator[list[str]]:
    for level, deviation, signal in DARKS:
        sensor = Sensor(trial.sound.samples, trial.sound.bands, signal / trial.ground.mean())
        sensor = replace(sensor, dark=level, dark_deviation=deviation, full=65_535, hot=0)
        # Noise in proportion, or faint ground would be unknown in every precision.
        dimming = trial.sound.white / sensor.white
        sensor = replace(sensor, read_noise=4 / dimming, electrons=16 * dimming)
        exact = trial.fly(sensor)[0]
        row = [f"{level:,} ± {deviation:,}", f"{signal:,}", f"{(exact > 0).mean():.0%}"]
        for precision in filter(build_to_judge, KERNEL_PRECISIONS):
            labels, flown_in = trial.fly(sensor, precision)
            row.append(f"{(labels == exact).mean():.2%}" if flown_in == precision else "fell back")
        yield row


def main() -> None:
    given = arguments(__doc__, seeds=5).parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trial = Trial(Study(given.out), Path(scratch))
        header = ["Flawed cells", "Map equal to a sound sensor's", "Worst sensor"]
        print_table(header, flaw_rows(trial, range(given.seeds)))
        print()
        unchanged = [f"{p}: labels unchanged" for p in KERNEL_PRECISIONS if build_to_judge(p)]
        print_table(["Dark", "Signal", "Classified in FP32", *unchanged], dark_rows(trial))


if __name__ == "__main__":
    main()
