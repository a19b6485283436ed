"""`import` on ONNX files of each layout and each kind of output."""

import numpy as np
import onnx
import pytest
import torch
from scipy import special
from torch import nn

from tests.importing.conftest import FEATURES, ORDER, PATCH, flown
from tests.sharing.conftest import Apply
from tests.support import brought_networks, scenes
from tests.support.patch_by_patch import patches_of, run_onnx, to_onnx


@pytest.fixture
def imported(scene, tmp_path, cli):
    """Imports a serialised model. Gives the report, then the map and its probabilities."""

    def run(model, *flags, cube=scene.cube, array=scene.array):
        (tmp_path / "model.onnx").write_bytes(model)
        out = "--out", tmp_path / "bundle", "--force"
        report = cli.json("import", tmp_path / "model.onnx", cube, *out, *flags)
        return report, *flown(tmp_path / "bundle", array)

    return run


@pytest.mark.parametrize("pad", ["constant", "reflect"])
def test_the_stream_is_the_user_s_own_map_to_the_last_line(own, imported, cli, pad):
    report, labels, probabilities = imported(own.model.read_bytes(), *own.flags, "--pad", pad)
    np.testing.assert_array_equal(labels, own.map(pad))
    np.testing.assert_allclose(probabilities, own.probabilities(pad), atol=1e-5)
    assert "preprocessing is unchecked" in cli.err and not report["preprocessing_checked"]
    assert report["tensorrt"] and report["agreement"] == 1
    assert report["verification"]["pixels"] == labels.size


# How a user's code arranges (pixels, features, patch, patch), and how the model undoes that.
LAYOUTS = {
    "Keras's 3-D": (
        lambda x: x.permute(0, 2, 3, 1)[..., None],
        lambda x: x[..., 0].permute(0, 3, 1, 2),
    ),
    "a 1 before the features": (lambda x: x[:, None], lambda x: x[:, 0]),
    "cells as tokens": (
        lambda x: x.flatten(2).transpose(1, 2),
        lambda x: x.transpose(1, 2).reshape(-1, FEATURES, PATCH, PATCH),
    ),
    "a batch hidden in a reshape": (lambda x: x, lambda x: x.reshape(6, FEATURES, PATCH, PATCH)),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_it_works_out_the_layout(own, imported, name):
    arrange, undo = LAYOUTS[name]
    model = to_onnx(nn.Sequential(Apply(undo), own.network), arrange(own.patches[:6]))
    report, labels, _ = imported(model, *own.flags)
    np.testing.assert_array_equal(labels, own.map())
    assert report["sharing"]["patch_macs"]  # which only a graph that was taken apart has


def test_it_asks_where_the_shape_does_not_tell(own, imported, scene, cli, tmp_path):
    torch.manual_seed(0)
    layers = nn.Conv2d(FEATURES, 4, 2), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 4)
    network = nn.Sequential(Apply(lambda x: x.permute(0, 3, 1, 2)), *layers)
    patches = patches_of(own.features, FEATURES).transpose(0, 2, 3, 1)
    model = onnx.load_from_string(to_onnx(network, patches[:2]))
    onnx.save(model, tmp_path / "cubic.onnx")
    for axis in model.graph.input[0].type.tensor_type.shape.dim[1:3]:
        axis.dim_param = "side"
    onnx.save(model, tmp_path / "free.onnx")
    flags = scene.cube, *own.flags, "--out", tmp_path / "b"
    assert "--layout nhwc" in cli.refuses("import", tmp_path / "cubic.onnx", *flags)
    assert "--patch" in cli.refuses("import", tmp_path / "free.onnx", *flags)
    settled = "--patch", FEATURES, "--layout", "nhwc"
    found = imported(model.SerializeToString(), *own.flags, *settled)[2]
    expected = special.softmax(run_onnx(model.SerializeToString(), patches), axis=1)
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-5)


ENDINGS = {
    "softmax": (lambda x: x.softmax(1), ("y",), "probabilities"),
    "log-softmax, as a map of one pixel": (
        lambda x: x.log_softmax(1)[..., None, None],
        ("y",),
        "logits",
    ),
    "percentages": (lambda x: 100 * x.softmax(1), ("y",), "shares"),
    "a label alone": (lambda x: x.argmax(1) + 1, ("y",), "logits"),
    "a label and scores": (
        lambda x: (x.argmax(1).float(), x, x.softmax(1)),
        ("a", "b", "c"),
        "probabilities",
    ),
    "scores and features": (lambda x: (x.repeat(1, 2), x), ("a", "b"), "logits"),
}


