"""What a benchmark uses of the machine: peak memory, and a Jetson's power and temperature."""

import re
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path


def reset_peak() -> None:
    """Start the peak again from the present use, where the system allows it."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def resident_mb(field: str = "VmHWM", process: int | str = "self") -> float | None:
    """The peak in megabytes, or with `VmRSS` the present use. None where there is no /proc."""
    try:
        status = Path(f"/proc/{process}/status").read_text()
    except OSError:
        return None
    found = re.search(rf"{field}:\s*(\d+) kB", status)
    return int(found[1]) * 1024 / 1e6 if found else None


_RAIL = re.compile(r"\b((?:VDD|VIN|POM)\w*) (\d+)(?:mW)?/\d+")
_TEMPERATURE = re.compile(r"\b\w+@(-?\d+(?:\.\d+)?)C\b")
# The rails that add up to the module's whole draw: the first set that a board has.
_TOTAL_POWER_RAILS = (
    ("VDD_IN",),  # Orin NX, Orin Nano, Xavier NX
    ("VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"),  # AGX Orin
    ("VIN",),  # Thor's developer kit
    ("VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"),  # Thor
    ("POM_5V_IN",),  # Nano
)
_INTERVAL_MS = 100  # gives about ten readings in a measurement of the default length


@dataclass(frozen=True)
class PowerReading:
    """A Jetson's power draw and temperature, from `tegrastats`. What it omits is None."""

    watts: float | None
    hottest_c: float | None


def parse_line(line: str) -> PowerReading:
    rails = {name: int(milliwatts) for name, milliwatts in _RAIL.findall(line)}
    total = next((names for names in _TOTAL_POWER_RAILS if rails.keys() >= set(names)), ())
    # A sensor that is off reads -256, and the PMIC's is a constant.
    temperatures = [float(m[1]) for m in _TEMPERATURE.finditer(line) if not m[0].startswith("PMIC")]
    watts = sum(rails[name] for name in total) / 1000 if total else None
    return PowerReading(watts, max((c for c in temperatures if c > -100), default=None))


def summarise(readings: list[PowerReading]) -> PowerReading:
    """The mean power, and the highest temperature."""
    watts = [r.watts for r in readings if r.watts is not None]
    hottest = max((r.hottest_c for r in readings if r.hottest_c is not None), default=None)
    return PowerReading(statistics.fmean(watts) if watts else None, hottest)


@contextmanager
def sampling() -> Iterator[list[PowerReading]]:
    """A list that, after the block, holds the readings taken during it. Empty off a Jetson."""
    readings: list[PowerReading] = []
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
