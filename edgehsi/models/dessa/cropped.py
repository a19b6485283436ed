"""DESSA-Net with `reading: cropped`, which runs of format 1 have. `dessa.py` is the better one.

No convolution pads, so a patch of 15 leaves a window of only 3×3 to DSA, RSA and the pool.
"""

import torch
from torch import Tensor, nn

from edgehsi.models.dessa.network import DENSE, DROPOUT, PLANES, DessaOptions, Ebim, volumes
from edgehsi.models.network import Network, Stage
from edgehsi.models.patch_layers import SpectralConv


class Volume(Stage):
    """One 3-D convolution. With a residual (equation 5), the input is cropped to the centre."""

    radius = 1

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv: nn.Module = SpectralConv(bands, inputs, outputs, depth)
        self.trim = depth // 2 * inputs if inputs == outputs else 0

    def forward(self, x: Tensor) -> Tensor:
        y = self.conv(x).relu()
        return y + x[:, self.trim : -self.trim, 1:-1, 1:-1] if self.trim else y

    def freeze(self) -> None:
        assert isinstance(self.conv, SpectralConv)
        self.conv = self.conv.as_conv2d()


class Plane(Stage):
    """One 2-D convolution, with a residual where the widths agree."""

    radius = 1

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, 3)
        self.norm = nn.BatchNorm2d(outputs)
        self.residual = inputs == outputs

    def forward(self, x: Tensor) -> Tensor:
        y = self.norm(self.conv(x)).relu()
        return y + x[:, :, 1:-1, 1:-1] if self.residual else y


class DessaCropped(Network):
    """EBIM, four 3-D and two 2-D convolutions with three residuals, then RSA beside DSA."""

    chunks = 4

    def __init__(self, features: int, classes: int, options: DessaOptions) -> None:
        trunk: list[Stage] = [Ebim(features)] if options.entropy else []
        shapes, channels = volumes(features)
        trunk += [
            *(Volume(*shape) for shape in shapes),
            Plane(channels, PLANES),
            Plane(PLANES, PLANES),
        ]
        super().__init__(trunk, options.patch - 12)
        self.continuous = not options.entropy
        self.options = options
        self.depthwise = nn.ModuleList(
            nn.Conv2d(PLANES, PLANES, 3, padding=1, groups=PLANES) for _ in range(2 * options.dsa)
        )
        self.dense = nn.Sequential(
            nn.Dropout(DROPOUT),
            nn.Linear(2 * PLANES, DENSE),
            nn.ReLU(),
            nn.Linear(DENSE, classes),
        )

    def head(self, windows: Tensor) -> Tensor:
        rsa = dsa = windows
        if self.options.rsa:  # equations 6 to 10
            rsa = (windows * windows).softmax(2) * windows + windows
        if self.options.dsa:  # equations 11 to 14
            patches = self.as_patches(windows)
            first, second = (conv(patches).flatten(2).transpose(1, 2) for conv in self.depthwise)
            dsa = (first * second).softmax(2) * second + windows
        return self.dense(torch.cat([rsa.mean(1), dsa.mean(1)], 1))
