"""Batch norm for a network that is trained on whole tiles of ground."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class SceneNorm(nn.BatchNorm2d):
    """Takes its statistics at the training pixels alone, so held-out ground stays out of them.

    The input is (tiles, bands * channels, lines, samples), and all bands share their channel's.

    Attributes:
        where: In training, (tiles, lines, samples) bool about the input's centre; or None for all.
    """

    def __init__(self, channels: int, bands: int = 1) -> None:
        super().__init__(channels)
        self.bands = bands
        self.where: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        assert self.running_mean is not None and self.running_var is not None
        mean, variance = self.running_mean, self.running_var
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
