"""ssarin-line against SSARIN's own rotations, and against its definition written out plainly."""

import numpy as np
import onnx
import pytest
import torch
from scipy import special

import edgehsi
from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.models.ssarin import Ssarin, SsarinOptions
from edgehsi.models.ssarin_line import SsarinLine, SsarinLineOptions
from edgehsi.training.recipe import Recipe
from edgehsi.training.run import open_run
from tests.conftest import QUICK

RINGS = [(1, 2, 4, 6), (1, 2, 3, 4, 5, 6), (5, 3), (1,)]


def untrained(rings, attention=True):
    torch.manual_seed(0)
    network = SsarinLine(16, 5, SsarinLineOptions(rings, attention=attention))
    for parameter in network.requires_grad_(False).parameters():
        parameter += 0.3 * torch.randn_like(parameter)
    return network.double().eval()


def rotated_by_ssarin(patch):
    """(side, side, channels) to (8, side, side, channels), as SSARIN's encoder is given them."""
    ssarin = Ssarin(4, 2, SsarinOptions(patch=len(patch), width=0.01))
    return ssarin.arrange(patch.flatten(0, 1)[None]).reshape(8, *patch.shape)


def random_patch(network):
    side = 2 * network.reach + 1
    return 0.5 * torch.randn(side, side, 16, dtype=torch.float64)


@pytest.mark.parametrize("attention", [True, False])
@pytest.mark.parametrize("rings", RINGS)
def test_it_is_invariant_to_all_eight_of_ssarins_rotations(rings, attention):
    network = untrained(rings, attention)
    patches = rotated_by_ssarin(random_patch(network)).permute(0, 3, 1, 2)
    assert len(patches.unique(dim=0)) == 8
    logits = network(patches)
    assert (logits - logits[0]).abs().max() < 1e-12
    # It does see the order of the sectors, which a mirror reverses.
    assert (network(patches.flip(2)) - logits).abs().max() > 1e-3


def test_a_flown_bundle_is_invariant_too(trained, scene):
    patch = torch.tensor(scene.array[8:17, 6:15].astype(np.float32))
    cube = rotated_by_ssarin(patch).flatten(0, 1).numpy()
    bundle = trained("ssarin-line").bundle
    with edgehsi.StreamClassifier(bundle, probabilities=True, max_novelty=np.inf) as classifier:
        parts = classifier.push(cube), classifier.flush()
    probabilities = np.concatenate([part.probabilities for part in parts])
    centres, beside = probabilities[4::9, :, 4], probabilities[4::9, :, 7]
    assert np.ptp(centres, axis=0).max() < 1e-5
    assert np.ptp(beside, axis=0).max() > 1e-2


@pytest.mark.parametrize("rings", RINGS)
def test_it_equals_a_plain_version_that_turns_the_patch(rings):
    network = untrained(rings)
    patch, middle = random_patch(network), network.reach
    known = {name[8:]: t.numpy().squeeze() for name, t in network.state_dict().items()}

    def layer(name, x):
        return known[f"{name}.weight"] @ x + known[f"{name}.bias"]

    around = patch[middle - 1 : middle + 2, middle - 1 : middle + 2].flatten(0, 1).numpy()
    centre = (around[4] + np.delete(around, 4, 0).mean(0)) / 2
    sectors, sums, totals = [], 0, 0
    for turned in rotated_by_ssarin(patch).numpy():
        # The first sector lies above the centre and to its left.
        runs = np.array([turned[middle - r, middle - r : middle].mean(0) for r in rings])
        distance = (runs - centre) ** 2 @ np.exp(known["means.log_contrast"])
        weights = special.expit(known["means.ring_bias"] - distance)
        sectors.insert(0, np.average([centre, *runs], 0, [0.5, *weights]))
        sums += weights @ runs
        totals += weights.sum()
    branches = [np.concatenate(np.roll(sectors, k, 0)[:3]) for k in range(8)]
    encoded = np.mean([layer("lsfe.conv", branch).clip(0) for branch in branches], 0)
    whole = (centre + sums) / (1 + totals)
    expected = layer("classifier", layer("lwfe", np.r_[encoded, whole]).clip(0))
    np.testing.assert_allclose(network(patch.permute(2, 0, 1)[None])[0], expected, atol=1e-10)


def test_the_graph_projects_once_and_rotates_by_one_gather(trained):
    bundle = trained("ssarin-line").bundle
    graph = onnx.load(bundle / "step.onnx").graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    indices = [constants[node.input[1]] for node in graph.node if node.op_type == "Gather"]
    assert [list(index.dims) for index in indices if len(index.dims) > 1] == [[48, 8]]
    assert sum(node.name.endswith("projection/Conv") for node in graph.node) == 1
    assert open_bundle(bundle).manifest.graphs[0].halves
    assert not open_bundle(trained("acas2f2n").bundle).manifest.graphs[0].halves


def test_by_default_and_only_with_relight_is_a_dimmer_flight_known_ground(trained, scene, tmp_path):
    (recipe := tmp_path / "recipe.yaml").write_text(f"relight: false\n{QUICK['ssarin-line']}")
    settings = {"model": "ssarin-line", "split": "random", "config": recipe}
    assert edgehsi.train(scene.cube, scene.labels, out=tmp_path / "run", **settings)["oa"] > 0.8
    values, valid = torch.tensor(scene.array.astype("f4")).transpose(1, 2), torch.ones(48, 40)
    plain, relit = (
        open_run(r).load_model() for r in (tmp_path / "run", trained("ssarin-line").run)
    )
    dim, bright = relit.infer(0.3 * values, valid), relit.infer(values, valid)
    torch.testing.assert_close(dim, bright, atol=1e-3, rtol=1e-3)
    assert dim[1].median() < 1 < plain.infer(0.3 * values, valid)[1].median()


@pytest.mark.parametrize("network", [{"rings": []}, {"rings": [0]}, {"rings": [32]}, {"width": 1}])
def test_impossible_options_are_refused(network):
    with pytest.raises(InputError, match=next(iter(network))):
        Recipe("ssarin-line", network).options()
