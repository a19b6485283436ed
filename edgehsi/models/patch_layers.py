"""What the published patch networks share: 3-D convolution, batch norm and rings of cells."""

import torch
from torch import Tensor, nn
from torch.nn import functional

SECTORS = 8  # SSARIN turns a patch in steps of 45 degrees


class SpectralConv(nn.Module):
    """A 3-D convolution over bands, lines and samples, unpadded, followed by batch norm.

    It takes (batch, bands * channels, lines, samples), so that every stage's state has four axes.
    """

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv = nn.Conv3d(inputs, outputs, (depth, 3, 3))
        self.norm = nn.BatchNorm3d(outputs)
        self.bands_in = bands

    def forward(self, x: Tensor) -> Tensor:
        volume = x.unflatten(1, (self.bands_in, -1)).transpose(1, 2)
        return self.norm(self.conv(volume)).transpose(1, 2).flatten(1, 2)


def conv2d_with(weight: Tensor, bias: Tensor | None) -> nn.Conv2d:
    """A 3×3 convolution layer that has these parameters."""
    conv = nn.Conv2d(weight.shape[1], len(weight), 3)
    conv.load_state_dict({"weight": weight, "bias": bias})
    return conv


def banded(conv: nn.Conv3d, bands: int) -> tuple[Tensor, Tensor]:
    """The weight and bias of the 2-D convolution that equals a 3-D one over `bands` bands.

    It does more multiplications, by zeros, yet runs faster: engines have tuned kernels for 2-D
    convolution, in every precision, and not for 3-D.
    """
    assert conv.bias is not None
    weight = conv.weight.transpose(1, 2)
    spare = bands - conv.weight.shape[2]
    rows = [functional.pad(weight, (0,) * 6 + (band, spare - band)) for band in range(spare + 1)]
    return torch.cat(rows).flatten(1, 2), conv.bias.repeat(spare + 1)


class MaskedBatchNorm(nn.BatchNorm2d):
    """Batch norm over training pixels only, so that held-out ground stays out of its statistics.

    The input is (tiles, bands * channels, lines, samples), and statistics are per channel.

    Attributes:
        where: In training, (tiles, lines, samples) bool, centred on the input; None means all.
    """

    def __init__(self, channels: int, bands: int = 1) -> None:
        super().__init__(channels)
        self.bands = bands
        self.where: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        assert self.running_mean is not None and self.running_var is not None
        mean = self.running_mean
        variance = self.running_var
        if self.training:
            rows = self._rows(x).reshape(-1, self.num_features)
            variance, mean = torch.var_mean(rows, 0, correction=0)
            if len(rows) > 1:
                super().forward(rows.detach()[..., None, None])  # for the running averages
        scale = self.weight * (variance + self.eps).rsqrt()
        scale, shift = scale.repeat(self.bands), (self.bias - mean * scale).repeat(self.bands)
        if self.training:
            return torch.addcmul(shift[:, None, None], x, scale[:, None, None])
        return functional.conv2d(
            x, scale[:, None, None, None], shift, groups=self.num_features * self.bands
        )

    def _rows(self, x: Tensor) -> Tensor:
        pixels = x.permute(0, 2, 3, 1)
        if self.where is None:
            return pixels
        tile, line, sample = self.where.nonzero().T
        margin = (x.shape[2] - self.where.shape[1]) // 2
        return pixels[tile, line + margin, sample + margin]


def ring(patch: int, radius: int) -> list[int]:
    """The 8 * `radius` cells of one ring, as row-major indices, clockwise from its top left."""
    row = column = patch // 2 - radius
    cells = []
    for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        for _ in range(2 * radius):
            cells.append(row * patch + column)
            row, column = row + down, column + right
    return cells


def sector_rotations(patch: int) -> Tensor:
    """SSARIN's eight rotations as one (8, patch²) index. Row k moves ring r by k * r cells."""
    index = torch.arange(patch * patch).repeat(SECTORS, 1)
    for radius in range(1, patch // 2 + 1):
        cells = torch.tensor(ring(patch, radius))
        for k in range(SECTORS):
            index[k, cells] = cells.roll(k * radius)
    return index


def outward_scan(patch: int) -> Tensor:
    """SSFAN's scan as a (patch²,) index: the centre, then each ring in turn."""
    rings = (ring(patch, radius) for radius in range(1, patch // 2 + 1))
    return torch.tensor([patch * patch // 2, *(cell for cells in rings for cell in cells)])
