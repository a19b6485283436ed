"""The proof on a real board: `pytest -m gpu`."""

import shutil

import pytest

from tests.conftest import MODELS
from tests.support.scenes import read_map


@pytest.mark.gpu
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_a_real_engine_makes_the_cpus_map(calibrated, scene, tmp_path, cli, name, precision):
    bundle = shutil.copytree(calibrated(name).bundle, tmp_path / "bundle")
    cli("build", bundle, "--samples", 40, "--precision", precision)
    cli(
        "stream",
        bundle,
        scene.cube,
        "--out",
        tmp_path / "gpu.hdr",
        "--backend",
        "tensorrt",
        "--block",
        7,
    )
    cli("stream", bundle, scene.cube, "--out", tmp_path / "cpu.hdr", "--backend", "onnxruntime")
    same = (read_map(tmp_path / "gpu.hdr") == read_map(tmp_path / "cpu.hdr")).mean()
    assert same > (0.999 if precision == "fp32" else 0.97)
    assert cli.json("doctor", bundle)["ok"]
