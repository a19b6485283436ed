"""Builds the native kernel, once for each kind of vector. Without a compiler it is left out."""

import platform
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("edgehsi/runtime/backends/native")
FLAGS = ["-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-Wno-psabi"]
BUILDS: dict[str, list[str]] = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = ["-mavx2", "-mfma"]
    BUILDS["avx512"] = [*BUILDS["avx2"], "-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl"]

setup(
    ext_modules=[
        Extension(
            ".".join((*FOLDER.parts, f"_{name}")),
            sorted(map(str, FOLDER.glob("*.c"))),
            depends=sorted(map(str, FOLDER.glob("*.h"))),
            extra_compile_args=FLAGS + flags,
            optional=True,
        )
        for name, flags in BUILDS.items()
    ]
)
