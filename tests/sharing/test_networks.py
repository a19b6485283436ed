"""The compiler on networks of the published kinds, against torch patch by patch."""

import pytest
import torch
from torch import nn

from edgehsi.export.rules import check_rules
from edgehsi.sharing.forms import form_as_written
from tests.sharing.conftest import CLASSES, Apply, Compiled
from tests.support import brought_networks as networks

AS_3D = Apply(lambda x: x.unsqueeze(1))
# The network, its features and patch, the least saving in MACs, and why sharing ends.
NETWORKS = {
    "small": (lambda: networks.small_cnn(6, 9, CLASSES), 6, 9, 10, None),
    "pooled": (lambda: networks.pooled_cnn(6, 9, CLASSES, 0.1), 6, 9, 25, None),
    "hybridsn": (
        lambda: nn.Sequential(AS_3D, networks.hybridsn(15, 13, CLASSES, 0.2)),
        15,
        13,
        15,
        None,
    ),
    "hamida": (lambda: nn.Sequential(AS_3D, networks.hamida(12, 7, CLASSES)), 12, 7, 5, None),
    "branches": (lambda: networks.Branches(5, 8, CLASSES), 5, 8, 10, None),
    "ssftt": (lambda: nn.Sequential(AS_3D, networks.Ssftt(8, CLASSES, 16)), 8, 13, 20, "Softmax"),
    "transformer": (lambda: networks.Transformer(20, 3, CLASSES), 20, 3, 1.05, "each cell"),
    "padded": (lambda: networks.padded_cnn(5, 5, CLASSES, 0.2), 5, 5, 1, "pads inside"),
    "spectral": (
        lambda: nn.Sequential(
            Apply(lambda x: x.flatten(1)[:, None]), networks.spectral_cnn(24, CLASSES)
        ),
        24,
        1,
        1,
        None,
    ),
    "recurrent": (
        lambda: nn.Sequential(nn.Flatten(), networks.SpectralGru(CLASSES)),
        9,
        1,
        1,
        "GRU",
    ),
}


def compiled(name, **options):
    torch.manual_seed(0)
    make, features, patch, *_ = NETWORKS[name]
    return Compiled(make(), features, patch, **options)


@pytest.mark.parametrize("name", NETWORKS)
def test_every_form_is_exact_and_keeps_to_tensorrt_s_rules(name):
    model, (*_, saving, ending) = compiled(name), NETWORKS[name]
    forms = model.forms()
    for form in forms:
        assert model.error(form) < 2e-5
        assert not check_rules(form.graph)
    sharing = forms[0].sharing
    assert sharing.patch_macs / forms[0].macs_per_pixel >= saving
    assert sharing.patch_macs == forms[-1].macs_per_pixel
    assert ending in f"{sharing.ended_at} {sharing.reason}" if ending else not sharing.ended_at


@pytest.mark.parametrize("name", ["branches", "ssftt", "transformer", "recurrent"])
@pytest.mark.parametrize(("batch", "opset"), [(1, 14), (4, 20), (16, 18)])
def test_a_fixed_batch_and_another_opset_change_nothing(name, batch, opset):
    if (name, batch) == ("branches", 1):
        batch = 2  # its squeeze() would take a batch of one too
    model = compiled(name, batch=batch, opset=opset)
    form = model.forms()[0]
    assert model.error(form) < 2e-5
    assert form.macs_per_pixel == compiled(name).forms()[0].macs_per_pixel


@pytest.mark.parametrize("opset", [9, 11, 13])
def test_an_old_opset_is_shared_too(opset):
    model = compiled("pooled", opset=opset)
    assert model.error(model.forms()[0]) < 2e-5


@pytest.mark.parametrize("pad", ["constant", "reflect", "symmetric", "edge"])
def test_every_border_is_numpy_s_even_in_a_scene_smaller_than_the_patch(pad):
    model = compiled("small", pad=pad)
    form = model.forms()[0]
    for lines, samples, block in [(1, 1, 1), (2, 3, 1), (4, 5, 3), (5, 4, 64), (14, 11, 1)]:
        assert model.error(form, lines, samples, block) < 2e-5


@pytest.mark.parametrize("batch", [None, 4])
def test_the_user_s_own_nodes_serve_when_nothing_else_does(batch):
    model = compiled("ssftt", batch=batch)
    assert model.error(form_as_written(model.classifier, model.front, "a test")) < 2e-5


def test_the_exporter_s_own_nodes_are_mended():
    model = compiled("ssftt")
    broken = " ".join(map(str, check_rules(model.classifier.model)))
    assert "If node" in broken and "negative index" in broken
    for form in model.forms():
        assert not check_rules(form.graph)
