"""`edgehsi stream` as a process of its own, from this checkout or from an earlier commit."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from camera import Camera, cached, start

ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"

_CAMERA_RATE, _WATCHED_SECONDS = 350, 3


@dataclass(frozen=True)
class Program:
    """A bundle, and the Python that sets up the code which streams it."""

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

    def load(self) -> float:
        """The share of one core that it takes at a camera's rate, with dark and white."""
        given, flight = self.camera.references(), self.camera.flight(_CAMERA_RATE * 5)
        flags = ("--rate", _CAMERA_RATE, "--dark", given.dark, "--white", given.white)
        process = self._start(flight, *flags)
        while not (self.camera.scratch / "apart.hdr").exists() and process.poll() is None:
            time.sleep(0.05)
        time.sleep(1)
        before = cpu_seconds(process.pid)
        time.sleep(_WATCHED_SECONDS)
        used = cpu_seconds(process.pid) - before
        assert not _answer(process)["lines_dropped"]
        return used / _WATCHED_SECONDS


def code_of(commit: str, results: Path) -> tuple[Path, str]:
    """A folder with that commit's package, and the Python that makes a process import it."""
    folder = results.absolute() / f"release-{commit}"
    if not folder.exists():
        git = ["git", "-C", str(Path(__file__).parent.parent), "archive", commit]
        archive = subprocess.run(git, capture_output=True, check=True).stdout
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        if (folder / "setup.py").exists():  # or its native kernel would be missing from the race
            build = [sys.executable, "setup.py", "--quiet", "build_ext", "--inplace"]
            subprocess.run(build, cwd=folder, capture_output=True, check=True)
    return folder, f"import sys; sys.path.insert(0, {str(folder)!r})"


def released(camera: Camera, commit: str, model: str) -> Program:
    """A model that is trained, exported and streamed by that commit's own code."""
    folder, first = code_of(commit, camera.study.folder)
    run = folder / model
    if not (bundle := folder / f"{model}-bundle").exists():
        labels = camera.study.labels if model == "linenet" else camera.few_labels()
        flags = ("--model", model, "--split", "random", "--epochs", 1, "--out", run, "--force")
        _answer(start("train", camera.training_cube(), labels, *flags, first=first))
        _answer(start("export", run, "--out", bundle, first=first))
    return Program(camera, bundle, first)


def _answer(process: "subprocess.Popen[bytes]") -> dict[str, Any]:
    answer = json.loads(process.communicate()[0])
    assert not process.returncode, answer
    return answer


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")
