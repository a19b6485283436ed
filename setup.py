"""Builds the native kernel, once for each kind of vector and each number format.

Without a compiler it is left out, and so is a build whose flags the compiler does not know.
"""

import platform
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = Path("edgehsi/runtime/backends/native")
FLAGS = ["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-Wno-psabi"]
AVX2 = ["-mavx2", "-mfma"]
AVX512 = [*AVX2, "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]

# library.py lists what each build needs of the processor.
BUILDS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS |= {
        "avx2": AVX2,
        "avx512": AVX512,
        "int16_baseline": ["-DIN_INT16"],
        "int16_avx2": ["-DIN_INT16", *AVX2],
        "int16_avx2_vnni": ["-DIN_INT16", *AVX2, "-mavxvnni"],
        "int16_avx512": ["-DIN_INT16", *AVX512],
        "int16_avx512_vnni": ["-DIN_INT16", *AVX512, "-mavx512vnni"],
        "fp16_simulated": ["-DIN_FP16", *AVX2, "-mf16c"],
    }
else:
    # GCC's scheduler would start so many sums at once that they spill from the registers.
    BUILDS["fp16_neon"] = ["-DIN_FP16", "-march=armv8.2-a+fp16", "-fno-schedule-insns"]

EVERY_SOURCE = sorted(FOLDER.glob("*.c"))
LINENET_SOURCES = [*sorted(FOLDER.glob("linenet_*.c")), FOLDER / "reorder.c"]


class OneAtATime(build_ext):
    """The builds share their object files' names, so in parallel they would mix their code."""

    def build_extensions(self) -> None:
        self.parallel = None
        super().build_extensions()


setup(
    cmdclass={"build_ext": OneAtATime},
    ext_modules=[
        Extension(
            ".".join((*FOLDER.parts, f"_{name}")),
            [*map(str, LINENET_SOURCES if name.startswith(("int16", "fp16")) else EVERY_SOURCE)],
            depends=sorted(map(str, FOLDER.glob("*.h"))),
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for name, flags in BUILDS.items()
    ],
)
