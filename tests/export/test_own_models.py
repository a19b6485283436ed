"""What a user's own model may hold."""

import sys

import pytest
import torch

from edgehsi.errors import EdgeHSIError
from edgehsi.models.tracing import onnx_bytes
from edgehsi.training.run import open_run
from tests.support.scenes import read_map

SOURCE = """
from torch import nn

class Third(nn.Module):
    def forward(self, x):
        return x.flatten(2).kthvalue(3).values

class Squeeze(nn.Module):
    def forward(self, x):
        return x.squeeze()

class Squeezed(nn.Sequential):
    def __init__(self, features, classes):
        layers = nn.Conv2d(features, 6, 3), nn.AdaptiveAvgPool2d(1), Squeeze()
        super().__init__(*layers, nn.Linear(6, classes), nn.Softmax(1))

class Net(nn.Sequential):
    def __init__(self, features, classes):
        super().__init__(nn.Conv2d(features, 6, 3), {}, nn.Flatten(), nn.Linear({}, classes))
"""


@pytest.fixture
def train(scene, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(layer="nn.ReLU()", width=294, model="own:Net", epochs=1):
        (tmp_path / "own.py").write_text(SOURCE.format(layer, width))
        flags = ("--model", model, "--split", "none", "--epochs", epochs, "--out", "run")
        cli("train", scene.cube, scene.labels, *flags)

    yield run
    sys.modules.pop("own", None)


@pytest.mark.parametrize("pool", ["nn.AdaptiveAvgPool2d(2)", "nn.AdaptiveMaxPool2d((4, 1))"])
def test_adaptive_pooling_exports(train, scene, tmp_path, cli, pool):
    train(pool, 24)
    exported = cli.json("export", "run", "--model", "own:Net", "--out", "bundle")
    assert exported["sharing"]["patch_macs"] > 5 * 24 * 6 * 9
    cli("stream", "bundle", scene.cube, "--out", "map.hdr", "--max-novelty", "inf")
    oa = cli.json("eval", "run", scene.cube, scene.labels, "--model", "own:Net")["oa"]
    assert (read_map(tmp_path / "map.hdr") == scene.truth).mean() == pytest.approx(oa, abs=1e-3)


def test_a_squeeze_and_a_softmax_are_shared_and_taken_once(train, scene, tmp_path, cli):
    train(model="own:Squeezed", epochs=8)
    exported = cli.json("export", "run", "--model", "own:Squeezed", "--out", "bundle")
    assert not exported["sharing"]["reason"]
    assert exported["sharing"]["patch_macs"] > 3 * exported["macs_per_pixel"]

    model = open_run(tmp_path / "run").load_model("own:Squeezed")
    patches = torch.randn(8, 24, 9, 9)
    with torch.no_grad():
        own, taken = model.network.module(patches), model.network(patches).softmax(1)
        torch.testing.assert_close(taken, own)
        torch.testing.assert_close(model.network(patches[:1]).softmax(1), own[:1])

    # Earlier releases trained such a model with its probabilities as logits.
    weights = {k: v for k, v in model.state_dict().items() if "ends_in_softmax" not in k}
    model.load_state_dict(weights)
    with torch.no_grad():
        torch.testing.assert_close(model.network(patches), own)


def test_a_layer_that_cannot_be_exported_is_named_before_training(train, cli):
    train("Third()", 6)
    assert cli.err.index("its layer 1 (Third)") < cli.err.index("Training")


def test_a_failed_export_prints_no_graph(capfd):
    with pytest.raises(EdgeHSIError, match="cannot be written as ONNX"):
        onnx_bytes(torch.nn.AdaptiveAvgPool2d(2), (torch.zeros(1, 1, 5, 5),))
    assert not capfd.readouterr().out
