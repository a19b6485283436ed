import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA

from edgehsi.training import losses
from edgehsi.training.run import open_run
from edgehsi.training.temperature import fit_temperature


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
