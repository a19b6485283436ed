"""Power and temperature on a Jetson, from `tegrastats`."""

import re
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_RAIL = re.compile(r"\b((?:VDD|VIN|POM)\w*) (\d+)(?:mW)?/\d+")
_TEMPERATURE = re.compile(r"\b\w+@(-?\d+(?:\.\d+)?)C\b")
_GPU_LOAD = re.compile(r"GR3D_FREQ (\d+)%")
# The rails that add up to the module's whole draw: the first set that a board has.
_TOTALS = (
    ("VDD_IN",),  # Orin NX, Orin Nano, Xavier NX
    ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # AGX Orin
    ("VIN",),  # Thor's developer kit
    ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"),  # Thor
    ("POM_5V_IN",),  # Nano
)
_INTERVAL_MS = 100


@dataclass(frozen=True)
class Reading:
    """One line of `tegrastats`. What a board does not print is None."""

    watts: float | None
    hottest_c: float | None
    gpu_load: float | None


def parse_line(line: str) -> Reading:
    rails = {name: int(milliwatts) for name, milliwatts in _RAIL.findall(line)}
    total = next((names for names in _TOTALS if rails.keys() >= set(names)), ())
    # A sensor that is off reads -256, and the PMIC's is a constant.
    heats = [float(m[1]) for m in _TEMPERATURE.finditer(line) if not m[0].startswith("PMIC")]
    load = _GPU_LOAD.search(line)
    return Reading(
        sum(rails[name] for name in total) / 1000 if total else None,
        max((heat for heat in heats if heat > -100), default=None),
        int(load[1]) / 100 if load else None,
    )


def overall(readings: list[Reading]) -> Reading:
    """The mean power and load, and the highest temperature."""
    watts = [r.watts for r in readings if r.watts is not None]
    loads = [r.gpu_load for r in readings if r.gpu_load is not None]
    return Reading(
        statistics.fmean(watts) if watts else None,
        max((r.hottest_c for r in readings if r.hottest_c is not None), default=None),
        statistics.fmean(loads) if loads else None,
    )


@contextmanager
def sampling() -> Iterator[list[Reading]]:
    """A list that, after the block, holds the readings taken during it. Empty off a Jetson."""
    readings: list[Reading] = []
    if not (program := shutil.which("tegrastats")):
        yield readings
        return
    with tempfile.NamedTemporaryFile("r") as log:
        command = [program, "--interval", str(_INTERVAL_MS), "--logfile", log.name]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                yield readings
            finally:
                process.terminate()
        readings += map(parse_line, log)
