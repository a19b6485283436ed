"""The invariant: a stream gives what torch gives on the whole scene, at every pixel."""

import functools
import json

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import edgehsi
from edgehsi.export import bundling
from edgehsi.models.patch_layers import sector_rotations
from edgehsi.training.run import open_run
from tests.conftest import MODELS


@functools.cache
def load(run):
    return open_run(run).load_model()


def streamed(bundle, cube, pushes, block):
    with edgehsi.StreamClassifier(bundle, block=block, probabilities=True) as classifier:
        parts = [classifier.push(lines) for lines in np.split(cube, sorted(pushes))]
        parts.append(classifier.flush())
    assert [part.first_line for part in parts[1:]] == np.cumsum(
        [len(p) for p in parts[:-1]]
    ).tolist()
    return np.concatenate([part.probabilities for part in parts])


@settings(max_examples=60)
@given(
    lines=st.integers(1, 30),
    samples=st.integers(1, 40),
    block=st.integers(1, 33),
    pushes=st.lists(st.integers(0, 30), max_size=6),
)
def test_linenet_at_any_size_block_and_pushes(trained, scene, lines, samples, block, pushes):
    cube = scene.array[5 : 5 + lines, :samples]
    values = torch.tensor(cube.astype(np.float32)).transpose(1, 2)
    expected = load(trained("linenet").run).logits(values, torch.ones(lines, samples)).softmax(1)
    found = streamed(trained("linenet").bundle, cube, pushes, block)
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("lines", "samples", "block"), [(19, 11, 4), (2, 1, 1), (3, 17, 16)])
def test_every_model_equals_its_plain_per_patch_form(trained, scene, name, lines, samples, block):
    made, cube = trained(name), scene.array[4 : 4 + lines, 5 : 5 + samples]
    model = load(made.run)
    values, valid = cube.transpose(0, 2, 1).astype(np.float32), np.ones((lines, samples), bool)
    features = model.projection(torch.tensor(values), torch.tensor(valid))
    if not model.network.continuous:  # grey levels: start from the same rounding
        rounded = bundling.graph_features(onnx.load(made.bundle / "step.onnx"), values, valid)
        torch.testing.assert_close(rounded, features, atol=1e-4, rtol=0)
        features = rounded
    side = 2 * model.network.reach + 1
    padded = functional.pad(features[0], [side // 2] * 4)
    patches = [padded[:, i : i + side, j : j + side] for i in range(lines) for j in range(samples)]
    with torch.no_grad():
        expected = (model.network(torch.stack(patches)) / model.temperature).softmax(1)
    found = streamed(made.bundle, cube, [1], block).transpose(0, 2, 1).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, atol=1e-4, rtol=0)
    assert made.metrics["oa"] > 0.6  # the weights are trained ones


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirror", [1, -1])
def test_the_map_turns_and_mirrors_with_the_scene(classify, scene, turns, mirror):
    def move(array):
        return np.rot90(array[:, ::mirror], turns)

    np.testing.assert_array_equal(classify(move(scene.array)), move(classify(scene.array)))


@pytest.mark.parametrize("name", MODELS)
def test_the_graph_is_plain_opset_17_that_tensorrt_takes(trained, name):
    graph = onnx.load(trained(name).bundle / "step.onnx")
    assert [(entry.domain, entry.version) for entry in graph.opset_import] == [("", 17)]
    assert not {node.op_type for node in graph.graph.node} & {"Loop", "Scan", "If"}
    manifest = json.loads((trained(name).bundle / "manifest.json").read_text())
    assert manifest["verification"]["tensorrt_problems"] == []
    assert 0 < manifest["verification"]["max_probability_error"] <= 1e-4


def test_ssarins_rotation_is_one_gather_by_one_constant(trained):
    graph = onnx.load(trained("ssarin").bundle / "step.onnx").graph
    (index,) = [tensor for tensor in graph.initializer if list(tensor.dims) == [8, 25]]
    np.testing.assert_array_equal(onnx.numpy_helper.to_array(index), sector_rotations(5))
    assert [node.op_type for node in graph.node if index.name in node.input] == ["Gather"]


def test_a_mismatch_writes_no_bundle(trained, tmp_path, cli, monkeypatch):
    class Skewed(bundling.Step):
        def __init__(self, model):
            super().__init__(model)
            self.projection.bias[0] += 0.05

    monkeypatch.setattr(bundling, "Step", Skewed)
    message = cli.refuses("export", trained("linenet").run, "--out", tmp_path / "b", status=1)
    assert "differs from torch" in message
    assert not list(tmp_path.iterdir())


def test_export_reports_its_costs_and_warns_of_a_slow_model(trained, tmp_path, cli, monkeypatch):
    assert "lines of look-ahead" in cli("export", trained("linenet").run, "--out", tmp_path / "a")
    assert "too slow" not in cli.err
    monkeypatch.setattr(bundling, "_CPU_MACS_PER_SECOND", 1e8)
    cli("export", trained("linenet").run, "--out", tmp_path / "b")
    assert "far too slow for a camera" in cli.err
