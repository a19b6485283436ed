"""A model that is trained in the sun, on a real scene, is flown over shadows."""

import numpy as np
import pytest
import torch
from tensorly.datasets import load_indian_pines

import edgehsi
from edgehsi.demo.indian_pines import PEDESTAL
from edgehsi.training import splits
from edgehsi.training.run import open_run
from tests.conftest import USUAL_DESIGN
from tests.support.scenes import write_envi


@pytest.fixture(scope="module")
def accuracy_in(tmp_path_factory):
    """Gives the share of unseen ground that is right, and not refused, in some light."""
    folder = tmp_path_factory.mktemp("shade")
    scene = load_indian_pines()
    ids, nm = map(np.array, scene.ticks)
    bands = (nm >= 450) & (nm <= 947)
    cube = (scene.tensor[..., bands] - PEDESTAL).astype("f4")
    train = splits.field_starts(ids, 0.35, 0, True)
    tested = (ids > 0) & ~splits.near(train, 7)
    np.save(folder / "labels.npy", ids * train)
    (folder / "recipe.yaml").write_text(USUAL_DESIGN.replace("}", ", brightness: false}"))
    header = write_envi(folder / "cube.hdr", cube, wavelengths=nm[bands])
    settings = {"out": folder / "run", "split": "none", "config": folder / "recipe.yaml"}
    edgehsi.train(header, folder / "labels.npy", **settings)
    model = open_run(folder / "run").load_model()

    def accuracy(light):
        values = torch.tensor((cube * light(nm[bands])).astype("f4")).transpose(1, 2)
        logits, novelty = model.infer(values, torch.ones(ids.shape))
        return ((logits.argmax(1).numpy() + 1 == ids) & (novelty.numpy() <= 1))[tested].mean()

    return accuracy


@pytest.mark.parametrize("share", [1, 0.5])
def test_shade_costs_under_ten_points(accuracy_in, share):
    shaded = np.random.default_rng(0).random((29, 29)).repeat(5, 0).repeat(5, 1) < share
    in_sun = accuracy_in(np.ones_like)
    in_shade = accuracy_in(lambda nm: np.where(shaded[..., None], 0.29 * (nm / 450) ** -1.2, 1))
    assert in_sun > 0.78
    assert in_shade > in_sun - 0.1
