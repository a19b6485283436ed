"""The base install on an emulated Orin with 8 of its 12 cores online, from real aarch64 wheels."""

import json
import subprocess

import numpy as np
import pytest

from tests.conftest import folder_named_by
from tests.support.scenes import read_map

pytestmark = pytest.mark.emulated


def on_board(packages, *arguments):
    python = folder_named_by("EDGEHSI_AARCH64") / packages / "python"
    return subprocess.run([python, *map(str, arguments)], capture_output=True, text=True)


def edgehsi(packages, *arguments, status=0):
    done = on_board(packages, "-m", "edgehsi", *arguments, "--json")
    assert done.returncode == status, done.stderr + done.stdout
    return json.loads(done.stdout)


@pytest.mark.parametrize("packages", ["jetpack6", "newest"])
def test_it_passes_doctor_and_makes_this_machines_map(packages, bundle, scene, classify, tmp_path):
    checks = {c["name"]: c for c in edgehsi(packages, "doctor", bundle)["checks"]}
    assert checks["self-test, onnxruntime fp32"]["status"] == "ok"
    assert "ARMv8" in checks["machine"]["detail"]
    assert ("onnxruntime 1.18.1" in checks["versions"]["detail"]) == (packages == "jetpack6")
    out = ("--out", tmp_path / "map.hdr", "--backend", "onnxruntime")
    edgehsi(packages, "stream", bundle, scene.cube, *out)
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))


def test_a_version_that_aborts_there_is_named_and_never_imported(bundle, scene, tmp_path):
    assert on_board("aborting", "-c", "import onnxruntime").returncode < 0
    checks = {c["name"]: c for c in edgehsi("aborting", "doctor", bundle, status=1)["checks"]}
    assert (
        "1.23.2 aborts on a board with cores offline, and 8-11" in checks["onnxruntime"]["detail"]
    )
    out = ("--out", tmp_path / "map.hdr", "--backend", "onnxruntime")
    assert (
        "cores offline"
        in edgehsi("aborting", "stream", bundle, scene.cube, *out, status=1)["error"]
    )
