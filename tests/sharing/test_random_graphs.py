"""Seeded random graphs: every form must give what torch gives, patch by patch."""

import random

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.sharing.conftest import CLASSES, Apply, Compiled


class Combined(nn.Module):
    """Two branches, cropped anywhere to a common size, and then joined."""

    def __init__(self, first, second, join, rng):
        super().__init__()
        self.branches = nn.ModuleList([first, second])
        self.join = join
        self.shares = [rng.random() for _ in range(4)]

    def forward(self, x):
        parts = [branch(x) for branch in self.branches]
        sizes = [min(int(part.shape[axis]) for part in parts) for axis in (2, 3)]
        shares = iter(self.shares)
        for n, part in enumerate(parts):
            for axis, size in zip((2, 3), sizes, strict=True):
                part = part.narrow(axis, round(next(shares) * (int(part.shape[axis]) - size)), size)
            parts[n] = part
        return self.join(*parts)


class Learnt(nn.Module):
    def __init__(self, function, *shape):
        super().__init__()
        self.function = function
        self.weights = nn.Parameter(torch.randn(shape))

    def forward(self, x):
        return self.function(x, self.weights)


def convolution(rng, channels, side, out=None):
    kernel = [rng.randint(1, min(3, side)) for _ in range(2)]
    dilation = 2 if side > 6 and rng.random() < 0.3 else 1
    groups = rng.choice([g for g in (1, 1, 2, channels) if channels % g == (out or g) % g == 0])
    stride, padding = rng.choice([1, 1, 1, 2]), int(rng.random() < 0.1)
    out = out or groups * rng.randint(1, 3) + (groups == 1)
    return nn.Conv2d(channels, out, kernel, stride, padding, dilation, groups, rng.random() < 0.8)


def along_bands(rng, channels, side):
    kernel = rng.randint(1, min(3, channels)), *[rng.randint(1, min(3, side))] * 2
    conv = nn.Conv3d(
        1, 2, kernel, (rng.randint(1, 2), 1, 1), (rng.randint(0, kernel[0] // 2), 0, 0)
    )
    pool = rng.choice([nn.Identity(), nn.MaxPool3d((3, 1, 1), (2, 1, 1), (1, 0, 0))])
    return nn.Sequential(nn.Unflatten(1, (1, -1)), conv, pool, nn.Flatten(1, 2))


def pooling(rng, channels, side):
    size = rng.randint(1, min(3, side))
    options = rng.randint(1, size), rng.choice([0, 0, 0, size // 2])
    if rng.random() < 0.5:
        return nn.MaxPool2d(size, *options, ceil_mode=rng.random() < 0.3)
    return nn.AvgPool2d(size, *options, count_include_pad=rng.random() < 0.5)


def activation(rng, channels, side):
    kinds = nn.ReLU, nn.Tanh, nn.GELU, nn.SiLU, nn.ReLU6, nn.LeakyReLU, nn.Hardswish, nn.Mish
    return rng.choice([*(kind() for kind in kinds), nn.PReLU(channels), nn.BatchNorm2d(channels)])


def within_a_cell(rng, channels, side):
    layer = rng.choice(
        [nn.Linear(channels, 4), nn.Softmax(-1), nn.LogSoftmax(-1), nn.LayerNorm(channels, 0.1)]
    )
    last, first = Apply(lambda x: x.permute(0, 2, 3, 1)), Apply(lambda x: x.permute(0, 3, 1, 2))
    return nn.Sequential(last, layer, first)


def movement(rng, channels, side):
    order = torch.tensor(rng.sample(range(channels), channels))
    moves = [
        lambda x: x.transpose(2, 3),
        lambda x: x.flip(3),
        lambda x: x[:, order],
        lambda x: x[:, :, ::2],
        lambda x: x.repeat(1, 2, 1, 1),
        lambda x: torch.cat(x.split(2, dim=1)[::-1], 1),
        lambda x: functional.pad(x, [0, 0, 0, 0, 1, 1], value=0.5),
        lambda x: functional.pad(x, [1, 0, 0, 1]),
        lambda x: functional.pad(x, [1, 1, 1, 1], "replicate"),
        lambda x: functional.interpolate(x, scale_factor=2.0)[:, :, 1:, 1:],
    ]
    return Apply(rng.choice(moves))


def over_the_patch(rng, channels, side):
    return rng.choice(
        [
            Apply(lambda x: x * x.mean((2, 3), keepdim=True).sigmoid()),
            Apply(lambda x: x * x.amax(1, keepdim=True).sigmoid()),
            Apply(lambda x: x - x.amin(1, keepdim=True)),
            Apply(lambda x: x / (x.norm(dim=1, keepdim=True) + 1)),
            Apply(lambda x: x - x[:, :, :1, :1]),
            Apply(lambda x: torch.where(x > 0, x, x * 0.3)),
            Apply(lambda x: x.cumsum(2)),
            Apply(lambda x: x.flatten(2).softmax(2).reshape(x.shape)),
            Learnt(lambda x, w: torch.einsum("nchw,dc->ndhw", x, w), 3, channels),
            Learnt(lambda x, w: (w @ x.flatten(2)).reshape(x.shape), channels, channels),
            nn.GroupNorm(1, channels, 0.1),
        ]
    )


def branches(rng, channels, side):
    join = rng.choice([torch.add, torch.mul, torch.maximum, lambda a, b: torch.cat([a, b], 1)])
    first, second = (convolution(rng, channels, side, channels) for _ in range(2))
    return Combined(first, rng.choice([second, nn.Identity()]), join, rng)


LAYERS = (convolution, convolution, activation, activation, branches, branches)
LAYERS += (along_bands, pooling, within_a_cell, movement, over_the_patch)


def random_network(rng, features, patch):
    network, x = nn.Sequential(), torch.zeros(2, features, patch, patch)
    for _ in range(rng.randint(2, 6)):
        layer = rng.choice(LAYERS)(rng, x.shape[1], min(x.shape[2:])).eval()
        network.append(layer)
        x = layer(x)
    endings = [nn.Flatten(), Apply(lambda x: x.mean((2, 3))), Apply(lambda x: x.flatten(2).amax(2))]
    ending = rng.choice(endings)
    return network.extend([ending, nn.Linear(ending(x).shape[1], CLASSES)])


def check(seed):
    """Gives the share of a patch's arithmetic that is left for each pixel."""
    rng = random.Random(seed)
    torch.manual_seed(seed)
    features, patch = rng.randint(2, 6), rng.randint(1, 11)
    pad = rng.choice(["constant", "constant", "reflect", "symmetric", "edge"])
    network = random_network(rng, features, patch)
    model = Compiled(
        network, features, patch, pad, rng.choice([None, None, 1, 2, 3]), rng.choice([14, 17, 20])
    )
    forms = model.forms()
    for form in forms:
        size = rng.randint(1, 14), rng.randint(1, 14), rng.randint(1, 6)
        assert model.error(form, *size) < 1e-4, (seed, network)
    return forms[0].macs_per_pixel / forms[-1].macs_per_pixel


@pytest.mark.parametrize("first", [0, 20, 40])
def test_random_graphs_are_streamed_exactly(first):
    left = [check(seed) for seed in range(first, first + 20)]
    assert sum(share < 0.5 for share in left) >= 6  # or this would say little of the trunk
