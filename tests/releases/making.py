"""Makes runs, bundles and maps with a release's own code, which comes from git.

    python -m tests.releases.making COMMIT

keeps a small set of them in `stored/`, so that `make test` need not run old code.
"""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.conftest import QUICK, ROOT
from tests.support import scenes

RELEASES = {
    "format 1": "2d50744",
    "format 2": "cdb2e9b",
    "format 3": "8ecc304",
    "format 4": "9e15efb",
}
RELEASED_MODELS = ("linenet", "ssarin", "ssfan", "dessa", "acas2f2n")
STORED_MODELS = ("linenet", "ssfan")  # the others' weights are large, and have no format of ours
STORED = Path(__file__).with_name("stored")
_EVERY_FIRST_LINENET_KEY = """
epochs: 6
components: 20
validation_fraction: 0.3
network: {dilations: [1, 2, 4], edge: 3.0, hidden: [64, 32], vote_radius: 3}
"""


def make(commit, folder, models=RELEASED_MODELS):
    """Fill the folder with a scene, and with what that release makes of it."""
    scenes.write_labelled_fields(folder)
    recipes = QUICK | {"dessa": QUICK["dessa"].replace("12", "3")}
    if commit == RELEASES["format 1"]:
        recipes["linenet"] = _EVERY_FIRST_LINENET_KEY
    for model in models:
        (folder / f"{model}.yaml").write_text(recipes[model])
    git = subprocess.run(["git", "-C", ROOT, "archive", commit, "edgehsi"], capture_output=True)
    assert git.stdout, f"the commit {commit} is missing: fetch the whole history"
    with tempfile.TemporaryDirectory() as code:
        subprocess.run(["tar", "-x", "-C", code], input=git.stdout, check=True)
        environment = os.environ | {"PYTHONPATH": f"{code}{os.pathsep}{ROOT / 'tests'}"}
        recording = [sys.executable, "-m", "releases.record", folder]
        subprocess.run(recording, env=environment, cwd=folder, check=True)
        assert json.loads((folder / "surface.json").read_text())["code"].startswith(code)


def store(commit):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        make(commit, folder, STORED_MODELS)
        with tarfile.open(STORED / f"{commit}.tar.xz", "w:xz") as archive:
            for path in sorted(folder.rglob("*")):
                if path.is_file() and path.suffix != ".png" and "student" not in path.parts:
                    archive.add(path, path.relative_to(folder))


def unpack(commit, folder):
    subprocess.run(["tar", "-xf", STORED / f"{commit}.tar.xz", "-C", folder], check=True)


if __name__ == "__main__":
    store(sys.argv[1])
