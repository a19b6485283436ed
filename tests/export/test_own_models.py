"""What a user's own model may hold."""

import sys

import pytest
import torch

from edgehsi.errors import EdgeHSIError
from edgehsi.models.tracing import onnx_bytes
from tests.support.scenes import read_map

SOURCE = """
from torch import nn

class Third(nn.Module):
    def forward(self, x):
        return x.flatten(2).kthvalue(3).values

class Net(nn.Sequential):
    def __init__(self, features, classes):
        super().__init__(nn.Conv2d(features, 6, 3), {}, nn.Flatten(), nn.Linear({}, classes))
"""


@pytest.fixture
def train(scene, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(layer, width):
        (tmp_path / "own.py").write_text(SOURCE.format(layer, width))
        flags = ("--model", "own:Net", "--split", "none", "--epochs", 1, "--out", "run")
        cli("train", scene.cube, scene.labels, *flags)

    yield run
    del sys.modules["own"]


@pytest.mark.parametrize("pool", ["nn.AdaptiveAvgPool2d(2)", "nn.AdaptiveMaxPool2d((4, 1))"])
def test_adaptive_pooling_exports(train, scene, tmp_path, cli, pool):
    train(pool, 24)
    cli("export", "run", "--model", "own:Net", "--out", "bundle")
    cli("stream", "bundle", scene.cube, "--out", "map.hdr", "--max-novelty", "inf")
    oa = cli.json("eval", "run", scene.cube, scene.labels, "--model", "own:Net")["oa"]
    assert (read_map(tmp_path / "map.hdr") == scene.truth).mean() == pytest.approx(oa, abs=1e-3)


def test_a_layer_that_cannot_be_exported_is_named_before_training(train, cli):
    train("Third()", 6)
    assert cli.err.index("its layer 1 (Third)") < cli.err.index("Training")


def test_a_failed_export_prints_no_graph(capfd):
    with pytest.raises(EdgeHSIError, match="cannot be written as ONNX"):
        onnx_bytes(torch.nn.AdaptiveAvgPool2d(2), (torch.zeros(1, 1, 5, 5),))
    assert not capfd.readouterr().out
