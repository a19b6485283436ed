"""What cannot be streamed is refused, with the way forward and with nothing written."""

import pickle

import numpy as np
import onnx
import pytest
import skl2onnx
import torch
from sklearn.linear_model import Ridge
from torch import nn

from edgehsi.importing.model_file import MAX_MODEL_BYTES
from tests.importing.conftest import FEATURES
from tests.sharing.conftest import Apply
from tests.support.patch_by_patch import to_onnx


@pytest.fixture
def refusal(own, scene, cli, tmp_path):
    def run(model, *flags):
        if isinstance(model, onnx.ModelProto):
            model = model.SerializeToString()
        if isinstance(model, bytes):
            (tmp_path / "model.onnx").write_bytes(model)
            model = tmp_path / "model.onnx"
        flags = flags or ("--projection", own.projection)
        message = cli.refuses("import", model, scene.cube, *flags, "--out", tmp_path / "bundle")
        assert not (tmp_path / "bundle").exists()
        return message

    return run


@pytest.mark.parametrize("free", [False, True])
def test_a_segmentation_network(refusal, free):
    network = nn.Conv2d(FEATURES, 4, 3, padding=1)
    model = onnx.load_from_string(to_onnx(network, torch.zeros(1, FEATURES, 48, 40)))
    for value in (*model.graph.input, *model.graph.output) if free else ():
        for name, axis in zip("hw", value.type.tensor_type.shape.dim[2:], strict=True):
            axis.dim_param = name
    assert "segmentation network" in refusal(model)


def test_several_inputs(own, refusal):
    model = onnx.load(own.model)
    model.graph.input.append(onnx.helper.make_tensor_value_info("lidar", 1, ["n", 1]))
    assert "2 inputs (x, lidar)" in refusal(model)


def test_a_regression(own, refusal):
    one_number = nn.Sequential(own.network, Apply(lambda x: x[:, :1]))
    assert "is a regression" in refusal(to_onnx(one_number, own.patches[:2]))
    features = own.features.reshape(-1, FEATURES).astype(np.float32)
    assert "is a regression" in refusal(
        skl2onnx.to_onnx(Ridge().fit(features, features**2), features)
    )


@pytest.mark.parametrize(("domain", "op"), [("com.example", "Relu"), ("", "SelectiveScan")])
def test_an_unknown_operator(own, refusal, domain, op):
    model = onnx.load(own.model)
    node = next(node for node in model.graph.node if node.op_type == "Relu")
    node.domain, node.op_type = domain, op
    assert f"unknown operator {domain}{'.' * bool(domain)}{op}" in refusal(model)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(own, refusal, tmp_path):
    trap = Trap(tmp_path / "sprung")
    torch.save({"weights": trap}, tmp_path / "best.pth")
    assert "checkpoint" in refusal(tmp_path / "best.pth")
    assert "import_model" in refusal((tmp_path / "best.pth").read_bytes())
    assert "pickled" in refusal(pickle.dumps(trap))
    (tmp_path / "pca.npz").write_bytes(pickle.dumps(trap))
    assert "numpy.savez" in refusal(own.model, "--projection", tmp_path / "pca.npz")
    np.savez(tmp_path / "pca.npz", weight=np.array([trap]), bias=np.zeros(1))
    assert "pca.npz" in refusal(own.model, "--projection", tmp_path / "pca.npz")
    assert not trap.path.exists()


def test_a_file_that_is_too_large_or_damaged(own, refusal, tmp_path):
    with (tmp_path / "large.onnx").open("wb") as file:
        file.truncate(MAX_MODEL_BYTES + 1)
    assert "larger than 512 MiB" in refusal(tmp_path / "large.onnx")
    assert "damaged" in refusal(own.model.read_bytes()[:-200])
    assert "damaged" in refusal(b"")


@pytest.mark.parametrize("location", ["../weights.bin", "link.bin", "absolute", "gone.bin"])
def test_weights_that_lie_elsewhere(own, refusal, tmp_path, location):
    (folder := tmp_path / "model").mkdir()
    model = onnx.load(own.model)
    tensor = model.graph.initializer[0]
    (tmp_path / "weights.bin").write_bytes(tensor.raw_data)
    (folder / "link.bin").symlink_to(tmp_path / "weights.bin")
    where = str(tmp_path / "weights.bin") if location == "absolute" else location
    onnx.external_data_helper.set_external_data(tensor, where)
    tensor.ClearField("raw_data")
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    cause = "is missing" if location == "gone.bin" else "outside its folder"
    assert cause in refusal(folder / "model.onnx")


def test_a_model_whose_answer_depends_on_its_batch(own, refusal):
    network = nn.Sequential(Apply(lambda x: x - x.mean(0)), own.network)
    assert "model.eval()" in refusal(to_onnx(network, own.patches[:2]))


def test_a_projection_that_is_missing_or_does_not_fit(own, refusal, tmp_path):
    assert "--projection" in refusal(own.model, "--classes", own.classes)
    weight, bias = np.ones((FEATURES, 24)), np.zeros(FEATURES)
    for arrays, said in [
        ({"weight": weight.T, "bias": bias}, "transposed"),
        ({"weight": weight[:, 1:], "bias": bias}, "takes 23 bands"),
        ({"weight": weight[1:], "bias": bias[1:]}, "patch of 2 features"),
        ({"weight": weight * np.inf, "bias": bias}, "not finite"),
        ({"components": weight, "mean": bias}, "not both weight and bias"),
    ]:
        np.savez(tmp_path / "pca.npz", **arrays)
        assert said in refusal(own.model, "--projection", tmp_path / "pca.npz")


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("id,name\n0,a\n1,b\n2,c\n3,d", "line 2: the id 0 means unclassified"),
        ("id,name\n1,a\n1,b\n2,c\n3,d", "line 3"),
        ("id,name\n1,a\n2,b\n3,c", "lists 3 classes"),
        ("index,label\n1,a\n2,b\n3,c\n4,d", "Give it id and name"),
    ],
)
def test_a_list_of_classes_that_does_not_fit(own, refusal, tmp_path, table, said):
    (tmp_path / "classes.csv").write_text(table)
    flags = "--projection", own.projection, "--classes", tmp_path / "classes.csv"
    assert said in refusal(own.model, *flags)


def test_force_spares_a_model_that_is_kept_in_the_bundle(own, own_bundle, scene, cli):
    (model := own_bundle / "mine.onnx").write_bytes(own.model.read_bytes())
    flags = *own.flags, "--out", own_bundle, "--force"
    assert "holds the input" in cli.refuses("import", model, scene.cube, *flags)
    assert "edgehsi import" in cli.refuses(
        "stream", model, scene.cube, "--out", own_bundle / "m.hdr"
    )
