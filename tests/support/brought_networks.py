"""Networks of the kinds that users bring, written from their papers' descriptions.

Each takes (pixels, features, patch, patch), or with a 1 before the features if it is 3-D.
`width` shrinks the channels for tests; 1 is the paper's size.
"""

import torch
from torch import nn


def _flat_size(layers, shape):
    with torch.no_grad():
        return layers.eval()(torch.zeros(2, *shape))[0].numel()


def _with_linear(layers, shape, *widths):
    """The layers, flattened, and then a perceptron."""
    layers = nn.Sequential(*layers, nn.Flatten())
    size = _flat_size(layers, shape)
    for width in widths:
        layers.extend([nn.Linear(size, width), nn.ReLU()])
        size = width
    return layers[:-1]


def small_cnn(features, patch, classes):
    """The manual's."""
    layers = nn.Conv2d(features, 16, 3), nn.BatchNorm2d(16), nn.ReLU()
    return _with_linear(layers, (features, patch, patch), classes)


def pooled_cnn(features, patch, classes, width=1):
    """A 2-D CNN with pooling, after Liu et al. (2017)."""
    channels = round(80 * width)
    layers = nn.Conv2d(features, channels, 3), nn.BatchNorm2d(channels), nn.MaxPool2d(2), nn.ReLU()
    return _with_linear(layers, (features, patch, patch), classes)


def hybridsn(features, patch, classes, width=1):
    """Roy et al. (2020): three 3-D convolutions, a 2-D one and three dense layers."""
    a, b, c, d, e, f = (max(2, round(n * width)) for n in (8, 16, 32, 64, 256, 128))
    layers = [nn.Conv3d(1, a, (7, 3, 3)), nn.ReLU(), nn.Conv3d(a, b, (5, 3, 3)), nn.ReLU()]
    layers += [nn.Conv3d(b, c, 3), nn.ReLU(), nn.Flatten(1, 2)]
    layers += [nn.Conv2d(c * (features - 12), d, 3), nn.ReLU(), nn.Dropout(0.4)]
    return _with_linear(layers, (1, features, patch, patch), e, f, classes)


def hamida(features, patch, classes):
    """Ben Hamida et al. (2018): 3-D convolutions that pad and stride along the bands alone."""
    along_bands = {"padding": (1, 0, 0)}
    layers = [nn.Conv3d(1, 4, 3), nn.ReLU(), nn.Conv3d(4, 4, (3, 1, 1), (2, 1, 1), **along_bands)]
    layers += [nn.Conv3d(4, 6, 3, **along_bands), nn.ReLU()]
    return _with_linear(layers, (1, features, patch, patch), classes)


def padded_cnn(features, patch, classes, width=1):
    """Nothing can be shared: its first layer already pads."""
    channels = round(32 * width)
    layers = [nn.Conv2d(features, channels, 3, padding=1), nn.ReLU()]
    layers += [nn.Conv2d(channels, channels, 3, padding=1), nn.ReLU(), nn.AdaptiveAvgPool2d(1)]
    return _with_linear(layers, (features, patch, patch), classes)


