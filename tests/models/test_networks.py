"""The networks against their definitions, written out plainly."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import ndimage, special
from skimage.filters.rank import entropy

from edgehsi.models.dessa import Ebim
from edgehsi.models.patch_layers import banded, outward_scan, sector_rotations
from edgehsi.models.pixel_layers import Diffusion
from edgehsi.models.registry import NETWORKS, build_model
from edgehsi.models.ssarin import Ssarin, SsarinOptions
from edgehsi.models.ssfan import Ssfan, SsfanOptions, Ssrb
from edgehsi.training.run import open_run


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def default(name, bands=200, features=30, classes=16):
    return build_model(name, NETWORKS[name].Options(), bands, features, classes).eval()


def test_one_sector_of_a_5_by_5_patch():
    assert sector_rotations(5)[1].view(5, 5).tolist() == [
        [10, 5, 0, 1, 2],
        [15, 11, 6, 7, 3],
        [20, 16, 12, 8, 4],
        [21, 17, 18, 13, 9],
        [22, 23, 24, 19, 14],
    ]


@pytest.mark.parametrize("patch", [3, 9, 13, 15])
def test_rotations_are_a_cyclic_group_that_holds_the_quarter_turn(patch):
    index = sector_rotations(patch)
    assert torch.equal(index[2].view(patch, patch), index[0].view(patch, patch).rot90(-1))
    for k in range(8):
        assert torch.equal(index[k][index[1]], index[(k + 1) % 8])


def test_the_scan_visits_every_cell_from_the_centre_out():
    order = outward_scan(11)
    distance = torch.maximum((order // 11 - 5).abs(), (order % 11 - 5).abs())
    assert sorted(order.tolist()) == list(range(121))
    assert (distance.diff() >= 0).all()


@pytest.mark.parametrize("rotation", [True, False])
def test_ssarin_is_invariant_to_sector_rotations_only_with_lsfe(rotation):
    network = Ssarin(6, 4, SsarinOptions(patch=7, width=0.05, rotation=rotation))
    patch = torch.randn(6, 49)
    logits = network(patch[:, sector_rotations(7)].transpose(0, 1).reshape(8, 6, 7, 7))
    assert torch.allclose(logits, logits[0], atol=1e-5) == rotation


def test_sizes_agree_with_the_publications():
    ssarin = default("ssarin", features=50)
    assert ssarin.parameter_count() == pytest.approx(5.24e6, rel=0.01)
    assert ssarin.macs_per_pixel() == pytest.approx(5.66e9, rel=0.02)
    assert default("ssfan", classes=9).parameter_count() == pytest.approx(40_700, rel=0.02)
    assert default("dessa").parameter_count() == pytest.approx(250_000, rel=0.1)


def test_linenet_is_within_its_budget():
    model = default("linenet", 270)
    assert model.macs_per_pixel() <= 20_000
    assert model.network.reach <= 12


def test_the_transfer_matrix_is_the_recurrence():
    block, inputs = Ssrb(3, 20), torch.randn(3, 2, 20)
    decay, state, states = (block.delta0 * block.a0).detach(), torch.zeros(3, 2), []
    assert (decay < 0).any()
    for t in range(20):
        state = decay[..., t] * state + inputs[..., t]
        states.append(state)
    torch.testing.assert_close(inputs @ block.transfer(), torch.stack(states, 2))


def test_entropy_equals_scikit_image():
    levels = np.random.default_rng(0).integers(0, 5, (12, 14), np.uint8)
    found = Ebim(1).entropy(torch.tensor(levels + 0.5).float()[None, None])[0, 0]
    np.testing.assert_allclose(found, entropy(levels, np.ones((3, 3)))[1:-1, 1:-1], atol=1e-5)


SWITCHES = [
    (name, field.name)
    for name, network in NETWORKS.items()
    for field in dataclasses.fields(network.Options)
    if field.type is bool
]


@pytest.mark.parametrize(("name", "switch"), SWITCHES)
def test_every_ablation_changes_the_network_and_survives_freezing(name, switch):
    small = {"width": 0.03, "patch": 5} if name == "ssarin" else {}
    features = 16 if name == "ssarin-line" else 24
    patches, outputs = torch.randn(3, features, 31, 31), []
    for on in (True, False):
        torch.manual_seed(0)
        network = NETWORKS[name](
            features, 5, NETWORKS[name].Options(**small, **{switch: on})
        ).eval()
        trim = 15 - network.reach
        inputs = patches[..., trim : 31 - trim, trim : 31 - trim]
        outputs.append(network(inputs))
        network.freeze()
        torch.testing.assert_close(network(inputs), outputs[-1], atol=1e-5, rtol=1e-4)
    assert not torch.equal(*outputs)


def test_linenet_equals_a_plain_version(trained, scene):
    model = open_run(trained("linenet").run).load_model()
    network, cube = model.network, scene.array[:15, 4:16].astype(np.float32)
    cube[3, 3, 7] *= 3  # a pixel that is not explained
    valid = np.random.default_rng(0).random(cube.shape[:2]) > 0.1
    rows = cube @ model.projection.weight.double().numpy().T
    rows /= rows[..., -1:]
    x = np.dstack([rows[..., :15], abs(rows[..., 15:-1]).max(axis=2) + 1])
    for stage in (stage for stage in network.trunk if isinstance(stage, Diffusion)):
        before, d = x.copy(), stage.radius
        for here in map(tuple, np.argwhere(valid)):
            for there in np.add(here, [(d, 0), (-d, 0), (0, d), (0, -d)]):
                if (there >= 0).all() and (there < valid.shape).all() and valid[tuple(there)]:
                    step = before[tuple(there)] - before[here]
                    x[here] += 0.2 * step * max(0, 1 - step**2 @ stage.contrast.numpy().ravel())
    known = {name: t.numpy() for name, t in network.spectral.novelty.state_dict().items()}
    distance = np.linalg.norm(
        np.einsum("cdf,lsf->lscd", known["whitening"], x) + known["offset"], axis=3
    )
    unexplained = (x[..., -1:] - 1) / known["usual"].T / known["thresholds"][1]
    own = np.maximum(distance / known["thresholds"][0], unexplained**2).min(axis=2).clip(0, 50)
    weight = valid / np.maximum(x[..., -1] - 1, 1)
    logits = network.spectral.classifier.mlp(torch.tensor(x).float()).detach().numpy()
    logits -= 40 * np.maximum(
        distance / known["thresholds"][0] - np.maximum(1.6 * own, 0.8)[..., None], 0
    )
    votes = special.softmax(logits, 2) * weight[..., None]
    tent = np.convolve(*[np.ones(4) / 4] * 2)

    def around(a):
        return ndimage.convolve1d(
            ndimage.convolve1d(a, tent, 0, mode="constant"), tent, 1, mode="constant"
        )

    novelty = np.maximum(np.exp(around(weight * np.log(own)) / around(weight)), own / 2)
    allowed = around(votes) * np.minimum(votes / 1e-4, 1)
    shares = allowed / (allowed.sum(axis=2, keepdims=True) + 1e-4)
    found, found_novelty = model.infer(torch.tensor(cube).transpose(1, 2), torch.tensor(valid))
    assert novelty[3, 3] > 1 > np.median(novelty)
    np.testing.assert_allclose(found_novelty[valid], novelty[valid], rtol=5e-3)
    expected = (
        8 * np.sqrt(shares + 0.002) / (1 + novelty[..., None] ** 2) / model.temperature.item()
    )
    np.testing.assert_allclose(found.transpose(1, 2)[valid], expected[valid], rtol=5e-3, atol=1e-3)


def test_stokens_gate_is_on_the_class_token_alone():
    block, tokens = Ssrb(4, 6), torch.randn(4, 3, 6)
    x = torch.nn.functional.layer_norm(tokens.permute(1, 2, 0), [4])  # (pixels, L, D)
    gate = block.stoken(x.mean(1, keepdim=True)).relu().sigmoid()
    state, outputs = 0, []
    for t, token in enumerate(x.unbind(1)):
        delta = (block.to_delta(token) + block.delta0[:, 0, t]).sigmoid()
        state = (block.delta0 * block.a0)[:, 0, t] * state + delta * block.to_b(token) * token
        stoken = token * (token if t else gate[:, 0])
        outputs.append((block.to_c(token) * state + stoken) * token.sigmoid())
    torch.testing.assert_close(block(tokens).permute(1, 2, 0), torch.stack(outputs, 1))


@pytest.mark.parametrize("gate", ["class_token", "every_token"])
@pytest.mark.parametrize(
    ("patch", "samples", "scan"), [(15, 37, True), (5, 16, True), (9, 1, False)]
)
def test_ssfans_streamed_head_equals_its_plain_one(gate, patch, samples, scan):
    network = Ssfan(6, 5, SsfanOptions(patch, gate=gate, scan=scan)).eval().requires_grad_(False)
    for parameter in network.parameters():
        parameter += 0.3 * torch.randn_like(parameter)
    side = network.window
    shared = torch.randn(16, 3 + side - 1, samples + side - 1)
    windows = shared.unfold(1, side, 1).unfold(2, side, 1).flatten(3).flatten(1, 2).permute(1, 2, 0)
    expected = network.head(network.arrange(windows)).reshape(3, samples, 5).transpose(1, 2)
    torch.testing.assert_close(network.row_head()(shared)[0], expected, atol=1e-4, rtol=1e-4)


def test_a_banded_convolution_is_the_3d_one():
    conv, x = torch.nn.Conv3d(2, 3, (4, 3, 3)), torch.randn(2, 2, 9, 5, 6)
    found = torch.nn.functional.conv2d(x.transpose(1, 2).flatten(1, 2), *banded(conv, 9))
    torch.testing.assert_close(found, conv(x).transpose(1, 2).flatten(1, 2))
