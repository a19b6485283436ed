import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_info, threadpool_limits

from edgehsi.models.patch_layers import MaskedBatchNorm
from edgehsi.training import losses, patches
from edgehsi.training.losses import fit_temperature
from edgehsi.training.run import open_run
from edgehsi.training.threads import one_thread


def test_pca_equals_scikit_learn(trained, scene):
    projection = open_run(trained("dessa").run).load_model().projection
    spectra = scene.array.reshape(-1, 24).astype(float)
    found = spectra @ projection.weight.double().numpy().T + projection.bias.numpy().T
    expected = PCA(whiten=True).fit_transform(spectra)
    np.testing.assert_allclose(np.abs(found), np.abs(expected), atol=5e-3)


def test_ngce_nce_by_hand():
    p = np.array([0.7, 0.2, 0.1])
    expected = (1 - 0.2**0.7) / (3 - (p**0.7).sum()) + np.log(0.2) / np.log(p).sum()
    assert losses.ngce_nce(torch.tensor(p).log()[None], torch.tensor([1])).item() == pytest.approx(
        expected
    )


def test_dynamic_weights_follow_equation_12_within_bounds():
    targets, predicted = torch.tensor([0, 0, 1, 1, 2]), torch.tensor([0, 0, 1, 0, 0])
    assert losses.dynamic_weights(predicted, targets, 4).tolist() == pytest.approx([0.5, 1, 2, 1])


def test_the_temperature_undoes_overconfidence():
    torch.manual_seed(0)
    logits = 2 * torch.randn(20_000, 5)
    targets = torch.multinomial(logits.softmax(1), 1)[:, 0]
    assert fit_temperature(3 * logits, targets) == pytest.approx(3, rel=0.05)


def test_rare_classes_weigh_more_from_the_start():
    weights = losses.rarity_weights(torch.tensor([0] * 16 + [1] * 4 + [2]), 3)
    assert (weights / weights[0]).tolist() == pytest.approx([1, 2, 4])
    assert weights @ torch.tensor([16.0, 4, 1]) == pytest.approx(21)


@pytest.mark.parametrize("area", [40_000, 2_000])
def test_tiles_hold_each_labelled_pixel_once_with_its_patch(monkeypatch, area):
    monkeypatch.setattr(patches, "_STEP_AREA", area)
    rng, reach = np.random.default_rng(0), 2
    indices = [np.where(rng.random(shape) < 0.1, 0, -1) for shape in ((70, 45), (20, 50))]
    caches = [rng.random((len(i) + 4, i.shape[1] + 4, 1), np.float32) for i in indices]
    examples, seen = patches.TileDataset(caches, indices, reach, 1), set()
    for _ in range(200):
        x, targets = examples.batch(None)
        tile, line, sample = x[:, 1].nonzero().T
        assert len(targets) == len(tile)
        seen |= set(x[tile, 0, line - reach, sample + reach].tolist())
    corners = (cache[:-4, 4:, 0][i >= 0] for cache, i in zip(caches, indices, strict=True))
    assert seen == set(np.concatenate(list(corners)).tolist())


def test_batch_norm_on_tiles_sees_only_the_marked_pixels():
    norm, plain, x = MaskedBatchNorm(3, bands=2), torch.nn.BatchNorm1d(3), torch.randn(2, 6, 9, 9)
    norm.where = torch.rand(2, 5, 5) < 0.5
    marked = x[..., 2:-2, 2:-2].permute(0, 2, 3, 1)[norm.where]
    found = norm(x)[..., 2:-2, 2:-2].permute(0, 2, 3, 1)[norm.where]
    torch.testing.assert_close(found.reshape(-1, 3), plain(marked.reshape(-1, 3)))
    torch.testing.assert_close(norm.running_var, plain.running_var)


def test_one_thread_holds_for_every_library_and_is_undone():
    def threads():
        pools = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
        return {torch.get_num_threads(), *pools}

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    with threadpool_limits(2, user_api="blas"):
        with one_thread():
            assert threads() == {1}
        assert threads() == {2}
    torch.set_num_threads(before)


def test_jitter_stays_within_each_patch_and_seldom_centres_on_the_label():
    torch.manual_seed(0)
    ground = np.indices((9, 25)).transpose(1, 2, 0).astype(np.float32)  # each cell's own place
    labels = np.full((5, 21), -1)
    labels[2, [2, 18]] = 0, 1
    dataset = patches.PatchDataset([ground], [labels], 2)
    dataset.jitter = True
    x, targets = dataset.batch(torch.arange(2).repeat(300))
    labelled = torch.tensor([[4, 4], [4, 20]])[targets]
    offsets = (x - labelled[..., None, None]).round()
    assert offsets.abs().max() == 2
    distances = offsets[:, :, 2, 2].abs().sum(1)
    assert 0.1 < (distances == 0).float().mean() < 0.3
    assert distances.max() == 3
