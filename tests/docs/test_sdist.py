import shutil
import subprocess
import sys
import tarfile

import edgehsi
from tests.conftest import ROOT

SHIPPED = ("edgehsi/", "export/", "calib/", "runtime/", "docs/", "examples/")


def test_the_sdist_holds_the_source_the_manual_and_the_files_to_copy(tmp_path):
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard"]
    names = subprocess.check_output(listing, cwd=ROOT, text=True).splitlines()
    names = [name for name in names if (ROOT / name).is_file()]
    # A clean copy, because setuptools also packs whatever an earlier build's egg-info lists.
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, tmp_path / name)
    build = "from setuptools import build_meta; build_meta.build_sdist('dist')"
    done = subprocess.run([sys.executable, "-c", build], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()

    with tarfile.open(tmp_path / f"dist/edgehsi-{edgehsi.__version__}.tar.gz") as archive:
        packed = {member.name.partition("/")[2]: member for member in archive}
    wanted = {name for name in names if name.startswith(SHIPPED)}
    assert wanted | {"README.md", "Makefile", "constraints.txt", "setup.py"} <= set(packed)
    assert "runtime/edgehsi.service" in wanted
    script = "runtime/setup-jetson.sh"
    assert packed[script].mode == (ROOT / script).stat().st_mode & 0o7777
