"""A 3-D convolution over bands, lines and samples, as the trunks of SSFAN and DESSA-Net use it."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval


class SpectralConv(nn.Module):
    """Conv3d without padding, and batch norm, on (batch, bands * channels, lines, samples).

    Bands ride in the channel axis, so that a stream's state has the same form for every layer.
    """

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv = nn.Conv3d(inputs, outputs, (depth, 3, 3))
        self.norm = nn.BatchNorm3d(outputs)
        self.bands_in = bands

    def forward(self, x: Tensor) -> Tensor:
        volume = x.unflatten(1, (self.bands_in, -1)).transpose(1, 2)
        return self.norm(self.conv(volume)).transpose(1, 2).flatten(1, 2)

    @torch.no_grad()
    def as_conv2d(self) -> nn.Conv2d:
        """The same map as one banded 2-D convolution."""
        weight, bias = banded(fuse_conv_bn_eval(self.conv, self.norm), self.bands_in)
        conv = nn.Conv2d(weight.shape[1], len(weight), 3)
        conv.load_state_dict({"weight": weight, "bias": bias})
        return conv


def banded(conv: nn.Conv3d, bands: int) -> tuple[Tensor, Tensor]:
    """The weight and bias of the 2-D convolution that equals a 3-D one over so many bands.

    It does more multiplications, by zeros, yet runs faster: engines have tuned kernels for 2-D
    convolution, in every precision, and not for 3-D.
    """
    assert conv.bias is not None
    weight, spare = conv.weight.transpose(1, 2), bands - conv.weight.shape[2]
    rows = [functional.pad(weight, (0,) * 6 + (band, spare - band)) for band in range(spare + 1)]
    return torch.cat(rows).flatten(1, 2), conv.bias.repeat(spare + 1)
