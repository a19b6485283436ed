"""`--expect`: each way in which a brought model goes wrong in silence is named."""

import numpy as np
import pytest
import torch

from tests.importing.conftest import FEATURES, ORDER, PATCH, saved
from tests.support import scenes
from tests.support.brought_networks import lively, small_cnn
from tests.support.patch_by_patch import patches_of, run_onnx, to_onnx


@pytest.fixture
def refusal(own, scene, cli, tmp_path):
    def run(expected, *flags, cube=scene.cube, model=own.model):
        flags = *(flags or own.flags), "--expect", saved(tmp_path / "map.npy", expected)
        message = cli.refuses("import", model, cube, *flags, "--out", tmp_path / "bundle")
        assert not (tmp_path / "bundle").exists()
        return message

    return run


def test_the_user_s_map_is_matched_where_it_has_a_class(own, scene, cli, tmp_path):
    damaged = scene.array.astype(np.float32)
    damaged[30, 30] = np.inf
    cube = scenes.write_envi(tmp_path / "cube.hdr", damaged)
    expected = own.map("edge") * (scene.truth != 10)
    flags = "--pad", "edge", "--expect", saved(tmp_path / "map.npy", expected)
    report = cli.json("import", own.model, cube, *own.flags, *flags, "--out", tmp_path / "bundle")
    assert report["preprocessing_checked"] and "unchecked" not in cli.err
    expected[28:33, 28:33] = 0
    assert report["expected_pixels"] == np.count_nonzero(expected)
    assert cli.json("info", tmp_path / "bundle")["verification"]["expected_agreement"] == 1


def test_the_order_of_the_classes(own, refusal):
    assert "are the ids 10, 1, 11, 3" in refusal(own.map(), "--projection", own.projection)


def test_a_map_that_counts_from_zero(own, refusal):
    assert "counted from 0" in refusal(own.probabilities().argmax(axis=2).astype(np.uint8))


def test_the_border(own, refusal, tmp_path):
    torch.manual_seed(0)
    model = to_onnx(lively(small_cnn(FEATURES, PATCH, 4), own.patches), own.patches[:2])
    (tmp_path / "untrained.onnx").write_bytes(model)
    logits = run_onnx(model, patches_of(own.features, PATCH, "reflect"))
    expected = np.array(ORDER, np.uint8)[logits.argmax(axis=1)].reshape(own.map().shape)
    assert "--pad reflect" in refusal(expected, model=tmp_path / "untrained.onnx")


def test_a_pca_that_was_fitted_again(own, refusal, tmp_path):
    with np.load(own.projection) as saved_pca:
        signs = np.array([1, -1, 1])
        flipped = {
            "weight": saved_pca["weight"] * signs[:, None],
            "bias": saved_pca["bias"] * signs,
        }
    np.savez(tmp_path / "again.npz", **flipped)
    flags = "--projection", tmp_path / "again.npz", "--classes", own.classes
    assert "fitted again" in refusal(own.map(), *flags)


def test_patches_with_their_lines_and_samples_swapped(own, refusal):
    logits = run_onnx(own.model.read_bytes(), patches_of(own.features, PATCH).swapaxes(2, 3))
    expected = np.array(ORDER, np.uint8)[logits.argmax(axis=1)].reshape(own.map().shape)
    assert "--layout ncwh" in refusal(expected)


def test_predictions_that_are_no_map(own, refusal):
    for array in (own.map().ravel(), own.probabilities()):
        assert "48 lines by 40 samples" in refusal(array)


def test_a_map_that_is_upside_down(own, refusal):
    assert "upside down" in refusal(own.map()[::-1])


def test_a_scale_factor_that_the_user_s_code_ignores(own, scene, refusal, tmp_path):
    extra = "reflectance scale factor = 10000"
    cube = scenes.write_envi(tmp_path / "scaled.hdr", scene.array, extra=extra)
    assert "weight of --projection by 10000" in refusal(own.map(), cube=cube)
