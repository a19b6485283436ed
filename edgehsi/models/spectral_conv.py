"""A 3-D convolution over bands, lines and samples, as the trunks of SSFAN and DESSA-Net use it."""

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval


class SpectralConv(nn.Module):
    """Conv3d without padding, and batch norm, on (batch, bands * channels, lines, samples).

    Bands ride in the channel axis, so that a stream's state has the same form for every layer.
    """

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv = nn.Conv3d(inputs, outputs, (depth, 3, 3))
        self.norm = nn.BatchNorm3d(outputs)
        self.bands_in, self.bands_out = bands, bands - depth + 1

    def forward(self, x: Tensor) -> Tensor:
        volume = x.unflatten(1, (self.bands_in, -1)).transpose(1, 2)
        return self.norm(self.conv(volume)).transpose(1, 2).flatten(1, 2)

    @torch.no_grad()
    def as_conv2d(self) -> nn.Conv2d:
        """The same map as one banded 2-D convolution.

        It does more multiplications, by zeros, yet runs faster: inference engines have tuned
        kernels for 2-D convolution, in every precision, and not for 3-D.
        """
        fused = fuse_conv_bn_eval(self.conv, self.norm)
        assert fused.bias is not None
        outputs, inputs, depth = fused.weight.shape[:3]
        weight = torch.zeros(self.bands_out, outputs, self.bands_in, inputs, 3, 3)
        for band in range(self.bands_out):
            weight[band, :, band : band + depth] = fused.weight.transpose(1, 2)
        conv = nn.Conv2d(self.bands_in * inputs, self.bands_out * outputs, 3)
        conv.load_state_dict(
            {"weight": weight.reshape_as(conv.weight), "bias": fused.bias.repeat(self.bands_out)}
        )
        return conv