@pytest.mark.parametrize("name", ENDINGS)
def test_each_output_is_taken_for_what_it_is(own, imported, name):
    ending, outputs, kind = ENDINGS[name]
    model = to_onnx(
        nn.Sequential(own.network, Apply(ending)), own.patches[:2], names=("x", *outputs)
    )
    report, labels, probabilities = imported(model, *own.flags)
    assert report["output"] == kind
    np.testing.assert_array_equal(labels, own.map())
    np.testing.assert_allclose(probabilities, own.probabilities(), atol=1e-5)


def test_a_flat_patch_of_one_pixel_that_is_squeezed_at_the_end(own, imported):
    as_patch = Apply(lambda x: x.reshape(1, PATCH, PATCH, FEATURES).permute(0, 3, 1, 2))
    network = nn.Sequential(as_patch, own.network, Apply(lambda x: x.squeeze()))
    model = to_onnx(network, own.patches[:1].flatten(1), free_batch=False)
    np.testing.assert_array_equal(imported(model, *own.flags, "--layout", "nhwc")[1], own.map())


def test_one_sigmoid_is_the_second_of_two_classes(own, imported):
    network = nn.Sequential(own.network, Apply(lambda x: (x[:, 0] - x[:, 1]).sigmoid()))
    found = imported(to_onnx(network, own.patches[:2]), "--projection", own.projection)[2]
    first, second = own.probabilities()[..., 0], own.probabilities()[..., 1]
    np.testing.assert_allclose(found[..., 1], first / (first + second), atol=1e-5)


def with_its_own_preprocessing(scene, normalise, patch):
    """A model of raw counts, and its patches."""
    torch.manual_seed(0)
    network = nn.Sequential(Apply(normalise), brought_networks.small_cnn(scenes.BANDS, patch, 4))
    patches = torch.from_numpy(patches_of(scene.array, patch, "reflect"))
    return to_onnx(brought_networks.lively(network, patches), patches[:2]), patches.numpy()


def test_a_model_that_normalises_each_spectrum_never_sees_zeros(scene, imported, cli):
    def standard_normal_variate(x):
        return (x - x.mean(1, keepdim=True)) / x.std(1, keepdim=True)

    model, patches = with_its_own_preprocessing(scene, standard_normal_variate, 3)
    damaged = scene.array.astype(np.float32)
    damaged[20, 20] = np.nan
    _, labels, _ = imported(model, array=damaged)
    assert "mirrored instead" in cli.err
    assert np.argwhere(labels == 0).tolist() == [[20, 20]]
    expected = run_onnx(model, patches).argmax(axis=1).reshape(labels.shape) + 1
    expected[19:22, 19:22] = labels[19:22, 19:22]
    np.testing.assert_array_equal(labels, expected)


def test_a_bad_pixel_is_typical_ground_to_a_model_of_raw_counts(scene, imported):
    model, _ = with_its_own_preprocessing(scene, lambda x: (x - 2400) / 300, 3)
    damaged, mended = (scene.array.astype(np.float32) for _ in range(2))
    damaged[20, 20] = np.nan
    mended[20, 20] = scene.array.mean(axis=(0, 1))
    found = imported(model, array=damaged)[2]
    expected = special.softmax(run_onnx(model, patches_of(mended, 3)), axis=1).reshape(found.shape)
    expected[20, 20] = 0
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_model_may_take_only_the_good_bands_or_blanked_ones(scene, imported, tmp_path, cli):
    torch.manual_seed(0)
    blanked = scene.array.copy()
    blanked[..., 7] = 0
    spectra = torch.tensor(
        np.delete(blanked, [0, 12, 13], 2).reshape(-1, 1, 21), dtype=torch.float32
    )
    network = nn.Sequential(
        Apply(lambda x: x / 1000), brought_networks.spectral_cnn(21, len(ORDER))
    )
    model = to_onnx(brought_networks.lively(network, spectra), spectra[:1], 11, free_batch=False)
    cube = scenes.write_envi(tmp_path / "blanked.hdr", blanked)
    _, labels, _ = imported(model, "--bad-bands", "0,12-13", cube=cube, array=blanked)
    expected = run_onnx(model, spectra.numpy(), batch=1).argmax(axis=1) + 1
    np.testing.assert_array_equal(labels.ravel(), expected)
    assert "stuck" not in cli.err


def test_weights_beside_the_file_are_read(own, scene, cli, tmp_path):
    options = {"save_as_external_data": True, "location": "weights.bin", "size_threshold": 64}
    onnx.save(onnx.load(own.model), tmp_path / "model.onnx", **options)
    cli("import", tmp_path / "model.onnx", scene.cube, *own.flags, "--out", tmp_path / "bundle")
    np.testing.assert_array_equal(flown(tmp_path / "bundle", scene.array)[0], own.map())
