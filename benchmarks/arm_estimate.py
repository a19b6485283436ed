"""An estimate of the kernel's cycles on ARM cores, in FP32 and FP16. Nothing runs on ARM hardware.

The kernel is cross-compiled and run under qemu, which logs the instructions of one line. llvm-mca
then times that trace on its model of each core. The model has no caches and no branch predictor.
It needs the emulated board of `make aarch64`, named by EDGEHSI_AARCH64, and llvm-mca 19 or later.
"""

import argparse
import os
import re
import runpy
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from camera import SAMPLES, Camera
from study import print_table

ROOT = Path(__file__).parent.parent
CORES = {"N1, for Cortex-A76": "n1", "N2, for Orin's A78AE": "n2", "V2, for Thor": "v2"}
TRACED_SAMPLES = (
    128  # the work is the same for each few samples, and a short trace is quick to time
)
BASE = 0x2_0000_0000  # the builds ask to be loaded from here on, so that only they are logged
SPACING = 0x100_0000

# What the emulated board runs: one line through each build, as `bare_kernel` does.
ONE_LINE = """
import sys, numpy as np
from pathlib import Path
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.backends.native import library
library.FOLDER, bundle, samples = Path(sys.argv[1]), open_bundle(sys.argv[2]), int(sys.argv[3])
values = bundle.stored_lines().values
line = np.ascontiguousarray(values[:1, :, np.arange(samples) % values.shape[2]], np.uint16)
for precision in ("fp32", "fp16"):
    with open_kernel(bundle, samples, threads=1, precision=precision) as kernel:
        kernel.step(kernel.prepare(line), np.ones((1, samples), np.float32))
"""


def compiled(compiler: str, folder: Path) -> list[Path]:
    """The FP32 and the FP16 build, with setup.py's flags."""
    with mock.patch("setuptools.setup") as setup, mock.patch("platform.machine", lambda: "aarch64"):
        os.chdir(ROOT)
        runpy.run_path("setup.py")
    builds = []
    for n, each in enumerate(setup.call_args.kwargs["ext_modules"]):
        builds.append(folder / f"{each.name.rpartition('.')[2]}.so")
        flags = ["-shared", "-fPIC", "-fwrapv", f"-Wl,-Ttext-segment={BASE + n * SPACING:#x}"]
        command = [compiler, *flags, *each.extra_compile_args, *each.sources, "-o", builds[-1]]
        subprocess.run(command, check=True)
    return builds


def executed(log: str) -> Iterator[int]:
    """The address of each instruction that ran. qemu logs each block once, and then its runs."""
    blocks = {}
    for listing in re.findall(r"^IN:.*\n((?:0x.*\n)+)", log, re.MULTILINE):
        addresses = [int(line.partition(":")[0], 16) for line in listing.splitlines()]
        blocks[addresses[0]] = addresses
    for start in re.findall(r"^Trace \d+: \w+ \[\w+/(\w+)/", log, re.MULTILINE):
        yield from blocks[int(start, 16)]


def assembly(build: Path, addresses: list[int], llvm: str) -> str:
    """The trace's instructions in this build, as straight code that llvm-mca can read."""
    command = [f"llvm-objdump{llvm}", "-d", "--no-show-raw-insn", "--mattr=+fullfp16", str(build)]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    code = {}
    for address, text in re.findall(r"^ *(\w+): +\t(.*)", listing, re.MULTILINE):
        text = re.sub(r"0x\w+ <.*", "here", text.partition("//")[0])
        # llvm-mca charges a call 100 cycles, for the code that is in the trace anyway.
        code[int(address, 16)] = re.sub(r"^(bl|blr|br|ret)\b.*", "b here", text)
    return "\n".join(["here:", *(code[at] for at in addresses if at in code)])


def cycles(trace: str, core: str, llvm: str) -> float:
    """For a whole line."""
    command = [f"llvm-mca{llvm}", "-mtriple=aarch64", f"-mcpu=neoverse-{core}", "-iterations=1"]
    command += ["-all-views=false", "-summary-view"]
    report = subprocess.run(command, input=trace, capture_output=True, text=True, check=True).stdout
    return int(re.findall(r"Total Cycles: +(\d+)", report)[0]) * SAMPLES / TRACED_SAMPLES


def main() -> None:
    board = Path(os.environ.get("EDGEHSI_AARCH64", ROOT / ".venv/aarch64")).absolute()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--cc", default=str(board / "cc"), help="JetPack 6 has GCC 11")
    parser.add_argument("--llvm", default="-19", help="the suffix of llvm-mca and llvm-objdump")
    parser.add_argument("--cores", nargs="+", choices=CORES.values(), default=CORES.values())
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        bundle = Camera(given.out, scratch).bundle("linenet")
        builds = compiled(given.cc, scratch)
        log = scratch / "qemu.log"
        tracing = {"QEMU_LOG": "in_asm,exec,nochain", "QEMU_LOG_FILENAME": str(log)}
        tracing["QEMU_DFILTER"] = f"{BASE:#x}+{len(builds) * SPACING:#x}"
        command = [board / "jetpack6/python", "-c", ONE_LINE, scratch, bundle, str(TRACED_SAMPLES)]
        subprocess.run([*map(str, command)], env=os.environ | tracing, cwd=ROOT, check=True)
        addresses = list(executed(log.read_text()))
        traces = [assembly(build, addresses, given.llvm) for build in builds]

    def row(name: str) -> list[str]:
        fp32, fp16 = (cycles(trace, CORES[name], given.llvm) for trace in traces)
        return [name, f"{fp32 / 1000:,.0f}", f"{fp16 / 1000:,.0f}", f"{fp32 / fp16:.2f}×"]

    print(subprocess.check_output([given.cc, "--version"], text=True).splitlines()[0], "\n")
    header = "Neoverse model", "FP32, thousand cycles a line", "FP16", "Estimated gain"
    print_table(header, (row(name) for name, core in CORES.items() if core in given.cores))


if __name__ == "__main__":
    main()
