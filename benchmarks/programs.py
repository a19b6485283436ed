"""`edgehsi stream` as a process of its own."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from camera import Camera, cached, start

ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"


@dataclass(frozen=True)
class Program:
    """A bundle, and any Python that its process runs first."""

    camera: Camera
    bundle: Path
    first: str = ""

    def _start(self, flight: Path, *flags: object) -> "subprocess.Popen[bytes]":
        for old in self.camera.scratch.glob("apart*"):
            old.unlink()
        out = self.camera.scratch / "apart.hdr"
        return start("stream", self.bundle, cached(flight), "--out", out, *flags, first=self.first)

    def rate(self, flight: Path, *flags: object) -> float:
        """Lines a second."""
        return _answer(self._start(flight, *flags))["lines_per_second"]


def _answer(process: "subprocess.Popen[bytes]") -> dict[str, Any]:
    answer = json.loads(process.communicate()[0])
    assert not process.returncode, answer
    return answer


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