def spectral_cnn(features, classes):
    """Hu et al. (2015): a 1-D CNN on one spectrum, as (pixels, 1, bands)."""
    layers = nn.Conv1d(1, 20, max(3, features // 9)), nn.MaxPool1d(3), nn.Tanh()
    return _with_linear(layers, (1, features), 100, classes)


class Branches(nn.Module):
    """Kernels of several sizes side by side, an even one among them, and the centre pixel."""

    def __init__(self, features, patch, classes):
        super().__init__()
        self.wide = nn.Conv2d(features, 4, 3)
        self.point = nn.Conv2d(features, 3, 1)
        self.even = nn.Conv2d(7, 6, 2, stride=2)
        self.linear = nn.Linear(6 + features, classes)

    def forward(self, x):
        joined = torch.cat([self.wide(x), self.point(x)[:, :, 1:-1, 1:-1]], 1).relu()
        pooled = nn.functional.adaptive_avg_pool2d(self.even(joined), 1).squeeze()
        return self.linear(torch.cat([pooled, x[:, :, x.shape[2] // 2, x.shape[3] // 2]], 1))


class Ssftt(nn.Module):
    """Sun et al. (2022): two convolutions, a Gaussian-weighted tokeniser and a transformer."""

    def __init__(self, features, classes, dim=64, tokens=4, heads=8):
        super().__init__()
        self.heads = heads
        self.spectral = nn.Sequential(nn.Conv3d(1, 8, 3), nn.BatchNorm3d(8), nn.ReLU())
        spatial = nn.Conv2d(8 * (features - 2), dim, 3)
        self.spatial = nn.Sequential(spatial, nn.BatchNorm2d(dim), nn.ReLU())
        self.to_weights = nn.Parameter(torch.randn(1, dim, tokens) / dim**0.5)
        self.to_values = nn.Parameter(torch.randn(1, dim, dim) / dim**0.5)
        self.class_token = nn.Parameter(torch.randn(1, 1, dim))
        self.position = nn.Parameter(0.02 * torch.randn(1, tokens + 1, dim))
        self.norm = nn.LayerNorm(dim)
        self.to_qkv = nn.Linear(dim, 3 * dim)
        self.mix = nn.Linear(dim, dim)
        self.mlp = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 8), nn.GELU(), nn.Linear(8, dim))
        self.linear = nn.Linear(dim, classes)

    def forward(self, x):
        cells = self.spatial(self.spectral(x).flatten(1, 2)).flatten(2).transpose(1, 2)
        weights = torch.einsum("bij,bjk->bik", cells, self.to_weights).transpose(1, 2).softmax(-1)
        values = torch.einsum("bij,bjk->bik", cells, self.to_values)
        tokens = torch.einsum("bij,bjk->bik", weights, values)
        x = torch.cat([self.class_token.expand(x.shape[0], -1, -1), tokens], 1) + self.position
        parts = self.to_qkv(self.norm(x)).chunk(3, dim=-1)
        q, k, v = (part.reshape(*x.shape[:2], self.heads, -1).transpose(1, 2) for part in parts)
        attention = (torch.einsum("bhid,bhjd->bhij", q, k) * x.shape[2] ** -0.5).softmax(-1)
        x = x + self.mix(torch.einsum("bhij,bhjd->bhid", attention, v).transpose(1, 2).flatten(2))
        x = x + self.mlp(x)
        return self.linear(x.reshape(x.shape[0], -1, x.shape[2])[:, :1].transpose(1, 2).squeeze(-1))


class Transformer(nn.Module):
    """Torch's own encoder over the cells, which merges the batch with its heads."""

    def __init__(self, features, patch, classes, dim=16):
        super().__init__()
        self.embed = nn.Linear(features, dim)
        self.position = nn.Parameter(torch.randn(patch * patch, dim))
        self.encoder = nn.TransformerEncoderLayer(
            dim, 2, 2 * dim, activation="gelu", batch_first=True
        )
        self.linear = nn.Linear(dim, classes)

    def forward(self, x):
        tokens = self.embed(x.flatten(2).transpose(1, 2)) + self.position
        return self.linear(self.encoder(tokens).mean(1))


class SpectralGru(nn.Module):
    """Mou et al. (2017): a recurrent layer along one spectrum, as (pixels, bands)."""

    def __init__(self, classes):
        super().__init__()
        self.gru = nn.GRU(1, 8)
        self.linear = nn.Linear(8, classes)

    def forward(self, x):
        return self.linear(self.gru(x.T.unsqueeze(2))[0][-1])


def lively(module, examples):
    """An untrained module whose classes vary over the examples, as a trained one's do."""
    last = [layer for layer in module.modules() if isinstance(layer, nn.Linear)][-1]
    with torch.no_grad():
        for layer in module.modules():
            if isinstance(layer, nn.BatchNorm2d | nn.BatchNorm3d):
                layer.running_mean.normal_(0, 0.2)
                layer.running_var.uniform_(0.5, 1.5)
        scores = module.eval()(examples)
        gain = 2 / scores.std(0).mean().clamp(min=1e-3)
        last.bias.copy_((last.bias - scores.mean(0)) * gain)
        last.weight.mul_(gain)
    return module
